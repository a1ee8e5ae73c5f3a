"""The inner loops of resampling: quadratic forms in the inverses of very many small matrices."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import kernel

_LEAST_PIVOT = np.float32(1e-14)
_AT_ONCE = 128  # resamplings whose sums stay in the cache


@kernel
def f_of_projections(projections: tuple[Array, ...], tested: int, scales: Array) -> Array:
    """The (resamplings, voxels) F, with the sign of the last projection.

    Each map has (resamplings, p, voxels) projections. The maps' residuals are orthonormal to each other.
    """
    maps, (count, rank, voxels) = len(projections), projections[0].shape
    f = np.empty((count, voxels), scales.dtype)
    left, effects = np.empty((maps, maps, voxels), f.dtype), np.empty((tested, maps, voxels), f.dtype)
    for n in range(count):
        for i in range(maps):
            for j in range(i + 1):
                total = left[i, j]
                total[:] = i == j
                for k in range(rank):
                    first, second = projections[i][n, k], projections[j][n, k]
                    for v in range(voxels):
                        total[v] -= first[v] * second[v]
            for k in range(tested):
                source, target = projections[i][n, rank - tested + k], effects[k, i]
                for v in range(voxels):
                    target[v] = source[v]
        out, last = f[n], projections[0][n, rank - 1]
        _inverse_form(left, effects, out)
        for v in range(voxels):
            out[v] = np.copysign(out[v] * scales[v], last[v])
    return f


@kernel
def wald_of_flips(signs: Array, scores: Array, parts: Array, couplings: Array) -> Array:
    """The (resamplings, voxels) Wald statistic of the sandwich, with the sign of the last tested column.

    `signs` are (resamplings, blocks). Of the residuals that they flip, each block has its `scores`
    (voxels, maps, p, blocks), and its `parts` (voxels, maps, blocks, q) in the variance. The `couplings`
    (voxels or 1, blocks·q, p) say what the refit takes from those.
    """
    (voxels, maps, rank, groups), tested = scores.shape, parts.shape[3]
    size, wald = maps * tested, np.empty((len(signs), voxels), signs.dtype)
    for start in range(0, len(signs), _AT_ONCE):
        flips = np.ascontiguousarray(signs[start : start + _AT_ONCE].T)
        count, kind = flips.shape[1], signs.dtype
        fitted, left = np.empty((rank, count), kind), np.empty((maps, groups * tested, count), kind)
        covariance, effects = np.empty((size, size, count), kind), np.empty((1, size, count), kind)
        out = np.empty(count, kind)
        for v in range(voxels):
            for m in range(maps):
                np.dot(scores[v, m], flips, fitted)
                np.dot(couplings[v % len(couplings)], fitted, left[m])
                for t in range(tested):
                    for n in range(count):
                        effects[0, m * tested + t, n] = fitted[rank - tested + t, n]
                    for b in range(groups):
                        part, row = parts[v, m, b, t], b * tested + t
                        for n in range(count):
                            left[m, row, n] -= part * flips[b, n]
            _sum_of_products(left, tested, covariance)
            _inverse_form(covariance, effects, out)
            for n in range(count):
                wald[start + n, v] = np.copysign(out[n], fitted[rank - 1, n])
    return wald


@kernel
def _sum_of_products(parts: Array, tested: int, covariance: Array) -> None:
    """The lower triangle, from (maps, blocks·q, lanes) `parts`."""
    for i in range(len(covariance)):
        for j in range(i + 1):
            total, first, second = covariance[i, j], parts[i // tested], parts[j // tested]
            total[:] = 0
            for row in range(0, parts.shape[1], tested):
                a, b = row + i % tested, row + j % tested
                for n in range(len(total)):
                    total[n] += first[a, n] * second[b, n]


@kernel
def _inverse_form(matrix: Array, vectors: Array, out: Array) -> None:
    """In each lane, the sum of x·M⁻¹x over (n, m, lanes) `vectors`, by elimination, which spoils both.

    Only the lower triangle of the (m, m, lanes) `matrix` is read.
    """
    size, lanes = len(matrix), len(out)
    out[:] = 0
    for k in range(size):
        pivot = matrix[k, k]
        for v in range(lanes):
            pivot[v] = np.float32(1) / max(pivot[v], _LEAST_PIVOT)
        for vector in vectors:
            lead = vector[k]
            for v in range(lanes):
                out[v] += lead[v] * lead[v] * pivot[v]
            for i in range(k + 1, size):
                _eliminate(vector[i], matrix[i, k], lead, pivot)
        for i in range(k + 1, size):
            for j in range(k + 1, i + 1):
                _eliminate(matrix[i, j], matrix[i, k], matrix[j, k], pivot)


@kernel
def _eliminate(target: Array, first: Array, second: Array, third: Array) -> None:
    for v in range(len(target)):
        target[v] -= first[v] * second[v] * third[v]
