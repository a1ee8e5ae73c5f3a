"""Combining the maps of repeated runs, which share the reference's voxels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.findings import Messages, check
from bids_hmri.dataset.plan import provenance_of
from bids_hmri.derivatives.maps import NativeMaps, read_supplied_maps, write_maps
from bids_hmri.derivatives.metrics import NONE, Metrics
from bids_hmri.numerics.physics.levels import offsets_from_line, shared_noise
from bids_hmri.numerics.physics.maps import Map
from bids_hmri.numerics.physics.repeats import combine, mean_weights, robust_weights
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth_weighted
from bids_hmri.numerics.spatial.resampling import sample, sample_nearest
from bids_hmri.participant.align import AlignedContrast
from bids_hmri.participant.fit.maps import MapSet, RunResult
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import Settings

MOST_SHARED_NOISE = 0.5


@dataclass(frozen=True)
class Twins:
    """Two runs, by prefix, in which some contrasts are the same scan."""

    first: str
    second: str
    contrasts: tuple[str, ...]
    correlation: float


@dataclass(frozen=True)
class Combination:
    """A job's main maps: those of its one run, or the combination of its repeats."""

    maps: MapSet
    mean: MapSet | None = None  # beside a robust combination
    weights: dict[str, Array] = field(default_factory=dict)  # (runs, voxels), of a robust combination
    twins: tuple[Twins, ...] = ()


def find_twins(runs: Sequence[RunResult]) -> list[Twins]:
    """Find the pairs of runs in which a contrast is one scan, copied or reconstructed twice."""
    twins = []
    for first, second in combinations(runs, 2):
        own, other = first.aligned.contrasts, second.aligned.contrasts
        found = {name: _noise_correlation(own[name], other[name], first.reference) for name in own}
        shared = {name: value for name, value in found.items() if value > MOST_SHARED_NOISE}
        if shared:
            twins.append(Twins(first.plan.prefix, second.plan.prefix, tuple(shared), min(shared.values())))
    return twins


