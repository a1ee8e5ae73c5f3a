"""The quality metrics of a job."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Region, Volume, bounding_box
from bids_hmri.core.catalogue import MAPS, TISSUES
from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.plan import Job
from bids_hmri.derivatives.maps import NativeMaps, preview_maps
from bids_hmri.derivatives.metrics import MapSummary, Metrics, RunMetrics
from bids_hmri.derivatives.previews import Previews
from bids_hmri.numerics.physics.decay import fit_decay, single_contrast_r2star
from bids_hmri.numerics.physics.maps import map_snr, raw_snr
from bids_hmri.numerics.physics.transmit import coverage
from bids_hmri.numerics.spatial.masks import erode
from bids_hmri.numerics.spatial.resampling import resample_nearest
from bids_hmri.participant.align import AlignedContrast
from bids_hmri.participant.combine import Combination
from bids_hmri.participant.fit.decay import preview_decay
from bids_hmri.participant.fit.maps import RunResult
from bids_hmri.participant.main_field.dephasing import record_dephasing
from bids_hmri.participant.segment.anatomy import Anatomy, preview_details
from bids_hmri.participant.workspace import Workspace

MOST_EXCESS_SPREAD = 0.25
LEAST_TRANSMIT_IN_HEAD, LEAST_TRANSMIT_IN_BRAIN = 0.75, 0.9
MOST_PD_VARIATION = 6.0  # percent
metrics_checks = Checklist[[Metrics]]()


@dataclass(frozen=True)
class RunMeasures:
    prefix: str
    metrics: RunMetrics
    excess_spread: dict[str, float]  # by contrast: R2*'s spread in WM beyond noise, over its median


def measure(
    runs: Sequence[RunResult],
    final: Combination,
    own: Sequence[NativeMaps],
    anatomy: Anatomy | None,
    work: Workspace,
) -> None:
    """Enter a job's quality in its metrics, check it, and show it. The main maps lead its `own` maps."""
    first, reference, maps = runs[0], runs[0].reference, final.maps
    with work.journal.stage("quality"):
        white = _eroded_white(anatomy, work.settings.anatomy.white_matter_threshold) if anatomy else None
        by_run = [_measure_run(run, anatomy, white) for run in runs]
        summaries = dict(pair for native in own for pair in _summarise(native, anatomy, work.previews))
        work.record(
            **dict(by_run[0].metrics),
            steps=maps.steps,
            reference=reference.name,
            supplied_maps={suffix: str(path) for suffix, path in work.job.supplied.maps.items()},
            maps=summaries,
            magnetic_field_strength=first.plan.field_strength,
        )
        if len(runs) > 1:
            work.record(**_of_repeats(runs, by_run, final, anatomy))
        if anatomy and "PDmap" in maps.maps:
            density = maps.maps["PDmap"].value[anatomy.white & maps.reliable]
            work.record(pd_variation=100 * float(density.std(dtype=float) / density.mean(dtype=float)))
        preview_maps(own[0], reference.slicer, work.previews)
        preview_decay(
            first.fitted,
            first.maps.valid & (anatomy.white if anatomy else True),
            first.aligned,
            work.previews,
        )
        work.previews.add("reference/head", reference.slicer, np.ones(len(maps.valid), bool))
        if anatomy:
            preview_details(anatomy, maps, reference.region, work.previews)
        if first.fields.dephasing:
            record_dephasing(first.fields.dephasing, maps.maps.get("R2starmap"), reference, work)
    for measures in by_run:
        work.journal.warn(run_measure_checks(measures, work.job))
    work.journal.warn(metrics_checks(work.metrics))


def _eroded_white(anatomy: Anatomy, threshold: float) -> Volume:
    white = anatomy.tissues.like(anatomy.tissues.data[1] - anatomy.lesions >= threshold)
    white = white.crop(bounding_box(white.data, 1))
    return white.like(erode(white.data, max(2.0, white.grid.spacing.min()), white.grid.spacing))


