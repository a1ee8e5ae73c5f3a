"""Sums over a contrast's echoes, for the decay fit. Arrays are (echoes, voxels), and `times` (echoes, 1)."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import lean_kernel


def line_sums(values: Array, weights: Array, times: Array) -> Array:
    """The total weight, the mean time and value, and the centred sums of time² and of time·value."""
    sums = np.zeros((5, values.shape[1]), values.dtype)
    _line_sums(*_alike(values, weights, times), *sums)
    return sums


def error_sums(residual: Array, present: Array, influence: Array, times: Array, mean_time: Array) -> Array:
    """Of present·residual², and of influence² times 1, the centred time, and its square."""
    sums = np.zeros((4, residual.shape[1]), residual.dtype)
    _error_sums(*_alike(residual, present, influence, times, mean_time), *sums)
    return sums


def _alike(*arrays: Array) -> list[Array]:
    """So that one compiled version serves."""
    return [np.ascontiguousarray(array, arrays[0].dtype) for array in arrays]


@lean_kernel
def _line_sums(
    values: Array,
    weights: Array,
    times: Array,
    total: Array,
    time: Array,
    mean: Array,
    spread: Array,
    slope: Array,
) -> None:
    for e in range(len(values)):
        now = times[e, 0]
        for v in range(len(total)):
            weight = weights[e, v]
            total[v] += weight
            time[v] += weight * now
            mean[v] += weight * values[e, v]
    for v in range(len(total)):
        if total[v] > 0:
            time[v], mean[v] = time[v] / total[v], mean[v] / total[v]
    for e in range(len(values)):
        now = times[e, 0]
        for v in range(len(total)):
            offset = now - time[v]
            lever = weights[e, v] * offset
            spread[v] += lever * offset
            slope[v] += lever * (values[e, v] - mean[v])


@lean_kernel
def _error_sums(
    residual: Array,
    present: Array,
    influence: Array,
    times: Array,
    mean_time: Array,
    squares: Array,
    level: Array,
    mixed: Array,
    rate: Array,
) -> None:
    for e in range(len(residual)):
        now = times[e, 0]
        for v in range(len(squares)):
            squares[v] += present[e, v] * residual[e, v] * residual[e, v]
        for v in range(len(squares)):
            own = influence[e, v]
            lever = own * (now - mean_time[v])
            level[v] += own * own
            mixed[v] += own * lever
            rate[v] += lever * lever
