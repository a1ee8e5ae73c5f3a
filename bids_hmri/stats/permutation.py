"""Null distributions of the largest statistic and the largest cluster (Freedman and Lane 1983).

The whitened residuals of the reduced model are permuted. Where a contrast tests the mean, which no
permutation would move, their signs are flipped too.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, stats

from bids_hmri.arrays import Array
from bids_hmri.compiled import kernel
from bids_hmri.stats.blocks import Block, Cohort
from bids_hmri.stats.clusters import Neighbourhood
from bids_hmri.stats.glm import fit_glm
from bids_hmri.stats.voxelwise import Weighting
from bids_hmri.threads import blocks

_TILE = 512  # voxels whose products stay in the cache


@dataclass(frozen=True)
class Null:
    largest_f: Array  # t², for a t test
    largest_cluster: Array


@dataclass(frozen=True)
class _Batch:
    basis: Array  # the nuisance columns first, the tested ones last
    tested: int
    signed: bool
    weighting: Weighting
    orders: Array  # (permutations, people): whose residual each person gets
    flips: Array
    thresholds: Array  # of F, by degrees of freedom


def family_wise_p(observed: Array, null: Array) -> Array:
    """The observed labelling counts as one of the permutations."""
    return (1 + len(null) - np.searchsorted(np.sort(null), observed * (1 - 1e-5))) / (1 + len(null))


def null_distribution(
    cohort: Cohort,
    basis: Array,
    rows: Array,
    test: str,
    weighting: Weighting,
    neighbourhood: Neighbourhood,
    count: int,
    cluster_p: float,
    seed: int,
) -> Null:
    """The largest F and the largest cluster in each of `count` resamplings.

    `rows` are the contrast's, for the coefficients of the (people, p) `basis`.
    """
    people, rank = basis.shape
    nuisance = basis @ linalg.null_space(rows)
    ordered = np.hstack([nuisance, basis @ linalg.orth(rows.T)])
    tests_mean = np.sum(nuisance.sum(0) ** 2) < people * (1 - 1e-8)
    thresholds = np.append(np.inf, stats.f.isf(cluster_p, len(rows), np.arange(1, people + 1)))
    rng, largest_f, largest_cluster = np.random.default_rng(seed), [], []
    for part in blocks(count, int(np.clip(2e7 // (people * rank), 50, 1250))):
        size = part.stop - part.start
        orders = rng.permuted(np.tile(np.arange(people, dtype=np.uint32), (size, 1)), axis=1)
        flips = (
            rng.choice(np.array([-1, 1], np.float32), orders.shape)
            if tests_mean
            else np.ones(orders.shape, np.float32)
        )
        batch = _Batch(ordered, len(rows), test == "t", weighting, orders, flips, thresholds)
        maxima, hits = np.zeros(size), []
        for block_maxima, block_hits in cohort.map(partial(_permute_block, batch, _shuffled_basis(batch))):
            maxima = np.maximum(maxima, block_maxima)
            hits.append(block_hits)
        images, voxels, signs = np.hstack(hits)
        largest_f.append(maxima)
        largest_cluster.append(neighbourhood.largest(images, voxels, signs, size))
    return Null(np.concatenate(largest_f), np.concatenate(largest_cluster))


def _orthonormalised(columns: Array) -> Array:
    """QR leaves each column's sign open, and clusters need neighbouring voxels to agree on it."""
    q, r = np.linalg.qr(columns)
    return (q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]).astype(np.float32)


def _shuffled_basis(batch: _Batch) -> Array:
    """Permuting the whitened design backwards turns all permutations into one matrix product."""
    whitened = _orthonormalised(batch.basis / np.sqrt(batch.weighting.variances)[:, None])
    shuffled = np.empty((len(batch.orders), *whitened.T.shape), np.float32)
    for n, (order, flips) in enumerate(zip(batch.orders, batch.flips, strict=True)):
        shuffled[n][:, order] = whitened.T * flips
    return shuffled


