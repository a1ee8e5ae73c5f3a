"""The statistics of independent people and of rows in blocks are computed as observed and as resampled.

For independent people, the signs of the reduced model's residuals are flipped, which leaves each person's
variance in each voxel where it is; and the tested regressors are dealt out anew among the people. Both come
down to projecting the same residuals on many orthonormal bases.

In blocks, the signs are flipped block by block, which keeps whatever a block's rows have in common. The model
is then fitted again, and so is its sandwich variance (Guillaume 2014). A block's residuals are those of a fit
that leaves it out. A small group draws its own fit towards itself, and its plain residuals would make the
null distribution too narrow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import slices
from bids_hmri.numerics.stats.chunks import Chunk
from bids_hmri.numerics.stats.glm import Fit, contrast_statistics, fit_glm, whitened_bases
from bids_hmri.numerics.stats.joint import hotelling, hotelling_scale
from bids_hmri.numerics.stats.permutation import Resampler, Tile
from bids_hmri.numerics.stats.reduction import Reduction
from bids_hmri.numerics.stats.sandwich import Layout, as_f, clustered, inflated, layouts
from bids_hmri.numerics.stats.schemes import Relabelling, Way
from bids_hmri.numerics.stats.weighting import Weighting

_LEAST_PIVOT = np.float32(1e-14)
_AT_ONCE = 128  # resamplings whose sums stay in the cache
_RARE_TIES = 1e7  # rearrangements; among fewer the observed one recurs, and single precision would hide that
_TILE = 512  # voxels whose products stay in the cache


@dataclass(frozen=True)
class _Regression:
    basis: Array  # (rows, p): the nuisance columns first, the tested ones last
    tested: int
    weighting: Weighting

    @property
    def nuisance(self) -> Array:
        return self.basis[:, : -self.tested]

    def _fit(self, chunk: Chunk) -> tuple[Array, list[Fit]]:
        """Voxel-wise weights that were fitted with the tested regressor would favour the observed signs."""
        weights = self.weighting.weights(self.nuisance, chunk)
        return weights, [fit_glm(self.basis, values, weights) for values in chunk.maps]


@dataclass(frozen=True)
class LeastSquares(_Regression):
    """F, which is t² for a t test. For several maps, it comes from Hotelling's trace."""

    own: Array  # the people's own variances

    @property
    def batch_size(self) -> int:
        return int(np.clip(2e7 // self.basis.size, 50, 1250))

    def observe(self, chunk: Chunk) -> tuple[Array, Array]:
        """Return the (voxels,) F, with a sign for a single map, and its degrees of freedom."""
        _, fits = self._fit(chunk)
        rows = np.eye(self.basis.shape[1])[-self.tested :]
        if len(fits) > 1:
            test = hotelling(fits, rows)
            return test.f, test.dof
        f = contrast_statistics(fits[0], rows, "F")["F"]
        return np.copysign(f, fits[0].coefficients[-1]), fits[0].dof

    def resampler(self, way: Way, draws: Array) -> Resampler:
        """Return what resamples a chunk by the (resamplings, people) `draws` of a `way`."""
        roots, excess = 1 / np.sqrt(self.weighting.variances), self.own / self.weighting.variances
        observed, gains = whitened_bases(self.basis, roots), None
        if isinstance(way, Relabelling):
            nuisance = np.broadcast_to(self.nuisance, (len(draws), *self.nuisance.shape))
            whole = whitened_bases(np.dstack([nuisance, way.labels[draws]]), roots)
            bases, reduced = whole[..., -self.tested :], Reduction(self.basis, self.tested)
            gains = self._inflation(observed, excess) / self._inflation(whole, excess)
        else:
            bases, reduced = observed * draws[..., None], Reduction.of_people(self.basis, self.tested, excess)
        dtype = np.float64 if way.distinct < _RARE_TIES else np.float32
        complete = np.ascontiguousarray(bases.swapaxes(1, 2), dtype)
        return partial(self._resample, way, draws, complete, reduced, gains)

    def _inflation(self, bases: Array, excess: Array) -> Array:
        """The F that whitened (…, people, p) `bases` expect, if people's variances have an `excess`.

        Each labelling's F is scaled to that of the observed one. The test stays exact, and a group that is
        noisier or quieter than its weights say no longer makes it too lax or too strict.
        """
        shares = bases**2
        explained, left = shares[..., -self.tested :].sum(-1) @ excess, (1 - shares.sum(-1)) @ excess
        return np.where(explained > 0, explained / left, 1)

    def _resample(
        self, way: Way, draws: Array, complete: Array, reduced: Reduction, gains: Array | None, chunk: Chunk
    ) -> Iterator[Tile]:
        """The (resamplings, p, people) bases `complete` serve voxels with everyone and the usual weights."""
        weights, fits = self._fit(chunk)
        residuals = reduced.residuals(chunk, weights).astype(complete.dtype)
        scales, dof = hotelling_scale(fits, self.tested)
        project = partial(self._project, way, draws, complete, weights, fits[0].present, dof > 0)
        for tiles in zip(*map(project, residuals), strict=True):
            voxels, projections = tiles[0][0], tuple(np.ascontiguousarray(tile[1]) for tile in tiles)
            f = f_of_projections(projections, self.tested, scales[voxels].astype(complete.dtype))
            if gains is not None:
                f *= gains[:, None].astype(f.dtype)
            yield Tile(voxels, f, dof[voxels])

    def _project(
        self,
        way: Way,
        draws: Array,
        complete: Array,
        weights: Array,
        present: Array,
        usable: Array,
        residuals: Array,
    ) -> Iterator[tuple[Array, Array]]:
        """Tiles of voxels, each with the (resamplings, p, voxels) projections of its residuals."""
        count, rank, people = complete.shape
        shared = present.all(0) & (weights.ndim == 1)
        alike, apart = np.flatnonzero(usable & shared), np.flatnonzero(usable & ~shared)
        for tile in slices(len(alike), _TILE):
            voxels = alike[tile]
            yield voxels, (complete.reshape(-1, people) @ residuals[:, voxels]).reshape(count, rank, -1)
        if not len(apart):
            return
        if isinstance(way, Relabelling):
            dealt = np.ascontiguousarray(way.labels[draws].transpose(2, 0, 1))
            size, project = max(_TILE // len(dealt) ** 2, 16), partial(_relabelled, dealt, self.nuisance)
        else:
            size, project = _TILE, partial(_flipped, draws.astype(complete.dtype), self.basis)
        for tile in slices(len(apart), size):
            voxels = apart[tile]
            roots = np.sqrt(weights[:, None] if weights.ndim == 1 else weights[:, voxels])
            yield voxels, project(roots * present[:, voxels], residuals[:, voxels])


def _flipped(signs: Array, basis: Array, roots: Array, residuals: Array) -> Array:
    """For voxels with (people, voxels) `roots` of weights of their own."""
    bases = whitened_bases(basis, roots.T).astype(signs.dtype).transpose(1, 2, 0)
    return _times(signs, bases * residuals[:, None])


def _relabelled(dealt: Array, nuisance: Array, roots: Array, residuals: Array) -> Array:
    """The same for (tested, resamplings, people) labels. Gram-Schmidt needs only their inner products."""
    bases = whitened_bases(nuisance, roots.T).transpose(1, 2, 0) * roots[:, None]
    on_nuisance = [_times(labels, bases) for labels in dealt]
    projections: list[Array] = []
    factor: list[list[Array]] = []  # Cholesky's, of what the nuisance leaves of the labels
    for j, labels in enumerate(dealt):
        factor.append([])
        for k in range(j + 1):
            whole = (labels * dealt[k]) @ roots**2
            left = whole - (on_nuisance[j] * on_nuisance[k]).sum(1)
            left -= sum(a * b for a, b in zip(factor[j], factor[k], strict=False))
            entry = left / factor[k][k] if k < j else np.sqrt(np.where(left > 1e-10 * whole, left, np.inf))
            factor[j].append(entry)
        earlier = sum(a * b for a, b in zip(factor[j], projections, strict=False))
        projections.append((labels @ (roots * residuals) - earlier) / factor[j][j])
    return np.stack(projections, axis=1)


def _times(matrix: Array, stack: Array) -> Array:
    return (matrix @ stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])


@dataclass(frozen=True)
class WildBootstrap(_Regression):
    """The F of the sandwich over blocks."""

    blocks: Array
    batch_size: int = 2560

    def observe(self, chunk: Chunk) -> tuple[Array, Array]:
        """Return the (voxels,) F with its sign, and its degrees of freedom."""
        weights, fits = self._fit(chunk)
        test = clustered(self.basis, self.tested, weights, fits, self.blocks)
        return np.copysign(test.f, fits[0].coefficients[-1]), test.dof

    def resampler(self, way: Way, draws: Array) -> Resampler:
        """Return what resamples a chunk by the (resamplings, blocks) signs `draws`."""
        reduced = Reduction.in_blocks(self.basis, self.tested, self.blocks)
        return partial(self._resample, draws.astype(np.float32), reduced)

    def _resample(self, signs: Array, reduced: Reduction, chunk: Chunk) -> Iterator[Tile]:
        weights, fits = self._fit(chunk)
        residuals = reduced.residuals(chunk, weights)
        for voxels, layout, dof in layouts(self.basis, self.tested, weights, fits, self.blocks):
            scores, parts = self._left_out_sums(layout, residuals[..., voxels].T)
            couplings = layout.couplings.reshape(len(layout.couplings), -1, self.basis.shape[1])
            arrays = (scores.transpose(0, 2, 3, 1), parts.swapaxes(1, 2), couplings)
            wald = wald_of_flips(signs, *(np.ascontiguousarray(array, np.float32) for array in arrays))
            wald *= np.nan_to_num(as_f(np.ones(len(dof)), self.tested * len(fits), dof)).astype(np.float32)
            yield Tile(voxels, wald, dof)

    def _left_out_sums(self, layout: Layout, residuals: Array) -> list[Array]:
        """Each block's sums with the bases and with the loadings.

        The matrix that leaves a block out is symmetric, so it is applied to whichever side has fewer columns.
        """
        nuisance, columns = layout.bases[..., : -self.tested], np.dstack([layout.bases, layout.loadings])
        if len(columns) == 1:
            columns = inflated(nuisance, columns, self.blocks, 1.0)[0]
        else:
            residuals = inflated(nuisance, residuals, self.blocks, 1.0)[0]
        return np.split(layout.by_block(residuals, columns), [self.basis.shape[1]], axis=3)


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
