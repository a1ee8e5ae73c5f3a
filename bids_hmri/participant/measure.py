"""The quality metrics of a job."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.names import MAP_SUFFIXES
from bids_hmri.core.parallel import in_parallel
from bids_hmri.derivatives.metrics import (
    DephasingSummary,
    MapSummary,
    Metrics,
    RunMetrics,
    SusceptibilitySummary,
)
from bids_hmri.derivatives.spaces import parse_spaces
from bids_hmri.derivatives.steps import NONE
from bids_hmri.numerics.physics.decay import fit_decay, single_contrast_r2star
from bids_hmri.numerics.physics.maps import Map, map_snr, raw_snr
from bids_hmri.numerics.physics.transmit import coverage
from bids_hmri.numerics.spatial.masks import erode
from bids_hmri.numerics.spatial.resampling import sample_nearest
from bids_hmri.quality.anatomy import is_normalised, is_whole
from bids_hmri.results.b0 import Dephasing
from bids_hmri.results.job import (
    Anatomy,
    Combination,
    Further,
    Measures,
    Normalisation,
    RunMeasures,
    Segmentation,
)
from bids_hmri.results.plan import Job
from bids_hmri.results.run import AlignedContrast, MapSet, RunResult
from bids_hmri.settings.schema import Settings


def measure_job(
    job: Job,
    runs: Sequence[RunResult],
    final: Combination,
    further: Further,
    found: Segmentation,
    normalisations: Mapping[str, Normalisation],
    settings: Settings,
) -> Measures:
    maps, anatomy = final.maps, found.anatomy
    white = None if anatomy is None else _eroded_white(anatomy, settings.anatomy.white_matter_threshold)
    by_run = tuple(_measure_run(run, anatomy, white) for run in runs)
    region, named = runs[0].reference.region, {MAP_SUFFIXES[name]: (name, m) for name, m in maps.maps.items()}
    summaries, samples = _summarise_maps(named, maps.valid, anatomy, region)
    for made in further.maps:
        more = _summarise_maps(
            {s: (s, Map(v)) for (s, _), v in made.images.items()}, made.valid, anatomy, region
        )
        summaries, samples = summaries | more[0], samples | more[1]
    segmentation = "supplied" if job.supplied.tissues else "mixture"
    metrics = Metrics(
        **dict(by_run[0].metrics),
        steps=maps.steps.updated(segmentation=NONE if anatomy is None else segmentation),
        reference=runs[0].reference.name,
        supplied_maps={suffix: str(path) for suffix, path in job.supplied.maps.items()},
        maps=summaries,
        magnetic_field_strength=job.runs[0].field_strength,
    )
    metrics = _with_further(metrics, runs[0].dephasing, further)
    if len(runs) > 1:
        metrics = _with_repeats(metrics, runs, by_run, anatomy)
    if any((t.first, t.second) == (runs[0].plan.prefix, runs[1].plan.prefix) for t in final.twins):
        metrics = metrics.updated(raw_snr=None)  # their difference is not their noise
    if anatomy is not None:
        metrics = _with_anatomy(metrics, maps, anatomy)
        if (origin := job.supplied.origin_of_lesions(settings.anatomy.find_lesions)) != NONE:
            steps = metrics.steps.updated(lesions=origin)
            metrics = metrics.updated(lesion_volume=anatomy.lesion_volume, steps=steps)
        if anatomy.intracranial_volume and found.normalisation and is_whole(found.normalisation):
            volume = anatomy.intracranial_volume / found.normalisation.coverage
            metrics = metrics.updated(intracranial_volume=volume)
    if normalisations:
        metrics = metrics.updated(normalisation={name: n.overlap for name, n in normalisations.items()})
        spaces = [
            s for s in parse_spaces(settings.space.outputs) if is_normalised(normalisations[s.template])
        ]
        metrics = metrics.updated(spaces=[space.entities for space in spaces]) if spaces else metrics
    return Measures(metrics, by_run, samples)


def _with_further(metrics: Metrics, dephasing: Dephasing | None, further: Further) -> Metrics:
    steps = metrics.steps
    for made in further.maps:
        own = made.provenance.steps
        steps = steps.updated(
            **{name: getattr(own, name) for name in own.model_fields_set - steps.model_fields_set}
        )
    if further.synthetic:
        steps = steps.updated(synthetic_t1w=further.synthetic.method)
    if dephasing:
        metrics = metrics.updated(
            dephasing=DephasingSummary(
                source=dephasing.source,
                corrected=dephasing.corrected,
                coverage=dephasing.coverage,
                inflated_share=dephasing.inflated_share,
                box_power=dephasing.response.box,
                fourier_power=dephasing.response.fourier,
            )
        )
    if (found := further.susceptibility) and found.inversion:
        witness = found.inversion.polarity.decision[1]
        metrics = metrics.updated(
            susceptibility=SusceptibilitySummary(
                sign_from=witness, mask=found.mask, coverage=found.coverage, penalty=found.inversion.penalty
            )
        )
    return metrics.updated(steps=steps)


def _eroded_white(anatomy: Anatomy, threshold: float) -> Volume:
    white = anatomy.tissues.like(anatomy.tissues.data[1] - anatomy.lesions >= threshold)
    white = white.crop(bounding_box(white.data, 1))
    return white.like(erode(white.data, max(2.0, white.grid.spacing.min()), white.grid.spacing))


def _measure_run(run: RunResult, anatomy: Anatomy | None, white: Volume | None) -> RunMeasures:
    spreads = {}
    if white is not None:
        trains = {a.contrast.name: a for a in run.aligned if len(a.contrast.echoes) > 1}
        spreads = dict(
            zip(trains, in_parallel(lambda a: _motion_index(a, white), trains.values()), strict=True)
        )
    transmit = {name: field.summary for name, field in run.transmit_fields.items()}
    if anatomy is not None and run.plan.transmit:
        brain = anatomy.tissues.like(anatomy.brain).every(anatomy.tissues.grid.steps_for(4.0))
        for name, field in run.transmit_fields.items():
            share = coverage(field.measured, Region(brain.grid, brain.data), field.scale)
            transmit[name] = field.summary.updated(brain_coverage=share)
    metrics = RunMetrics(
        motion_degradation_index={name: index for name, (index, _) in spreads.items() if np.isfinite(index)},
        motion={a.contrast.name: a.motion for a in run.aligned},
        unusable_samples={a.contrast.name: a.unusable_samples for a in run.aligned},
        saturated_samples={
            a.contrast.name: sum(s.count for s in a.intensities.saturation) for a in run.aligned
        },
        relative_noise={a.contrast.name: a.noise_ratio.value for a in run.aligned if a.noise_ratio},
        invalid_voxels=int((~run.maps.valid).sum()),
        transmit=transmit,
    )
    if run.rejection:
        metrics = metrics.updated(rejected_shares=run.rejection.shares)
    return RunMeasures(run.plan.prefix, metrics, {name: excess for name, (_, excess) in spreads.items()})


def _motion_index(aligned: AlignedContrast, white: Volume) -> tuple[float, float]:
    """The deviation of the contrast's own R2* over white matter, and its relative excess over the noise."""
    native, times = aligned.native.moved(aligned.to_contrast), aligned.contrast.acquisition.echo_times
    echoes = native.data[:, sample_nearest(white, native.grid.points()).reshape(native.grid.shape)]
    rates = single_contrast_r2star(echoes, times)
    rates = rates[np.isfinite(rates)]
    if len(rates) < 30:
        return np.nan, np.nan
    if len(times) < 3:
        return float(rates.std()), np.nan
    noise = np.nanmean(fit_decay([echoes], [times], "ols").rate_variance)
    return float(rates.std()), float(np.sqrt(max(rates.var() - noise, 0)) / np.median(rates))


