"""The echoes that an artefact has hit are found, and lose their weight (after Weiskopf 2014).

Artefacts are local and hit single echoes. They are sought where the plain fit misses by more than noise and
tissue explain. There each echo's squared residual is pooled over its neighbours, and compared with that of
the contrast's typical echo.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.physics.decay import DecayFit

_CELL = 2  # voxels along the cubes that share a neighbourhood
_POOLING, _REACH = 0.7, 2  # the standard deviation and the radius of the neighbourhood, in cells

FEWEST_ECHOES_FOR_ROBUST = 4  # with fewer, the residuals cannot tell which echo is wrong
TOLERANCES = (1.0, 1.0, 1.5)  # for each round: how many times the typical squared residual keeps its weight
_LATE_START = 0.1  # artefacts grow with TE, and late echoes can pull a fit until they no longer stand out
_NATURAL = 0.025  # of the first echo: real tissue misses an exponential by this much, whatever the noise
_LEAST_MISFIT = 0.015  # the same for the RMS over a train's echoes, as a share of the intercept
_BOW = 0.6  # times the cube of the share that decays during a train; long trains miss an exponential further
_OVER_NOISE = 2.0  # times the squared misfit in the quietest quarter of the head
_UNCURED = 2.0  # times those limits

Gains = Sequence[Array | float]


def _without_gaps(places: Array) -> Array:
    """Places along an axis, without the empty planes that no neighbourhood reaches across."""
    is_used = np.bincount(places, minlength=1) > 0
    return np.cumsum(ndimage.binary_dilation(is_used, iterations=_REACH // 2))[places] - 1


class Neighbourhoods:
    """Sums over about a hundred neighbouring voxels of an (x, y, z) `mask`, taken on a coarser grid."""

    def __init__(self, mask: Array) -> None:
        places = [_without_gaps(axis // _CELL) for axis in np.nonzero(mask)]
        self._shape = tuple(int(axis.max(initial=0)) + 1 for axis in places)
        numbers = np.ravel_multi_index(tuple(places), self._shape)
        self._filled = np.bincount(numbers, minlength=int(np.prod(self._shape))) > 0
        self.cells = (np.cumsum(self._filled) - 1)[numbers]

    def sum(self, values: Array) -> Array:
        """Sum (voxels,) `values` around each cell that holds any, as (cells,)."""
        sums = np.zeros(self._shape, np.float32)
        sums.reshape(-1)[self._filled] = np.bincount(self.cells, values)
        return ndimage.gaussian_filter(sums, _POOLING, mode="constant", radius=_REACH).ravel()[self._filled]

    def mean_in_cells(self, values: Array) -> Array:
        """Average the finite ones of (voxels,) `values` around each cell, or give 0."""
        known = np.isfinite(values)
        counts = self._counts if known.all() else self.sum(known)
        return self.sum(np.where(known, values, 0)) / np.maximum(counts, 1e-20)

    def mean(self, values: Array) -> Array:
        """Return the same around each voxel."""
        return self.mean_in_cells(values)[self.cells]

    @cached_property
    def _counts(self) -> Array:
        return self.sum(np.ones(len(self.cells), np.float32))


@dataclass(frozen=True)
class UsualMisfit:
    """What noise and tissue leave in the fit of a head, for each contrast that has enough echoes.

    Each contrast has been divided by its receive field among the `gains`, before which its noise was even.
    """

    scale: float  # the unit of the `noise`
    noise: dict[int, float]  # squared
    natural: dict[int, float]  # a share of the intercept

    @classmethod
    def of(
        cls, fit: DecayFit, gains: Gains, echo_times: Sequence[Sequence[float]], around: Neighbourhoods
    ) -> "UsualMisfit":
        """Measure it in a plain `fit` of contrasts with these `echo_times`."""
        known = np.isfinite(fit.r2star) & np.isfinite(fit.intercepts[0])
        if not known.any():
            return cls(1.0, {}, {})
        scale = float(fit.intercepts[0, known].mean(dtype=float))
        bright = np.flatnonzero(known & (fit.intercepts[0] >= 0.99 * scale))  # which leaves any air out
        bright = bright[:: 1 + len(bright) // 20_000]
        rate = max(float(np.median(fit.r2star[bright])), 0)
        long = [c for c, times in enumerate(echo_times) if len(times) >= FEWEST_ECHOES_FOR_ROBUST]
        scale *= float(np.mean(gains[0]))
        misfits = {c: _power(fit.rmse[c] * gains[c], scale, around)[around.cells[bright]] for c in long}
        return cls(
            scale,
            {c: float(np.percentile(misfit, 25)) for c, misfit in misfits.items()},
            {c: max(_LEAST_MISFIT, _BOW * (1 - np.exp(-rate * np.ptp(echo_times[c]))) ** 3) for c in long},
        )

    def exceeded_by(self, fit: DecayFit, gains: Gains, around: Neighbourhoods) -> Array:
        """Mark the (voxels,) around which a `fit` misses by more."""
        excesses = [np.minimum(*each) for each in self._excesses(fit, gains, around)]
        return (np.max(excesses, axis=0) > 1)[around.cells] if excesses else np.zeros(len(around.cells), bool)

    def is_uncured(self, fit: DecayFit, gains: Gains, around: Neighbourhoods) -> Array:
        """Mark the (voxels,) in which a robust `fit` misses even the echoes that it trusts.

        Too few were sound there to tell the others. Higher noise would show in all contrasts alike.
        """
        over_noise, over_natural = np.swapaxes(self._excesses(fit, gains, around), 0, 1)
        over_noise /= np.maximum(over_noise.min(0), 1)
        return (np.minimum(over_noise, over_natural).max(0) > _UNCURED)[around.cells]

    def _excesses(self, fit: DecayFit, gains: Gains, around: Neighbourhoods) -> list[tuple[Array, Array]]:
        """Each contrast's squared misfit as (cells,), over the limits for noise and for tissue."""

        def of_contrast(c: int) -> tuple[Array, Array]:
            misfit, level = (_power(v[c] * gains[c], self.scale, around) for v in (fit.rmse, fit.intercepts))
            limits = _OVER_NOISE * self.noise[c], self.natural[c] ** 2 * level
            return misfit / max(limits[0], 1e-20), misfit / np.maximum(limits[1], 1e-20)

        return list(in_parallel(of_contrast, self.noise))


