"""A bipolar readout makes even echoes brighter or darker than odd ones, by a gain that is smooth in space."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.noise.pools import Pools

_FEWEST_ECHOES = 4  # with three, a zigzag cannot be told from a bow
_FEWEST_SAMPLES = 200
_SAME_TIME = 6e-5  # seconds; sidecars round echo times
_LEAST_GAIN = 0.002  # it moves R2* by about 0.05 /s
_LEAST_ERRORS = 4  # by how many of its standard errors a gain must differ from none
_MOST_MISFIT = 4  # times the median of what a cell leaves unexplained; a ghost would pass for a gain
_ROUNDS = 3  # each adds the smoothed rest, which gives back the slopes that smoothing took
_TAIL = 9  # squared standard deviations that quarter a voxel's weight; fat and edges zigzag for other reasons


def even_echoes(own: Sequence[float], trains: Sequence[Sequence[float]]) -> Array:
    """Mark the (echoes,) of the `own` train that were read against the first echo's direction.

    Any echo may be missing, even the first. So it is counted among those of all `trains` with its readout.
    """
    times = np.sort(np.concatenate([own, *(other for other in trains if share_readout(own, other))]))
    times = times[np.diff(times, prepend=-np.inf) > _SAME_TIME]
    places = (times - times[0]) / np.diff(times).min(initial=np.inf)
    is_regular = np.abs(places - np.rint(places)).max() < 0.2
    even = (np.rint(places) if is_regular else np.arange(len(times))) % 2 == 1
    return even[np.searchsorted(times, own, side="right") - 1]


def share_readout(first: Sequence[float], second: Sequence[float]) -> bool:
    """Tell whether most echo times of the shorter train are in the other too."""
    shared = np.abs(np.subtract.outer(first, second)) <= _SAME_TIME
    return bool(2 * shared.sum() > min(shared.shape))


def can_show_gain(even: Array) -> bool:
    """Tell whether a train with these `even` echoes has enough of each direction."""
    return len(even) >= _FEWEST_ECHOES and bool(even.any()) and not even.all()


def measure_gain(signal: Array, echo_times: Sequence[float], even: Array, pools: Pools) -> Array | None:
    """Return the (voxels,) gain of the `even` echoes in an (echoes, voxels) `signal`; None if it has none."""
    samples = signal[:, pools.picked].astype(float)
    known = ((samples > 0) & (samples < np.inf)).all(0)
    if known.sum() < _FEWEST_SAMPLES:
        return None
    logs = np.log(np.where(known, samples, 1) / np.median(samples[0, known]))
    design = _design(echo_times, even)
    fitted = np.linalg.pinv(design) @ logs
    terms, precision = fitted[0], known * np.exp(2 * logs.mean(0)).clip(0, 4)
    totals = pools.in_cells(precision)
    sums = np.array([pools.in_cells(precision * row) for row in logs - design @ fitted])
    misfit = (sums**2).sum(0) / np.maximum(totals, 1e-20)
    is_sound = misfit <= _MOST_MISFIT * np.median(misfit[totals > 0]) + totals * _LEAST_GAIN**2
    precision *= is_sound[pools.cells]
    level = float(np.median(terms[precision >= np.median(precision[precision > 0])]))
    variance = 2.2 * np.median((precision * (terms - level) ** 2)[precision > 0]) + 1e-8

    def weights_of(rest: Array) -> Array:
        return precision / (1 + precision * rest**2 / (_TAIL * variance + _LEAST_GAIN**2)) ** 2

    def pooled(values: Array, weights: Array) -> Array:
        return pools.around(weights * values) / (pools.around(weights) + 1e-3 * weights.mean())

    def size(cells: Array) -> float:
        return float(np.sqrt(np.average(cells[pools.cells] ** 2, weights=precision)))

    shape = np.zeros(int(np.prod(pools.shape)))
    for _ in range(_ROUNDS):
        rest = terms - level - shape[pools.cells]
        weights = weights_of(rest)
        shape += pooled(rest, weights)
    mean = float(np.average(shape[pools.cells], weights=weights))
    level, shape = level + mean, shape - mean
    if size(shape) < max(_LEAST_GAIN, _LEAST_ERRORS * size(pooled(pools.chequer * rest, weights))):
        error = np.linalg.norm(pools.in_cells(weights * (terms - level))) / weights.sum()
        if abs(level) < max(_LEAST_GAIN, _LEAST_ERRORS * error):
            return None
        shape[:] = 0
    return np.exp(pools.everywhere(level + shape))


def _design(echo_times: Sequence[float], even: Array) -> Array:
    """The zigzag of a voxel's logarithms, beside a line and, with enough echoes, a bow."""
    times = np.asarray(echo_times) / max(echo_times)
    trends = np.vander(times, 3 if len(times) > _FEWEST_ECHOES else 2)
    return np.column_stack([even, trends])
