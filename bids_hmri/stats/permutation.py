"""Null distributions of the largest statistic and the largest cluster.

Either the signs of the reduced model's residuals are flipped, which leaves each person's variance in each
voxel where it is, or the tested regressors are dealt out anew among the people. Both come down to projecting
the same residuals on many orthonormal bases.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from bids_hmri.arrays import Array
from bids_hmri.compiled import kernel
from bids_hmri.stats.blocks import Block, Cohort
from bids_hmri.stats.clusters import Neighbourhood
from bids_hmri.stats.glm import fit_glm, whitened_bases
from bids_hmri.stats.schemes import Scheme
from bids_hmri.stats.voxelwise import Weighting
from bids_hmri.threads import blocks

_TILE = 512  # voxels whose products stay in the cache
_TIE = 1e-5  # statistics that differ by less than this share are equal


@dataclass(frozen=True)
class Statistic:
    """The weighted least-squares F, which is t² for a t test."""

    basis: Array  # (people, p): the nuisance columns first, the tested ones last
    tested: int
    signed: bool
    weighting: Weighting
    cluster_p: float

    @property
    def nuisance(self) -> Array:
        return self.basis[:, : -self.tested]

    def weights(self, block: Block) -> Array:
        """Voxel-wise weights that were fitted with the tested regressor would favour the observed signs."""
        return self.weighting.weights(self.nuisance, block)

    def thresholds(self) -> Array:
        """The F that forms clusters, by degrees of freedom."""
        return np.append(np.inf, stats.f.isf(self.cluster_p, self.tested, np.arange(1, len(self.basis) + 1)))


@dataclass(frozen=True)
class Null:
    largest_f: Array
    largest_cluster: Array  # its score


@dataclass(frozen=True)
class _Batch:
    statistic: Statistic
    scheme: Scheme
    excess: Array  # each person's own variance over the modelled one
    draws: Array
    thresholds: Array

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


def family_wise_p(observed: Array, null: Array) -> Array:
    """The share of the resamplings that reach `observed`. The observed one and all ties count."""
    return (1 + len(null) - np.searchsorted(np.sort(null), observed * (1 - _TIE))) / (1 + len(null))


def null_distribution(
    cohort: Cohort, statistic: Statistic, scheme: Scheme, own: Array, neighbourhood: Neighbourhood, seed: int
) -> Null:
    """The largest F and the largest cluster in each resampling. `own` are the people's own variances."""
    largest_f, largest_cluster = [], []
    for draws in scheme.batches(seed, int(np.clip(2e7 // statistic.basis.size, 50, 1250))):
        batch = _Batch(statistic, scheme, own / statistic.weighting.variances, draws, statistic.thresholds())
        task = partial(_resample_block, batch, batch.bases())
        maxima, hits, heights = zip(*cohort.map(task), strict=True)
        largest_f.append(np.max(maxima, axis=0))
        images, voxels = np.hstack(hits)
        largest_cluster.append(neighbourhood.largest(images, voxels, np.concatenate(heights), len(draws)))
    return Null(np.concatenate(largest_f), np.concatenate(largest_cluster))


def _resample_block(batch: _Batch, complete: Array, block: Block) -> tuple[Array, Array, Array]:
    """Each resampling's largest F; and the (resampling, voxel) and height of all that form clusters."""
    statistic, count = batch.statistic, len(batch.draws)
    weights = statistic.weights(block)
    full = fit_glm(statistic.basis, block.values, weights)
    # The nuisance is fitted with the people's own variances. Otherwise a small, noisy group would pass its
    # noise on to everyone's residuals, where flips cancel it, and the null distribution would be too narrow.
    reduced = fit_glm(statistic.nuisance, block.values, (weights.T / batch.excess).T)
    residuals = reduced.residuals * np.sqrt(batch.excess)[:, None]
    residuals = (residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)).astype(batch.dtype)

    maxima, hits, heights = np.zeros(count), [np.empty((2, 0), np.int32)], [np.empty(0, np.float32)]
    places, values = np.empty((2, count * _TILE), np.int32), np.empty(count * _TILE, np.float32)
    for voxels, projections in _project(batch, complete, weights, residuals, full.present, full.usable):
        dof = full.dof[voxels]
        scales, thresholds = (a.astype(batch.dtype) for a in (dof / statistic.tested, batch.thresholds[dof]))
        found = _scan(projections, statistic.tested, scales, thresholds, maxima, places, values)
        hits.append(np.array([places[0, :found], block.voxels.start + voxels[places[1, :found]]], np.int32))
        heights.append(values[:found].copy() if statistic.signed else np.abs(values[:found]))
    return maxima, np.hstack(hits), np.concatenate(heights)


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


@kernel
def _scan(
    projections: Array,
    tested: int,
    scales: Array,
    thresholds: Array,
    maxima: Array,
    hits: Array,
    heights: Array,
) -> int:
    """F from the projections of residuals of unit length. A height is F over its threshold, with t's sign."""
    count, rank, voxels = projections.shape
    left, effect, found = np.empty_like(scales), np.empty_like(scales), 0
    for n in range(count):
        left[:] = 1
        effect[:] = 0
        for k in range(rank):
            row = projections[n, k]
            for v in range(voxels):
                left[v] -= row[v] * row[v]
            for v in range(voxels if k >= rank - tested else 0):
                effect[v] += row[v] * row[v]
        for v in range(voxels):
            effect[v] = scales[v] * effect[v] / max(left[v], np.float32(1e-14))
        for v in range(voxels):
            if effect[v] > maxima[n]:
                maxima[n] = effect[v]
            if effect[v] > thresholds[v]:
                hits[0, found], hits[1, found] = n, v
                heights[found] = np.copysign(effect[v] / thresholds[v], projections[n, rank - 1, v])
                found += 1
    return found