def _with_repeats(
    metrics: Metrics, runs: Sequence[RunResult], by_run: Sequence[RunMeasures], anatomy: Anatomy | None
) -> Metrics:
    indices = [run.metrics.motion_degradation_index for run in by_run]
    means = {c: float(np.mean(np.array([i[c] for i in indices if c in i], float))) for c in indices[0]}
    inside = runs[0].maps.valid & runs[1].maps.valid & (True if anatomy is None else anatomy.white)
    first, second = (run.samples.first_echo[inside].astype(float) for run in runs[:2])
    usable = np.isfinite(first + second)
    return metrics.updated(
        runs={run.prefix: run.metrics for run in by_run},
        motion_degradation_index=means,
        raw_snr=raw_snr(first[usable], second[usable]),
    )


def _with_anatomy(metrics: Metrics, maps: MapSet, anatomy: Anatomy) -> Metrics:
    volumes = anatomy.probabilities.sum(1, dtype=float) * anatomy.tissues.grid.voxel_volume / 1000
    metrics = metrics.updated(
        tissue_volumes=dict(zip(TISSUES, volumes, strict=True)), brain_volume=volumes[:2].sum()
    )
    if "PD" not in maps.maps:
        return metrics
    white = maps.maps["PD"].value[anatomy.white & maps.valid]
    return metrics.updated(pd_variation=100 * float(white.std(dtype=float) / white.mean(dtype=float)))


def _summarise_maps(
    maps: Mapping[str, tuple[str, Map]], valid: Array, anatomy: Anatomy | None, region: Region
) -> tuple[dict[str, dict[str, MapSummary]], dict[tuple[str, str], Array]]:
    """By suffix and tissue: the medians, and a sample of the values. `maps` hold names and maps by suffix."""
    sampled = slice(None, None, 1 + len(valid) // 500_000)
    valid = valid[sampled]
    classes = {"Head": valid}
    if anatomy is not None:
        shares = anatomy.probabilities[:, sampled] * (anatomy.lesions[region.mask][sampled] < 0.1)
        classes = {name: (share > 0.9) & valid for name, share in zip(TISSUES, shares, strict=True)}
    summaries: dict[str, dict[str, MapSummary]] = {}
    samples = {}
    for suffix, (name, whole) in maps.items():
        m = whole.apply(lambda values: values[sampled])
        snr, summaries[suffix] = None if m.error is None else map_snr(name, m), {}
        for tissue, inside in classes.items():
            if inside.any():
                summary = MapSummary(median=float(np.median(m.value[inside])))
                summaries[suffix][tissue] = (
                    summary if snr is None else summary.updated(msnr=float(np.median(snr[inside])))
                )
                samples[suffix, tissue] = m.value[inside][:: 1 + inside.sum() // 20_000]
    return summaries, samples
