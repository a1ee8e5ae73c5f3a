"""The echoes that an artefact has hit are found, and lose their weight (after Weiskopf 2014).

Artefacts are local and hit single echoes. So each echo's squared residual is pooled over its neighbours,
and compared with that of the contrast's typical echo at the same place.
"""

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import in_parallel

_CELL = 2  # voxels along the cubes that share a neighbourhood
_POOLING = 0.7  # the standard deviation of the neighbourhood, in cells

FEWEST_ECHOES_FOR_ROBUST = 4  # with fewer, the residuals cannot tell which echo is wrong
TOLERANCES = (1.0, 1.0, 1.5)  # for each round: how many times the typical squared residual keeps its weight
_LATE_START = 0.1  # artefacts grow with TE, and late echoes can pull a fit until they no longer stand out
_NATURAL = 0.025  # of the first echo: real tissue misses an exponential by this much, whatever the noise


class Neighbourhoods:
    """Sums over about a hundred neighbouring voxels of an (x, y, z) `mask`, taken on a coarser grid."""

    def __init__(self, mask: Array) -> None:
        self.shape = tuple(-(-n // _CELL) for n in mask.shape)
        self.cells = np.ravel_multi_index(tuple(axis // _CELL for axis in np.nonzero(mask)), self.shape)

    def sum(self, values: Array) -> Array:
        """Sum (voxels,) `values` around each cell, as (cells,)."""
        sums = np.bincount(self.cells, values, int(np.prod(self.shape))).astype(np.float32)
        return ndimage.gaussian_filter(sums.reshape(self.shape), _POOLING, truncate=3).ravel()

    def mean(self, values: Array) -> Array:
        """Average the finite ones of (voxels,) `values` around each voxel, or give 0."""
        known = np.isfinite(values)
        return (self.sum(np.where(known, values, 0)) / np.maximum(self.sum(known), 1e-20))[self.cells]


def first_weights(signal: Array) -> Array:
    """Return the weights of an (echoes, voxels) `signal` in the first fit, which are low for late echoes."""
    late = np.arange(len(signal)) >= max(len(signal), FEWEST_ECHOES_FOR_ROBUST) / 2
    return np.broadcast_to(np.where(late, _LATE_START, 1).astype(np.float16)[:, None], signal.shape)


def echo_weights(signal: Array, fitted: Array, around: Neighbourhoods, tolerance: float) -> Array:
    """Weigh one contrast's `signal` from 0 to 1 by its distance from the `fitted` one; all (echoes, voxels).

    An echo keeps its weight up to `tolerance` times the typical squared residual.
    """
    known = (signal > 0) & (signal < np.inf) & (fitted > 0) & (fitted < np.inf)
    if len(signal) < FEWEST_ECHOES_FOR_ROBUST or not known.any():
        return np.ones(signal.shape, np.float16)
    sampled, scale = slice(None, None, 1 + signal.shape[1] // 20_000), signal.max(where=known, initial=0)
    counts = around.sum(known[0])

    def pool(echo: int) -> Array:
        measured, expected, usable = signal[echo], fitted[echo], known[echo]
        with np.errstate(all="ignore"):
            # What an echo lacks throughout the head is a fault of the model, which the other fits share.
            ratios = measured[sampled][usable[sampled]] / expected[sampled][usable[sampled]]
            residual = (measured - expected * (np.median(ratios) if ratios.size else 1)) / scale
            count = counts if np.array_equal(usable, known[0]) else around.sum(usable)
            return around.sum(np.where(usable, residual.clip(-1, 1) ** 2, 0)) / count

    pooled = np.array(in_parallel(pool, range(len(signal))))
    ranked = np.sort(pooled, axis=0)  # echoes without data come last
    typical = np.take_along_axis(ranked, (np.isfinite(ranked).sum(0, keepdims=True) - 1).clip(0) // 2, 0)
    with np.errstate(all="ignore"):
        natural = around.sum(np.where(known[0], _NATURAL * fitted[0] / scale, 0) ** 2) / counts
    limit = np.maximum(np.fmax(tolerance * typical, natural), 1e-20)
    return (np.fmax(pooled / limit, 1) ** -2).astype(np.float16)[:, around.cells]
