"""QUIQI (Lutti 2022, Corbin 2023): each person's variance as a polynomial in their motion indices.

The restricted likelihood is pooled over voxels, each with a scale of its own. The covariance is diagonal, so
its score is that of a gamma regression on each person's mean squared standardised residual, and one pass over
the data serves a whole regression.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from bids_hmri.arrays import Array
from bids_hmri.errors import BadDataError
from bids_hmri.stats.blocks import Block, Cohort
from bids_hmri.stats.glm import fit_glm, leverages

_LEAST_VARIANCE = 1e-3  # of the median, so that nobody can take all the weight


@dataclass(frozen=True)
class Pooled:
    """What one pass over the data tells about a set of variances."""

    variances: Array  # mean 1
    observed: Array  # each person's variance as the residuals show it, on the same scale
    information: Array  # the share of a degree of freedom that each person has left
    spatial_variance: Array  # of each person's weighted residuals, corrected for leverage
    likelihood: float  # restricted, per voxel
    voxels: int


def pool(cohort: Cohort, basis: Array, variances: Array) -> Pooled:
    """One pass over the cohort with (people,) `variances` and a (people, p) `basis`."""
    variances = variances / variances.mean()
    people, voxels = (
        np.sum(parts, axis=0)
        for parts in zip(*cohort.map(partial(_pool_block, basis, 1 / variances)), strict=True)
    )
    (standardised, first, second, counts), (likelihood, total) = people, voxels
    if not total:
        raise BadDataError(
            "No voxel varies between people. Check that the maps are not copies of one another."
        )
    free = np.maximum(1 - leverages(basis, 1 / variances), 1e-9)
    seen = np.maximum(counts, 1)
    spatial = (second / seen - (first / seen) ** 2) / free
    likelihood = -(likelihood + counts @ np.log(variances)) / (2 * total)
    return Pooled(
        variances,
        variances * standardised / (seen * free),
        free * counts / total,
        spatial,
        float(likelihood),
        int(total),
    )


def _pool_block(basis: Array, weights: Array, block: Block) -> tuple[Array, Array]:
    fit = fit_glm(basis, block.values, weights)
    usable, squares = fit.usable.astype(float), np.maximum(fit.squares, 1e-300)
    squared = fit.residuals**2
    people = [
        squared @ np.where(fit.usable, fit.dof / squares, 0),
        fit.residuals @ usable,
        squared @ usable,
        fit.present @ usable,
    ]
    return np.array(people), np.array(
        [usable @ (fit.log_determinant + fit.dof * np.log(squares)), usable.sum()]
    )


def polynomial(indices: Array, power: int, groups: Array | None = None) -> Array:
    """A constant and the powers of each index, for each group. No entry is negative for positive indices."""
    scaled = indices / np.maximum(np.abs(indices).mean(0), 1e-300)
    columns = np.column_stack([np.ones(len(indices)), *(scaled**p for p in range(1, power + 1))])
    if groups is not None:
        columns = np.hstack([columns * (groups == level)[:, None] for level in np.unique(groups)])
    return columns


def orthonormal(columns: Array) -> Array:
    """Orthonormal columns that span the (people, n) `columns`."""
    left, values, _ = np.linalg.svd(
        columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), full_matrices=False
    )
    return left[:, values > 1e-11 * values[0]]


def identified_power(indices: Array, power: int, rank: int, groups: Array | None = None) -> int:
    """The highest power, up to `power`, that leaves two people for each coefficient."""
    people = len(indices) - rank
    if groups is not None:
        people = min(people // len(np.unique(groups)), int(np.unique(groups, return_counts=True)[1].min()))
    return int(np.clip((people // 2 - 1) // max(indices.shape[1], 1), 0, power)) if indices.shape[1] else 0


def regress_variances(pooled: Pooled, columns: Array, positive: bool) -> Array:
    """Fisher scoring with the residuals held, shortened wherever a variance would come near zero."""
    columns = (
        columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300) if positive else orthonormal(columns)
    )
    observed, information = pooled.observed, pooled.information

    def misfit(variances: Array) -> float:
        if variances.min() <= _LEAST_VARIANCE * abs(np.median(variances)):
            return np.inf
        return float(information @ (np.log(variances) + observed / variances))

    current = np.full(len(observed), information @ observed / information.sum())
    for _ in range(300):
        root = np.sqrt(information) / current
        system = (columns * root[:, None], observed * root)
        step = (
            columns @ (optimize.nnls(*system, maxiter=10_000)[0] if positive else np.linalg.lstsq(*system)[0])
            - current
        )
        for _ in range(30):
            if misfit(current + step) <= misfit(current):
                break
            step /= 2
        else:
            break
        current = current + step
        if np.abs(step / current).max() < 1e-8:
            break
    return current / current.mean()


def fit_variances(cohort: Cohort, basis: Array, columns: Array, positive: bool, start: Pooled) -> Pooled:
    """Regress and rescale in turn: under equal weights, one outlier would set each voxel's scale."""
    best, pooled = None, start
    for _ in range(25):
        proposal = regress_variances(pooled, columns, positive)
        change = np.abs(proposal / pooled.variances - 1).max()
        if best is not None and change < 1e-4:
            break
        pooled = pool(cohort, basis, proposal)
        best = pooled if best is None or pooled.likelihood >= best.likelihood else best
    assert best is not None
    return best


def evidence(candidates: list[Pooled], sizes: list[int], baseline: Pooled) -> list[float]:
    """Gain in restricted log likelihood over equal variances, less Schwarz's penalty for each coefficient.

    Voxels are far from independent. Their effective number follows from how much the people's variances
    scatter around the richest candidate, which comes last.
    """
    richest = candidates[-1]
    scatter = (
        richest.information
        @ (richest.observed / richest.variances - 1) ** 2
        / max(richest.information.sum() - sizes[-1], 1)
    )
    effective = float(np.clip(2 / max(float(scatter), 1e-300), 1, richest.voxels))
    penalty = np.log(effective * len(richest.variances)) / 2
    return [
        effective * (c.likelihood - baseline.likelihood) - (size - 1) * penalty
        for c, size in zip(candidates, sizes, strict=True)
    ]
