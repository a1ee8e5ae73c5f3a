"""The weighted least-squares statistic of independent people, as observed and as resampled.

Either the signs of the reduced model's residuals are flipped, which leaves each person's variance in each
voxel where it is, or the tested regressors are dealt out anew among the people. Both come down to projecting
the same residuals on many orthonormal bases.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.blocks import Block
from bids_hmri.stats.forms import f_of_projections
from bids_hmri.stats.glm import contrast_statistics, fit_glm, whitened_bases
from bids_hmri.stats.joint import hotelling, hotelling_scale, orthonormal_maps
from bids_hmri.stats.permutation import Resampler, Tile
from bids_hmri.stats.schemes import Scheme
from bids_hmri.stats.voxelwise import Weighting
from bids_hmri.threads import blocks

_TILE = 512  # voxels whose products stay in the cache


@dataclass(frozen=True)
class LeastSquares:
    """F, which is t² for a t test. For several maps, it comes from Hotelling's trace."""

    basis: Array  # (people, p): the nuisance columns first, the tested ones last
    tested: int
    weighting: Weighting
    own: Array  # the people's own variances
    scheme: Scheme

    @property
    def nuisance(self) -> Array:
        return self.basis[:, : -self.tested]

    @property
    def batch_size(self) -> int:
        return int(np.clip(2e7 // self.basis.size, 50, 1250))

    def weights(self, block: Block) -> Array:
        """Voxel-wise weights that were fitted with the tested regressor would favour the observed signs."""
        return self.weighting.weights(self.nuisance, block)

    def observe(self, block: Block) -> tuple[Array, Array]:
        fits = [fit_glm(self.basis, values, self.weights(block)) for values in block.maps]
        rows = np.eye(self.basis.shape[1])[-self.tested :]
        if len(fits) > 1:
            test = hotelling(fits, rows)
            return test.f, test.dof
        f = contrast_statistics(fits[0], rows, "F")["F"]
        return np.copysign(f, fits[0].coefficients[-1]), fits[0].dof

    def resampler(self, draws: Array) -> Resampler:
        batch = _Batch(self, draws)
        return partial(_resample_block, batch, batch.bases())


@dataclass(frozen=True)
class _Batch:
    statistic: LeastSquares
    draws: Array

    @property
    def scheme(self) -> Scheme:
        return self.statistic.scheme

    @property
    def dtype(self) -> Any:
        """Ties are common in small samples, and single precision would break them."""
        return np.float64 if self.scheme.exhaustive or self.scheme.labels is not None else np.float32

    def bases(self) -> Array:
        """The (resamplings, p, people) bases for voxels that have everyone, with the usual weights."""
        statistic = self.statistic
        roots = 1 / np.sqrt(statistic.weighting.variances)
        if self.scheme.labels is None:
            bases = whitened_bases(statistic.basis, roots) * self.draws[..., None]
        else:
            nuisance = np.broadcast_to(statistic.nuisance, (len(self.draws), *statistic.nuisance.shape))
            bases = whitened_bases(np.dstack([nuisance, self.scheme.labels[self.draws]]), roots)
        return np.ascontiguousarray(bases.swapaxes(1, 2), self.dtype)


def _resample_block(batch: _Batch, complete: Array, block: Block) -> Iterator[Tile]:
    statistic = batch.statistic
    weights, excess = statistic.weights(block), statistic.own / statistic.weighting.variances
    fits = [fit_glm(statistic.basis, values, weights) for values in block.maps]
    # The nuisance is fitted with the people's own variances. Otherwise a small, noisy group would pass its
    # noise on to everyone's residuals, where flips cancel it, and the null distribution would be too narrow.
    reduced = [fit_glm(statistic.nuisance, values, (weights.T / excess).T).residuals for values in block.maps]
    residuals = orthonormal_maps(np.array(reduced) * np.sqrt(excess)[:, None]).astype(batch.dtype)
    scales, dof = hotelling_scale(fits, statistic.tested)
    projected = (_project(batch, complete, weights, each, fits[0].present, dof > 0) for each in residuals)
    for tiles in zip(*projected, strict=True):
        voxels, projections = tiles[0][0], tuple(np.ascontiguousarray(tile[1]) for tile in tiles)
        f = f_of_projections(projections, statistic.tested, scales[voxels].astype(batch.dtype))
        yield Tile(voxels, f, dof[voxels])


def _project(
    batch: _Batch, complete: Array, weights: Array, residuals: Array, present: Array, usable: Array
) -> Iterator[tuple[Array, Array]]:
    """Tiles of voxels, each with the (resamplings, p, voxels) projections of its residuals."""
    count, rank, people = complete.shape
    shared = present.all(0) & (weights.ndim == 1)
    group = np.flatnonzero(usable & shared)
    for voxels in (group[tile] for tile in blocks(len(group), _TILE)):
        yield voxels, (complete.reshape(-1, people) @ residuals[:, voxels]).reshape(count, rank, -1)
    if not len(group := np.flatnonzero(usable & ~shared)):
        return
    if batch.scheme.labels is None:
        size, project = _TILE, partial(_flipped, batch.draws.astype(batch.dtype), batch.statistic.basis)
    else:
        dealt = np.ascontiguousarray(batch.scheme.labels[batch.draws].transpose(2, 0, 1))
        size, project = (
            max(_TILE // len(dealt) ** 2, 16),
            partial(_relabelled, dealt, batch.statistic.nuisance),
        )
    for voxels in (group[tile] for tile in blocks(len(group), size)):
        roots = np.sqrt(weights[:, None] if weights.ndim == 1 else weights[:, voxels]) * present[:, voxels]
        yield voxels, project(roots, residuals[:, voxels])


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
            factor[j].append(
                left / factor[k][k] if k < j else np.sqrt(np.where(left > 1e-10 * whole, left, np.inf))
            )
        earlier = sum(a * b for a, b in zip(factor[j], projections, strict=False))
        projections.append((labels @ (roots * residuals) - earlier) / factor[j][j])
    return np.stack(projections, axis=1)


def _times(matrix: Array, stack: Array) -> Array:
    return (matrix @ stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])
