"""Combining the maps of repeated runs, which share the reference's voxels."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.physics.levels import offsets_from_line, shared_noise
from bids_hmri.numerics.physics.maps import Map
from bids_hmri.numerics.physics.repeats import combine, mean_weights, robust_weights
from bids_hmri.numerics.spatial.filters import extend, shrink, smooth_weighted
from bids_hmri.numerics.spatial.resampling import sample, sample_nearest
from bids_hmri.participant.fit import as_map_set
from bids_hmri.quality.intensities import MOST_SHARED_NOISE
from bids_hmri.results.job import Combination, Twins
from bids_hmri.results.run import AlignedContrast, MapSet, Reference, RunResult
from bids_hmri.settings.schema import Settings


def find_twins(runs: Sequence[RunResult]) -> list[Twins]:
    """The pairs of runs in which a contrast is one scan, copied or reconstructed twice."""
    twins = []
    for first, second in combinations(runs, 2):
        pairs = zip(first.aligned, second.aligned, strict=True)
        found = {one.contrast.name: _noise_correlation(one, other, first.reference) for one, other in pairs}
        if shared := {name: value for name, value in found.items() if value > MOST_SHARED_NOISE}:
            twins.append(Twins(first.plan.prefix, second.plan.prefix, tuple(shared), min(shared.values())))
    return twins


def _noise_correlation(first: AlignedContrast, second: AlignedContrast, reference: Reference) -> float:
    """In the air, or in the decay's residuals. Their differences between neighbours hold little else."""
    if first.picked.grid.shape != second.picked.grid.shape:
        return np.nan
    thinned = slice(None, None, 1 + first.picked.grid.shape[0] // 24)
    inside = sample_nearest(reference.outline, first.picked.moved(first.to_contrast).grid.points())
    inside = inside.reshape(first.picked.grid.shape)[thinned]
    times = [t for t in first.contrast.acquisition.echo_times if t in second.contrast.acquisition.echo_times]
    air, head = [], []
    for aligned in (first, second):
        rows = [aligned.contrast.acquisition.echo_times.index(time) for time in times]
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
    """A single run stands for itself."""
    first = runs[0].maps
    if len(runs) == 1:
        return Combination(first)
    valid = np.array([run.maps.valid for run in runs])
    equal, robust = mean_weights(valid), settings.repeats.combine == "robust"
    combined, means, weights, scans = {}, {}, {}, _scan_numbers(runs, twins)
    for name in first.maps:
        repeats = [run.maps.maps[name] for run in runs]
        if name == "M0":
            repeats[1:] = [m.scaled(_gain_to_first(m, repeats[0], runs[0].reference)) for m in repeats[1:]]
        means[name] = combine(repeats, equal, scans)
        if robust:
            # R2* has no published error. MTR has no error at all, and follows a map of its contrasts.
            errors = [m.stderr if name == "R2star" else m.error for m in repeats]
            if errors[0] is not None:
                known = np.array(errors)
                weights[name] = robust_weights(np.where(known > 0, known, np.nan), valid, settings.repeats.k)
            source = next(key for key in (name, "MTsat", "R2star") if key in weights)
            combined[name] = combine(repeats, weights[source], scans)

    def finished(maps: dict[str, Map], method: str) -> MapSet:
        steps = first.steps.updated(repeats=f"{method} of {len(runs)} runs")
        return replace(as_map_set(maps, settings.maps, np.asarray(valid.any(0))), steps=steps)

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