def _permute_block(batch: _Batch, shuffled: Array, block: Block) -> tuple[Array, Array]:
    """Each permutation's largest F, and (permutation, voxel, sign) of all that pass the cluster threshold."""
    count, rank, people = shuffled.shape
    weights = batch.weighting.weights(batch.basis, block)
    reduced, full = (
        fit_glm(batch.basis[:, : rank - batch.tested], block.values, weights),
        fit_glm(batch.basis, block.values, weights),
    )
    residuals = (reduced.residuals / np.sqrt(np.maximum(reduced.squares, 1e-300))).astype(np.float32)
    shared = np.asarray(reduced.present.all(0) & (weights.ndim == 1))
    maxima, hits = np.zeros(count), [np.empty((3, 0), np.int32)]
    buffer = np.empty((3, count * _TILE), np.int32)
    for group in (np.flatnonzero(full.usable & shared), np.flatnonzero(full.usable & ~shared)):
        for voxels in (group[tile] for tile in blocks(len(group), _TILE)):
            if shared[voxels[0]]:
                projections = (shuffled.reshape(-1, people) @ residuals[:, voxels]).reshape(count, rank, -1)
            else:
                present = reduced.present[:, voxels].T
                roots = np.sqrt(weights if weights.ndim == 1 else weights[:, voxels].T) * present
                bases = _orthonormalised(roots[..., None] * batch.basis).transpose(0, 2, 1)
                projections = _project(
                    *map(np.ascontiguousarray, (bases, residuals[:, voxels].T, present)),
                    batch.orders,
                    batch.flips,
                )
            dof = full.dof[voxels]
            found = _scan(
                projections,
                batch.tested,
                (dof / batch.tested).astype(np.float32),
                batch.thresholds[dof].astype(np.float32),
                maxima,
                buffer,
            )
            images, places, signs = buffer[:, :found]
            hits.append(
                np.array(
                    [images, block.voxels.start + voxels[places], signs if batch.signed else np.abs(signs)],
                    np.int32,
                )
            )
    return maxima, np.hstack(hits)


@kernel
def _project(bases: Array, residuals: Array, present: Array, orders: Array, flips: Array) -> Array:
    """For voxels with a whitened design of their own.

    Following a permutation past the people who are missing permutes the others uniformly among themselves.
    """
    voxels, rank, people = bases.shape
    out, moved = np.empty((len(orders), rank, voxels), np.float32), np.empty(people, np.float32)
    for v in range(voxels):
        voxel_residuals, here, complete = residuals[v], present[v], present[v].all()
        for n in range(len(orders)):
            order, flip = orders[n], flips[n]
            if complete:
                for i in range(people):
                    moved[i] = voxel_residuals[order[i]] * flip[i]
            else:
                for i in range(people):
                    source = order[i]
                    while here[i] and not here[source]:
                        source = order[source]
                    moved[i] = voxel_residuals[source] * flip[i]
            for k in range(rank):
                column, total = bases[v, k], np.float32(0)
                for i in range(people):
                    total += column[i] * moved[i]
                out[n, k, v] = total
    return out


@kernel
def _scan(
    projections: Array, tested: int, scales: Array, thresholds: Array, maxima: Array, hits: Array
) -> int:
    """F from the projections of residuals of unit length."""
    count, rank, voxels = projections.shape
    explained, effect, found = np.empty(voxels, np.float32), np.empty(voxels, np.float32), 0
    for n in range(count):
        explained[:] = 0
        effect[:] = 0
        for k in range(rank):
            row, target = projections[n, k], effect if k >= rank - tested else explained
            for v in range(voxels):
                target[v] += row[v] * row[v]
        for v in range(voxels):
            effect[v] = (
                scales[v] * effect[v] / max(np.float32(1) - explained[v] - effect[v], np.float32(1e-7))
            )
        for v in range(voxels):
            if effect[v] > maxima[n]:
                maxima[n] = effect[v]
            if effect[v] > thresholds[v]:
                hits[0, found], hits[1, found], hits[2, found] = (
                    n,
                    v,
                    1 if projections[n, rank - 1, v] > 0 else -1,
                )
                found += 1
    return found
