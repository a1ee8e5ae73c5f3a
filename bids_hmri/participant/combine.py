"""Combining the maps of repeated runs, which share the reference's voxels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.participant.fit import as_map_set
from bids_hmri.physics.maps import Map
from bids_hmri.physics.repeats import combine, mean_weights, robust_weights
from bids_hmri.results.job import Combination
from bids_hmri.results.run import MapSet, RunResult
from bids_hmri.settings.schema import Settings
from bids_hmri.spatial.filters import extend, shrink, smooth_weighted
from bids_hmri.spatial.grid import Region
from bids_hmri.spatial.resampling import sample


def combine_runs(runs: Sequence[RunResult], settings: Settings) -> Combination:
    """A single run stands for itself."""
    first, region = runs[0].maps, runs[0].reference.region
    if len(runs) == 1:
        return Combination(first)
    valid = np.array([run.maps.valid for run in runs])
    equal, robust = mean_weights(valid), settings.repeats.combine == "robust"
    combined, means, weights = {}, {}, {}
    for name in first.maps:
        repeats = [run.maps.maps[name] for run in runs]
        if name == "M0":
            repeats[1:] = [m.scaled(_gain_to_first(m, repeats[0], region)) for m in repeats[1:]]
        means[name] = combine(repeats, equal)
        if robust:
            # R2* has no published error. MTR has no error at all, and follows a map of its contrasts.
            errors = [m.stderr if name == "R2star" else m.error for m in repeats]
            if errors[0] is not None:
                known = np.array(errors)
                weights[name] = robust_weights(np.where(known > 0, known, np.nan), valid, settings.repeats.k)
            source = next(key for key in (name, "MTsat", "R2star") if key in weights)
            combined[name] = combine(repeats, weights[source])

    def finished(maps: dict[str, Map], method: str) -> MapSet:
        steps = first.steps.updated(repeats=f"{method} of {len(runs)} runs")
        return replace(as_map_set(maps, settings.maps, np.asarray(valid.any(0))), steps=steps)

    mean = finished(means, "arithmetic mean")
    return (
        Combination(finished(combined, "robust combination"), mean, weights) if robust else Combination(mean)
    )


def _gain_to_first(amplitude: Map, first: Map, region: Region) -> Array:
    """Each run's amplitude has its own receive field, which voxel-wise weights would turn into noise."""
    both = (amplitude.value > 0) & (first.value > 0)
    logs = np.log(np.where(both, first.value, 1) / np.where(both, amplitude.value, 1))
    if not both.any():
        return np.ones_like(logs)
    typical = both & (np.abs(logs - np.median(logs[both])) < 0.7)
    coarse = shrink(region.volume(np.array([logs * typical, typical], np.float32)), 4.0)
    total, weight = coarse.data
    field = smooth_weighted(coarse.like(total / np.maximum(weight, 1e-6)), weight, 20.0, least=1e-6)
    return np.exp(sample(extend(field), region))
