"""The fit and the maps"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from bids_hmri.core.arrays import mean_displacement
from bids_hmri.derivatives.metrics import Finding, Metrics
from bids_hmri.quality.check import Checklist, Message, check
from bids_hmri.results.job import Measures, RunMeasures
from bids_hmri.results.plan import Job
from bids_hmri.results.run import RunResult

MOST_MISFIT = 0.25
LEAST_VALID_SHARE = 0.6
LEAST_HEAD_COVERAGE, LEAST_BRAIN_COVERAGE = 0.75, 0.9
LEAST_MEDIANS = {"R2star": -1.0, "MTsat": -0.1}
MOST_UNCORRECTED_MOTION = 2.0  # mm
MOST_EXCESS_SPREAD = 0.25
MOST_PD_VARIATION = 6.0  # percent
# Medians in white matter, by field strength.
WHITE_MATTER = {
    1.5: {"R1map": (1.0, 2.0), "R2starmap": (9.0, 24.0)},
    3.0: {"R1map": (0.72, 1.35), "R2starmap": (14.0, 32.0)},
    7.0: {"R1map": (0.55, 1.1), "R2starmap": (24.0, 60.0)},
}
WHITE_MATTER_AT_OTHER_FIELDS = {"R1map": (0.45, 2.5), "R2starmap": (5.0, 90.0)}
WHITE_MATTER_MTSAT = (0.3, 7.0)
_SAMPLES = 50_000  # voxels that are enough for a median

review_run = Checklist[[RunResult, Job]]()
run_measure_checks = Checklist[[RunMeasures]]()
metrics_checks = Checklist[[Metrics]]()


def review_measures(measures: Measures) -> list[Finding]:
    by_run = [finding for run in measures.runs for finding in run_measure_checks(run)]
    return by_run + metrics_checks(measures.metrics)


@check(
    "poor-fit",
    limit=f"In a typical voxel, a contrast's echoes miss the fitted decay curve by over {MOST_MISFIT:.0%} "
    "of its signal.",
    reason="R2* and the other maps rest on this fit, so they are unreliable. Noise alone causes such a "
    "misfit only below a signal-to-noise ratio (SNR) of about 4.",
    remedy="Look for an echo with another scale or a wrong EchoTime, and at the SNR.",
    on=review_run,
)
def poor_fit(run: RunResult, job: Job) -> Iterator[Message]:
    if (fit := run.signals.fit) is None:
        return
    sampled = fit.select(slice(None, None, 1 + len(fit.r2star) // _SAMPLES))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        misfits = np.nanmedian(sampled.rmse / sampled.intercepts, axis=1)
    if misfits.max() > MOST_MISFIT:
        contrast = run.plan.contrasts[misfits.argmax()].name
        yield (
            f"The echoes of the {contrast} of {run.plan.prefix} typically miss the fitted decay by "
            f"{misfits.max():.0%} of their signal."
        )


@check(
    "few-valid-voxels",
    limit=f"Under {LEAST_VALID_SHARE:.0%} of the head's voxels are valid, which means that they have data "
    "and give possible values, such as a positive R1.",
    reason="The maps have no values in the other voxels. Bone and air within the head cannot explain so "
    "large a loss.",
    remedy="Check that the contrasts cover the same volume, and their flip angles and intensity scales.",
    on=review_run,
)
def few_valid_voxels(run: RunResult, job: Job) -> Iterator[Message]:
    if (share := run.maps.valid.mean()) < LEAST_VALID_SHARE:
        yield f"Only {share:.0%} of the head's voxels in {run.plan.prefix} have data and a physical solution."


_coverage_check = partial(
    check,
    "transmit-coverage",
    remedy="Do not use R1, PD or MTsat outside the part that the transmit scan covers.",
)
_EXTRAPOLATED = "The transmit field was measured in {:.0%} of the {}; elsewhere it is extrapolated."


@_coverage_check(
    limit=f"The anatomy step is off, and the transmit scan covers under {LEAST_HEAD_COVERAGE:.0%} of the "
    "head.",
    reason="Outside the scan, the transmit field is extrapolated, so the maps may be biased there. The "
    "limit is low because a transmit scan may well leave out the neck.",
    on=review_run,
)
def transmit_misses_head(run: RunResult, job: Job) -> Iterator[Message]:
    share = min((transmit.summary.coverage or 0 for transmit in run.transmit_fields.values()), default=1)
    if not job.anatomy and share < LEAST_HEAD_COVERAGE:
        yield _EXTRAPOLATED.format(share, "head")


@check(
    "negative-map",
    limit=f"The median of R2* is under {LEAST_MEDIANS['R2star']:g} /s, or that of MTsat under "
    f"{LEAST_MEDIANS['MTsat']:g}%.",
    reason="Both are about 0 in water and higher in tissue, so a negative median means that the images or "
    "their sidecars are wrong.",
    remedy="Check the order of the echo times, the MT state, and that all images share one scale.",
    on=review_run,
)
def negative_map(run: RunResult, job: Job) -> Iterator[Message]:
    maps, valid = run.maps.maps, run.maps.valid
    sampled = np.flatnonzero(valid)[:: 1 + len(valid) // _SAMPLES]
    for name, least in LEAST_MEDIANS.items():
        if name in maps and (median := np.median(maps[name].value[sampled])) < least:
            yield f"{name} of {run.plan.prefix} has a median of {median:.2g}, which is impossible."


@check(
    "uncorrected-motion",
    limit=f"The head moved by over {MOST_UNCORRECTED_MOTION:g} mm between contrasts. They have neither a "
    "head-coil scan each nor prescan normalisation (the scanner's own removal of receive shading).",
    reason="The coil stays still while the head moves, so each contrast is shaded differently. The shading "
    "then no longer cancels between the contrasts, and biases R1 and MTsat.",
    remedy="Expect smooth errors of several percent in R1 and MTsat. A quick head-coil scan before each "
    "contrast removes them.",
    on=review_run,
)
def uncorrected_motion(run: RunResult, job: Job) -> Iterator[Message]:
    first, receive, scale = run.aligned[0], run.plan.receive, run.reference.scale
    sphere = first.image.grid.centre + 55 * scale * np.vstack([np.eye(3), -np.eye(3)])  # of a brain's size
    moved = max(
        mean_displacement(a.to_contrast @ np.linalg.inv(first.to_contrast), sphere) for a in run.aligned
    )
    corrected = run.plan.is_normalised or (receive and len(receive.head) > 1)
    if moved > MOST_UNCORRECTED_MOTION * scale and "R1" in run.plan.maps and not corrected:
        yield (
            f"The head moved by {moved:.1f} mm between the contrasts of {run.plan.prefix}, and no receive "
            "field per contrast corrects for it."
        )


@check(
    "motion",
    limit=f"R2* from one contrast alone varies over white matter by more than {MOST_EXCESS_SPREAD:.0%} of "
    "its median, after allowing for noise.",
    reason="Motion during a scan leaves ghosts (faint, shifted copies of the head), which make the maps "
    "uneven. True differences within white matter give only about 15%.",
    remedy="Look for ghosts in the maps. Rescan, combine repeats robustly, or let QUIQI weight this "
    "participant down. QUIQI is the default weighting of group models.",
    on=run_measure_checks,
)
def motion(run: RunMeasures) -> Iterator[Message]:
    for contrast, excess in run.excess_spread.items():
        if excess > MOST_EXCESS_SPREAD:
            index = run.metrics.motion_degradation_index[contrast]
            yield (
                f"The {contrast} of {run.prefix} is degraded, most likely by motion during the scan: its "
                f"motion index is {index:.1f} /s, far above its noise."
            )


@_coverage_check(
    limit=f"The transmit scan covers under {LEAST_BRAIN_COVERAGE:.0%} of the brain.",
    reason="Outside the scan, the transmit field is extrapolated, so the maps may be biased there. "
    "Extrapolation works for a thin rim of the brain, but not for a whole lobe.",
    on=run_measure_checks,
)
def transmit_misses_brain(run: RunMeasures) -> Iterator[Message]:
    for transmit in run.metrics.transmit.values():
        if transmit.brain_coverage is not None and transmit.brain_coverage < LEAST_BRAIN_COVERAGE:
            yield _EXTRAPOLATED.format(transmit.brain_coverage, "brain")


@check(
    "pd-variation",
    limit=f"The standard deviation of PD in white matter is more than {MOST_PD_VARIATION:g}% of its mean.",
    reason="Healthy white matter is more even than that, so the map probably holds an artefact. PD is "
    "scaled by its mean in white matter, so an error there affects the whole map.",
    remedy="Look for receive bias, motion or heavy noise in the PD map.",
    on=metrics_checks,
)
def pd_variation(metrics: Metrics) -> Iterator[Message]:
    if (metrics.pd_variation or 0) > MOST_PD_VARIATION:
        yield f"PD varies by {metrics.pd_variation:.1f}% in white matter, more than {MOST_PD_VARIATION:g}%."


def _in_words(limits: dict[str, tuple[float, float]]) -> str:
    return "R1 {:g} to {:g} and R2* {:g} to {:g} /s".format(*limits["R1map"], *limits["R2starmap"])


@check(
    "implausible-values",
    limit="A median in white matter lies outside: "
    + "; ".join(f"{_in_words(limits)} at {tesla:g} T" for tesla, limits in WHITE_MATTER.items())
    + f"; {_in_words(WHITE_MATTER_AT_OTHER_FIELDS)} at other fields; "
    + "MTsat {:g} to {:g}%.".format(*WHITE_MATTER_MTSAT),
    reason="Values outside these ranges suggest a wrong scale or wrong scan parameters. The ranges are "
    "wide enough for differences in age and protocol.",
    remedy="Check the transmit field's scale, the flip angles and TRs, and that all contrasts share one "
    "intensity scale.",
    on=metrics_checks,
)
def implausible_values(metrics: Metrics) -> Iterator[Message]:
    tesla = metrics.magnetic_field_strength
    near = (limits for field, limits in WHITE_MATTER.items() if tesla and abs(tesla / field - 1) < 0.1)
    for suffix, (low, high) in (
        next(near, WHITE_MATTER_AT_OTHER_FIELDS) | {"MTsat": WHITE_MATTER_MTSAT}
    ).items():
        median = metrics.summary(suffix, "WM").median
        if median is not None and not low <= median <= high:
            at = f" at {tesla:g} T" if tesla else ""
            yield (
                f"{suffix} has a median of {median:.3g} in white matter, outside the {low:g} to {high:g} "
                f"expected of adults{at}."
            )