def _power(values: Array, scale: float, around: Neighbourhoods) -> Array:
    with np.errstate(all="ignore"):
        return around.mean_in_cells((values / scale).clip(0, 10) ** 2)


def common_gains(signal: Array, fitted: Array) -> Array:
    """Return what each echo has over its `fitted` value throughout the head, as (echoes, 1).

    That is a fault of the model, which the other fits share. Both are (echoes, samples).
    """
    with np.errstate(all="ignore"):
        known = [row[(row > 0) & (row < np.inf)] for row in signal / fitted]
    return np.array([[np.median(row) if row.size else 1] for row in known], fitted.dtype)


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
    scale, counts = signal.max(where=known, initial=0), around.sum(known[0])

    def pool(echo: int) -> Array:
        usable = known[echo]
        with np.errstate(all="ignore"):
            residual = (signal[echo] - fitted[echo]) / scale
            count = counts if np.array_equal(usable, known[0]) else around.sum(usable)
            return around.sum(np.where(usable, residual.clip(-1, 1) ** 2, 0)) / count

    pooled = np.array(in_parallel(pool, range(len(signal))))
    ranked = np.sort(pooled, axis=0)  # echoes without data come last
    typical = np.take_along_axis(ranked, (np.isfinite(ranked).sum(0, keepdims=True) - 1).clip(0) // 2, 0)
    with np.errstate(all="ignore"):
        natural = around.sum(np.where(known[0], _NATURAL * fitted[0] / scale, 0) ** 2) / counts
    limit = np.maximum(np.fmax(tolerance * typical, natural), 1e-20)
    return (np.fmax(pooled / limit, 1) ** -2).astype(np.float16)[:, around.cells]