def _measure_run(run: RunResult, anatomy: Anatomy | None, white: Volume | None) -> RunMeasures:
    contrasts, spreads = run.aligned.contrasts, {}
    if white is not None:
        trains = [name for name, a in contrasts.items() if len(a.contrast.echoes) > 1]
        spreads = dict(in_parallel(lambda name: (name, _motion_index(contrasts[name], white)), trains))
    transmit = {name: field.summary for name, field in run.fields.transmit.items()}
    if anatomy is not None and run.plan.transmit:
        brain = anatomy.tissues.like(anatomy.brain).every(anatomy.tissues.grid.steps_for(4.0))
        for name, field in run.fields.transmit.items():
            share = coverage(field.measured, Region(brain.grid, brain.data), field.scale)
            transmit[name] = field.summary.updated(brain_coverage=share)
    metrics = RunMetrics(
        motion_degradation_index={name: index for name, (index, _) in spreads.items() if np.isfinite(index)},
        motion={name: a.motion for name, a in contrasts.items()},
        unusable_samples={name: a.unusable_samples for name, a in contrasts.items()},
        saturated_samples={name: sum(s.count for s in a.saturation) for name, a in contrasts.items()},
        relative_noise={name: a.noise_ratio.value for name, a in contrasts.items() if a.noise_ratio},
        invalid_voxels=int((~run.maps.valid).sum()),
        transmit=transmit,
    )
    floors = run.fitted.mended.floors
    corrections = {
        "floor_channels": {name: floor.channels for name, floor in floors.items() if not floor.offset},
        "floor_offset": {name: floor.offset for name, floor in floors.items() if floor.offset},
        "even_echo_gain": run.fitted.mended.gains,
        "echo_correlation": run.fitted.correlations,
        "receive_change": run.fields.receive.changes,
    }
    metrics = metrics.updated(**{key: sizes for key, sizes in corrections.items() if sizes})
    if run.fitted.rejection:
        metrics = metrics.updated(rejected_shares=run.fitted.rejection.shares)
    return RunMeasures(run.plan.prefix, metrics, {name: excess for name, (_, excess) in spreads.items()})


def _motion_index(aligned: AlignedContrast, white: Volume) -> tuple[float, float]:
    """The deviation of the contrast's own R2* over white matter, and its relative excess over the noise."""
    native, times = aligned.native, aligned.times
    echoes = native.data[:, resample_nearest(white, native.grid)]
    rates = single_contrast_r2star(echoes, times)
    rates = rates[np.isfinite(rates)]
    if len(rates) < 30:
        return np.nan, np.nan
    if len(times) < 3:
        return float(rates.std()), np.nan
    noise = np.nanmean(fit_decay([echoes], [times], "ols").rate_variance)
    return float(rates.std()), float(np.sqrt(max(rates.var() - noise, 0)) / np.median(rates))


def _of_repeats(
    runs: Sequence[RunResult], by_run: Sequence[RunMeasures], final: Combination, anatomy: Anatomy | None
) -> dict[str, Any]:
    indices = [run.metrics.motion_degradation_index for run in by_run]
    means = {c: float(np.mean(np.array([i[c] for i in indices if c in i], float))) for c in indices[0]}
    inside = runs[0].maps.valid & runs[1].maps.valid & (True if anatomy is None else anatomy.white)
    first, second = (run.fitted.samples.first_echo[inside].astype(float) for run in runs[:2])
    usable = np.isfinite(first + second)
    are_twins = any((t.first, t.second) == (runs[0].plan.prefix, runs[1].plan.prefix) for t in final.twins)
    # Twins differ by less than their noise.
    snr = None if are_twins else raw_snr(first[usable], second[usable])
    return {
        "runs": {run.prefix: run.metrics for run in by_run},
        "motion_degradation_index": means,
        "raw_snr": snr,
    }