def _noise_correlation(first: AlignedContrast, second: AlignedContrast, reference: Reference) -> float:
    """In the air, or in the decay's residuals. Their differences between neighbours hold little else."""
    if first.picked.grid.shape != second.picked.grid.shape:
        return np.nan
    thinned = slice(None, None, 1 + first.picked.grid.shape[0] // 24)
    inside = sample_nearest(reference.outline, first.picked.moved(first.to_contrast).grid.points())
    inside = inside.reshape(first.picked.grid.shape)[thinned]
    times = [time for time in first.times if time in second.times]
    air, head = [], []
    for aligned in (first, second):
        rows = [aligned.times.index(time) for time in times]
        echoes = aligned.native.data[:, thinned][rows]
        air.append(np.diff(echoes[-1], axis=1)[~inside[:, 1:] & ~inside[:, :-1]])
        with np.errstate(all="ignore"):
            head.append(np.diff(np.log(echoes), axis=2)[:, inside[:, 1:] & inside[:, :-1]])
    if len(times) < 3:
        identical = np.array_equal(head[0], head[1], equal_nan=True)
        return 1.0 if identical else shared_noise(*air)
    with np.errstate(all="ignore"):
        return float(np.fmax(shared_noise(*air), shared_noise(*(offsets_from_line(h, times) for h in head))))


def _scan_numbers(runs: Sequence[RunResult], twins: Sequence[Twins]) -> list[int]:
    """Equal for the runs that share noise. Through R2*, every contrast reaches every map."""
    numbers = {run.plan.prefix: n for n, run in enumerate(runs)}
    for pair in twins:
        old, new = numbers[pair.second], numbers[pair.first]
        numbers = {prefix: new if n == old else n for prefix, n in numbers.items()}
    return list(numbers.values())


def combine_runs(runs: Sequence[RunResult], twins: Sequence[Twins], settings: Settings) -> Combination:
    """Combine the maps of repeated `runs`. A single run stands for itself."""
    first = runs[0].maps
    if len(runs) == 1:
        return Combination(first)
    valid = np.array([run.maps.valid for run in runs])
    equal = mean_weights(valid)
    robust = settings.repeats.combine == "robust"
    combined = {}
    means = {}
    weights = {}
    scans = _scan_numbers(runs, twins)
    for name in first.maps:
        repeats = [run.maps.maps[name] for run in runs]
        if name == "M0map":
            repeats[1:] = [m.scaled(_gain_to_first(m, repeats[0], runs[0].reference)) for m in repeats[1:]]
        means[name] = combine(repeats, equal, scans)
        if robust:
            # R2* has no published error. MTR has no error at all, and follows a map of its contrasts.
            errors = [m.stderr if name == "R2starmap" else m.error for m in repeats]
            if errors[0] is not None:
                known = np.array(errors)
                weights[name] = robust_weights(np.where(known > 0, known, np.nan), valid, settings.repeats.k)
            source = next(key for key in (name, "MTsat", "R2starmap") if key in weights)
            combined[name] = combine(repeats, weights[source], scans)

    doubted = np.asarray(np.any([run.maps.valid & ~run.maps.reliable for run in runs], axis=0))

    def finished(maps: dict[str, Map], method: str) -> MapSet:
        steps = first.steps.updated(repeats=f"{method} of {len(runs)} runs")
        return replace(MapSet.of(maps, settings.maps, np.asarray(valid.any(0))), steps=steps, doubted=doubted)

    mean = finished(means, "arithmetic mean")
    if not robust:
        return Combination(mean, twins=tuple(twins))
    return Combination(finished(combined, "robust combination"), mean, weights, tuple(twins))


def _gain_to_first(amplitude: Map, first: Map, reference: Reference) -> Array:
    """Each run's amplitude has its own receive field, which voxel-wise weights would turn into noise."""
    region, scale = reference.region, reference.scale
    both = (amplitude.value > 0) & (first.value > 0)
    logs = np.log(np.where(both, first.value, 1) / np.where(both, amplitude.value, 1))
    if not both.any():
        return np.ones_like(logs)
    typical = both & (np.abs(logs - np.median(logs[both])) < 0.7)
    coarse = shrink(region.volume(np.array([logs * typical, typical], np.float32)), 4.0 * scale)
    total, weight = coarse.data
    field = smooth_weighted(coarse.like(total / np.maximum(weight, 1e-6)), weight, 20.0 * scale, least=1e-6)
    return np.exp(sample(extend(field), region))


@check(
    "repeats-share-noise",
    limit=f"The noise of a contrast correlates by over {MOST_SHARED_NOISE} between two runs that are "
    "combined.",
    reason="Separate scans never share their noise, so these runs are copies or reconstructions of one "
    "scan. Treating them as repeats would make the maps seem more precise than they are.",
    remedy="Keep one of them: name reconstructions with rec, or choose runs with --bids-filter-file.",
    effect="The two runs' errors are added as fully dependent, so combining them gains nothing.",
)
def repeats_share_noise(twins: Sequence[Twins]) -> Messages:
    for pair in twins:
        yield (
            f"{pair.first} and {pair.second} share their noise in the {' and '.join(pair.contrasts)} "
            f"(correlation {pair.correlation:.2f}): they are the same scan twice, and no independent repeats."
        )


def combine_job(runs: Sequence[RunResult], twins: Sequence[Twins], work: Workspace) -> Combination:
    """Combine and write a job's repeats. The files of a single run are the job's already."""
    final = combine_runs(runs, twins, work.settings)
    reference = runs[0].reference
    work.journal.warn(repeats_share_noise(twins))
    if len(runs) == 1:
        return final
    outputs = work.outputs(reference).stating(Steps=final.maps.steps)
    job = work.job
    write_maps(final.maps.native(reference, job), outputs)
    outputs.image("mask", final.maps.valid, desc="valid")
    if final.mean:
        write_maps(final.mean.native(reference, job).without_errors("mean"), outputs)
    shown = next((suffix for suffix in ("MTsat", "R1map", "R2starmap") if suffix in final.weights), None)
    for suffix, weights in final.weights.items():
        for run, values in zip(runs, weights, strict=True):
            own = work.outputs(reference, run.plan).stating(Steps=final.maps.steps)
            own.image("statmap", values, stat="weight", desc=suffix)
            if suffix == shown:
                work.previews.add(
                    f"weight/run {run.plan.entities.get('run')}, {suffix}", reference.slicer, values
                )
    return final


def gather_maps(runs: Sequence[RunResult], final: Combination, work: Workspace) -> Iterator[NativeMaps]:
    """Yield what goes to the output spaces: the main maps, the user's, each repeat's, and their mean."""
    job, reference = work.job, runs[0].reference
    main = final.maps.native(reference, job)
    yield replace(main, maps={suffix: replace(m, dof=None) for suffix, m in main.maps.items()})
    yield from read_supplied_maps(
        job.supplied.maps, job.supplied.poses, job.entities, provenance_of(job.runs), reference.region
    )
    if len(runs) > 1:
        yield from (run.maps.native(reference, run.plan).without_errors() for run in runs)
    if final.mean:
        yield final.mean.native(reference, job).without_errors("mean")


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    method = metrics.steps.repeats
    if method != NONE:
        yield f"The maps are the {method}{' (Mohammadi 2022)' if method.startswith('robust') else ''}."
