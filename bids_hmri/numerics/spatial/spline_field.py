"""Smooth fields are cubic B-splines, fitted by least squares with a penalty on bending energy."""

from collections import Counter
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

from bids_hmri.core.arrays import Array, Grid
from bids_hmri.numerics.spatial.filters import apply_separable

_BAND = np.arange(-3, 4)
_MOST_INTERVALS = 14  # bounds the cost of the solve on large fields of view


class SplineBasis:
    """Splines over a grid, with knots about `knot_spacing` mm apart.

    The penalty is on derivatives of this `order`: 2 is bending energy; 3 leaves a bowl its curvature.
    """

    def __init__(self, grid: Grid, knot_spacing: float, order: int = 2) -> None:
        # With the longest axis first, the band of the normal matrix is narrowest.
        self._axes = np.argsort(-grid.extent, kind="stable")
        self._values, derivatives = [], []
        for size, spacing in zip(np.take(grid.shape, self._axes), grid.spacing[self._axes], strict=True):
            length = size * spacing
            intervals = int(np.clip(round(length / knot_spacing), 1, _MOST_INTERVALS))
            spline = BSpline(np.arange(-3, intervals + 4) * length / intervals, np.eye(intervals + 3), 3)
            self._values.append(spline((np.arange(size) + 0.5) * spacing))
            dense = (np.arange(8 * intervals) + 0.5) * length / (8 * intervals)
            integrals = [_products(spline(dense, n)).sum(0) * size / len(dense) for n in range(order + 1)]
            derivatives.append(integrals)
        self._products = [_products(values) for values in self._values]
        self._counts = [values.shape[1] for values in self._values]
        partials = Counter(tuple(axes.count(a) for a in range(3)) for axes in product(range(3), repeat=order))
        along_x, along_y, along_z = derivatives
        planes = [times * np.outer(along_x[i], along_y[j]) for (i, j, _), times in partials.items()]
        bending = np.stack(planes, -1) @ np.array([along_z[k] for _, _, k in partials])

        self._lower, self._places, self._width = _band(tuple(self._counts))
        self._bending = bending.take(self._lower)

    def fit(self, values: Array, weights: Array, stiffness: float) -> Array:
        """Return the field z that minimises Σ `weights`·(`values` − z)² + `stiffness`·Σ|derivatives|².

        All three arrays are (x, y, z). The sums run over voxels, and the derivatives are by millimetres.
        """
        target = (weights.astype(float) * np.where(weights > 0, values, 0)).transpose(self._axes)
        weights = np.ascontiguousarray(weights.transpose(self._axes), float)
        normal = apply_separable(weights, [p.T for p in self._products]).take(self._lower)
        banded = np.zeros((int(np.prod(self._counts)), self._width))
        banded.put(self._places, normal + stiffness * self._bending)
        banded[:, 0] *= 1 + 1e-9  # a slab leaves its slope through the plane undetermined
        target = apply_separable(np.ascontiguousarray(target), [v.T for v in self._values])
        solution = solveh_banded(banded.T, target.ravel(), overwrite_ab=True, lower=True, check_finite=False)
        field = apply_separable(solution.reshape(self._counts), self._values)
        return np.ascontiguousarray(field.transpose(np.argsort(self._axes)), np.float32)


@lru_cache(4)
def _band(counts: tuple[int, ...]) -> tuple[Array, Array, int]:
    """Which products of two overlapping splines LAPACK's banded storage holds, where, and its width."""
    strides = [counts[1] * counts[2], counts[2], 1]
    column, offset, exists = np.zeros((1, 1, 1), int), np.zeros((1, 1, 1), int), np.ones((1, 1, 1), bool)
    for axis, (count, stride) in enumerate(zip(counts, strides, strict=True)):
        shape = [-1 if a == axis else 1 for a in range(3)]
        spline, step = np.repeat(np.arange(count), 7).reshape(shape), np.tile(_BAND, count).reshape(shape)
        column, offset = column + spline * stride, offset + step * stride
        exists = exists & (spline + step >= 0) & (spline + step < count)
    lower = np.flatnonzero(exists & (offset >= 0)).astype(np.int32)
    width = int(offset.take(lower).max()) + 1
    return lower, (column.take(lower) * width + offset.take(lower)).astype(np.int32), width


def _products(values: Array) -> Array:
    """At each place, every spline times its seven neighbours: (places, splines·7)."""
    padded = np.pad(values, ((0, 0), (3, 3)))
    neighbours = np.lib.stride_tricks.sliding_window_view(padded, 7, axis=1)
    return (values[:, :, None] * neighbours).reshape(len(values), -1)