def _summarise(
    native: NativeMaps, anatomy: Anatomy | None, previews: Previews
) -> Iterator[tuple[str, dict[str, MapSummary]]]:
    """Each map's medians by tissue. A sample of the values goes to the report's histograms."""
    sampled = slice(None, None, 1 + len(native.valid) // 500_000)
    classes = {"Head": native.valid[sampled]}
    if anatomy is not None:
        shares = anatomy.probabilities[:, sampled] * (anatomy.lesions[native.region.mask][sampled] < 0.1)
        classes = {
            name: (share > 0.9) & native.reliable[sampled]
            for name, share in zip(TISSUES, shares, strict=True)
        }
    for suffix, whole in native.maps.items():
        m = whole.apply(lambda values: values[sampled])
        summaries = {}
        snr = None if m.error is None else map_snr(suffix, m)
        for tissue, inside in classes.items():
            if inside.any():
                summaries[tissue] = MapSummary(median=float(np.median(m.value[inside])))
                if snr is not None:
                    summaries[tissue] = summaries[tissue].updated(msnr=float(np.median(snr[inside])))
                previews.arrays[f"values/{suffix}/{tissue}"] = m.value[inside][:: 1 + inside.sum() // 20_000]
        yield suffix, summaries


run_measure_checks = Checklist[[RunMeasures, Job]]()


@run_measure_checks.add(
    "motion",
    limit=f"R2* from one contrast alone varies over white matter by more than {MOST_EXCESS_SPREAD:.0%} of "
    "its median, after allowing for noise.",
    reason="Motion during a scan leaves ghosts (faint, shifted copies of the head), which make the maps "
    "uneven. True differences within white matter give only about 15%.",
    remedy="Look for ghosts in the maps. Rescan, combine repeats robustly, or let QUIQI weight this "
    "participant down. QUIQI is the default weighting of group models.",
)
def motion(run: RunMeasures, job: Job) -> Messages:
    for contrast, excess in run.excess_spread.items():
        if excess > MOST_EXCESS_SPREAD:
            index = run.metrics.motion_degradation_index[contrast]
            yield (
                f"The {contrast} of {run.prefix} is degraded, most likely by motion during the scan: its "
                f"motion index is {index:.1f} /s, far above its noise."
            )


@run_measure_checks.add(
    "transmit-coverage",
    limit=f"The transmit scan covers under {LEAST_TRANSMIT_IN_BRAIN:.0%} of the brain. Or the anatomy step "
    f"is off, and it covers under {LEAST_TRANSMIT_IN_HEAD:.0%} of the head, of which it may well leave out "
    "the neck.",
    reason="Outside the scan, the transmit field is extrapolated, so the maps may be biased there. "
    "Extrapolation works for a thin rim of the brain, but not for a whole lobe.",
    remedy="Do not use R1, PD or MTsat outside the part that the transmit scan covers.",
)
def transmit_coverage(run: RunMeasures, job: Job) -> Messages:
    part, least = ("brain", LEAST_TRANSMIT_IN_BRAIN) if job.anatomy else ("head", LEAST_TRANSMIT_IN_HEAD)
    for transmit in run.metrics.transmit.values():
        share = transmit.brain_coverage if job.anatomy else transmit.coverage
        if share is not None and share < least:
            covered = f"{share:.0%} of the {part}"
            yield f"The transmit field was measured in {covered}; elsewhere it is extrapolated."


@metrics_checks.add(
    "pd-variation",
    limit=f"The standard deviation of PD in white matter is more than {MOST_PD_VARIATION:g}% of its mean.",
    reason="Healthy white matter is more even than that, so the map probably holds an artefact. PD is "
    "scaled by its mean in white matter, so an error there affects the whole map.",
    remedy="Look for receive bias, motion or heavy noise in the PD map.",
)
def pd_variation(metrics: Metrics) -> Messages:
    if (metrics.pd_variation or 0) > MOST_PD_VARIATION:
        yield f"PD varies by {metrics.pd_variation:.1f}% in white matter, more than {MOST_PD_VARIATION:g}%."


def _ranges_in_words() -> Iterator[str]:
    for kind in MAPS.values():
        for tesla, (low, high) in kind.plausible.items():
            field = f" at {tesla:g} T" if tesla else " at other fields" if len(kind.plausible) > 1 else ""
            yield f"{kind.title} {low:g} to {high:g} ({kind.units}){field}"


@metrics_checks.add(
    "implausible-values",
    limit=f"A median in white matter lies outside: {'; '.join(_ranges_in_words())}.",
    reason="Values outside these ranges suggest a wrong scale or wrong scan parameters. The ranges are "
    "wide enough for differences in age and protocol.",
    remedy="Check the transmit field's scale, the flip angles and TRs, and that all contrasts share one "
    "intensity scale.",
)
def implausible_values(metrics: Metrics) -> Messages:
    tesla = metrics.magnetic_field_strength
    for suffix, kind in MAPS.items():
        near = next(
            (field for field in kind.plausible if tesla and field and abs(tesla / field - 1) < 0.1), None
        )
        low, high = kind.plausible.get(near, (-np.inf, np.inf))
        median = metrics.summary(suffix, "WM").median
        if median is not None and not low <= median <= high:
            yield (
                f"{suffix} has a median of {median:.3g} in white matter, outside the {low:g} to {high:g} "
                f"expected of adults{f' at {tesla:g} T' if tesla else ''}."
            )
