"""QUIQI (Lutti 2022, Corbin 2023) models each person's variance as a polynomial in their motion indices.

The restricted likelihood is pooled over voxels, each with a scale of its own. The covariance is diagonal, so
its score is that of a gamma regression on each person's mean squared standardised residual, and one pass over
the data serves a whole regression. A `basis` is (people, p), motion `indices` are (people, n), and `groups`,
`folds` and variances are (people,).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError
from bids_hmri.numerics.stats.chunks import Chunk, CohortValues, Derived
from bids_hmri.numerics.stats.glm import column_norms, fit_glm, leverages

MOST_WEIGHT = 5.0  # over the median of a person's group
PEOPLE_PER_FREE_COEFFICIENT = 5
_MOST_GAIN = 2.0  # of a person's weight, when they are held out
_NEAR_ZERO = 1e-3  # of the median variance
_UNINFORMED = 1e-3  # of a degree of freedom
_FEWEST_FOR_OFFSETS = 30  # voxels


@dataclass(frozen=True)
class Pooled:
    """What one pass over the data tells about a set of variances."""

    variances: Array  # mean 1
    observed: Array  # each person's variance as the residuals show it, on the same scale
    information: Array  # the share of a degree of freedom that each person has left
    spatial_variance: Array  # of each person's weighted residuals, corrected for leverage
    likelihood: float  # restricted, per voxel
    voxels: int


@dataclass(frozen=True)
class Family:
    """The variances that a noise model can give: sums of (people, n) `columns`."""

    columns: Array
    positive: bool  # whether no coefficient may be negative
    groups: Array | None = None


def polynomial(indices: Array, power: int, groups: Array | None = None) -> Array:
    """Return a constant and the powers of the `indices` for each of the `groups`; positive if those are."""
    scaled = indices / np.maximum(np.abs(indices).mean(0), 1e-300)
    columns = np.column_stack([np.ones(len(indices)), *(scaled**p for p in range(1, power + 1))])
    if groups is not None:
        columns = np.hstack([columns * (groups == level)[:, None] for level in np.unique(groups)])
    return columns


def orthonormal(columns: Array) -> Array:
    """Return orthonormal columns that span the (people, n) `columns`."""
    left, values, _ = np.linalg.svd(columns / column_norms(columns), full_matrices=False)
    return left[:, values > 1e-11 * values[0]]


def identified_power(indices: Array, power: int, rank: int, groups: Array | None = None) -> int:
    """Lower `power` until each coefficient of the `indices` has two people, in each of the `groups`."""
    people = _people_per_polynomial(len(indices), rank, groups)
    return int(np.clip((people // 2 - 1) // max(indices.shape[1], 1), 0, power)) if indices.shape[1] else 0


def choose_family(
    indices: Array, power: int, rank: int, positive: bool, groups: Array | None, few: bool = False
) -> Family:
    """Return the polynomials in the `indices` that the `groups` may have as their variances.

    With `few` values, or few people for each coefficient, the variance may only rise with motion.
    """
    coefficients = 1 + power * indices.shape[1]
    few |= _people_per_polynomial(len(indices), rank, groups) < PEOPLE_PER_FREE_COEFFICIENT * coefficients
    if few and power and not positive:
        return Family(polynomial(indices - indices.min(0), power, groups), True, groups)
    return Family(polynomial(indices, power, groups), positive, groups)


def _people_per_polynomial(people: int, rank: int, groups: Array | None) -> int:
    if groups is None:
        return people - rank
    sizes = np.unique(groups, return_counts=True)[1]
    return min((people - rank) // len(sizes), int(sizes.min()))


def without_offsets(cohort: CohortValues, basis: Array) -> CohortValues:
    """Subtract each person's mean residual from the `basis`, taken over the mask.

    An offset is one draw for each person, however many voxels repeat it. A polynomial would fit those few
    numbers, and give most weight to the people who happen to agree with the design.
    """
    sums, totals, counts = sum(cohort.map(partial(_offset_sums, basis)), np.zeros((3, len(basis))))
    if counts.max() < _FEWEST_FOR_OFFSETS:
        return cohort
    return Derived(cohort, partial(_less_offsets, sums / np.maximum(totals, 1e-300)), cohort.size)


def _offset_sums(basis: Array, chunk: Chunk) -> Array:
    fit = fit_glm(basis, chunk.values, np.ones(len(basis)))
    precision = np.where(fit.usable, fit.dof / np.maximum(fit.squares, 1e-300), 0)
    return np.array([fit.residuals @ precision, fit.present @ precision, (fit.present & fit.usable).sum(1)])


def _less_offsets(offsets: Array, chunk: Chunk) -> Chunk:
    return replace(chunk, values=chunk.values - offsets[:, None])


def pool(cohort: CohortValues, basis: Array, variances: Array) -> Pooled:
    """Make one pass over the cohort with (people,) `variances` and a (people, p) `basis`."""
    variances = variances / variances.mean()
    by_person, overall = zip(*cohort.map(partial(_pool_chunk, basis, 1 / variances)), strict=True)
    standardised, first, second, counts = np.sum(by_person, axis=0)
    misfit, total = np.sum(overall, axis=0)
    if not total:
        raise BadDataError(
            "No voxel varies between people. Check that the maps are not copies of one another."
        )
    free = np.maximum(1 - leverages(basis, 1 / variances), 1e-9)
    seen = np.maximum(counts, 1)
    observed = variances * standardised / (seen * free)
    spatial = spatial_variance(first / seen, second / seen, free)
    likelihood = -(misfit + counts @ np.log(variances)) / (2 * total)
    return Pooled(variances, observed, free * counts / total, spatial, float(likelihood), int(total))


def _pool_chunk(basis: Array, weights: Array, chunk: Chunk) -> tuple[Array, Array]:
    fit = fit_glm(basis, chunk.values, weights)
    usable, squares = fit.usable.astype(float), np.maximum(fit.squares, 1e-300)
    squared = fit.residuals**2
    standardised = squared @ np.where(fit.usable, fit.dof / squares, 0)
    by_person = [standardised, fit.residuals @ usable, squared @ usable, fit.present @ usable]
    misfit = usable @ (fit.log_determinant + fit.dof * np.log(squares))
    return np.array(by_person), np.array([misfit, usable.sum()])


def spatial_variance(means: Array, mean_squares: Array, free: Array) -> Array:
    """Return the variance of each person's residuals, over their `free` share of a degree of freedom.

    That and the residuals' `means` and `mean_squares` are (people,). A person who is alone in a level has no
    residuals, and gets the others' mean, which adds no trend.
    """
    informed = free > _UNINFORMED
    variances = (mean_squares - means**2) / np.where(informed, free, 1)
    return np.where(informed, variances, variances[informed].mean())


def fit_variances(cohort: CohortValues, basis: Array, family: Family, start: Pooled) -> Pooled:
    """Regress and pool with the `basis` in turn: under equal weights, one outlier would set each scale."""
    best, pooled = None, start
    for _ in range(25):
        proposal = regress_variances(pooled, family)
        change = np.abs(proposal / pooled.variances - 1).max()
        if best is not None and change < 1e-4:
            break
        pooled = pool(cohort, basis, proposal)
        best = pooled if best is None or pooled.likelihood >= best.likelihood else best
    assert best is not None
    return best


def regress_variances(pooled: Pooled, family: Family) -> Array:
    """Return the (people,) variances of the `family`, with mean 1, that best fit the `pooled` residuals."""
    return _bounded(_score(pooled, family), pooled.information > _UNINFORMED, family.groups)


def held_out_variances(pooled: Pooled, family: Family, folds: Array) -> Array:
    """Return each person's variance from a fit to those in the other `folds`.

    With few values for each person, the weights would otherwise favour whoever happens to agree with the
    design. A person who moved more than anyone else can show only by their own values what that did, so the
    fit to everyone sets a limit.
    """
    variances = _score(pooled, family) / _MOST_GAIN
    for fold in np.unique(folds):
        members = folds == fold
        others = _score(replace(pooled, information=pooled.information * ~members), family)
        variances[members] = np.maximum(variances, others)[members]
    return _bounded(variances, pooled.information > _UNINFORMED, family.groups)


def _score(pooled: Pooled, family: Family) -> Array:
    """Fisher scoring with the residuals held, shortened wherever a variance would come near zero."""
    columns, positive = family.columns, family.positive
    columns = columns / column_norms(columns) if positive else orthonormal(columns)
    informed = pooled.information > _UNINFORMED
    observed, information = pooled.observed[informed], pooled.information[informed]
    near_zero = _NEAR_ZERO * np.median(observed)

    def misfit(variances: Array) -> float:
        variances = variances[informed]
        if variances.min() <= near_zero:
            return np.inf
        return float(information @ (np.log(variances) + observed / variances))

    current = np.full(len(informed), information @ observed / information.sum())
    for _ in range(300):
        root = np.sqrt(information) / current[informed]
        system = (columns[informed] * root[:, None], observed * root)
        coefficients = optimize.nnls(*system, maxiter=10_000)[0] if positive else np.linalg.lstsq(*system)[0]
        step = columns @ coefficients - current
        for _ in range(30):
            if misfit(current + step) <= misfit(current):
                break
            step /= 2
        else:
            break
        current = current + step
        if np.abs(step[informed] / current[informed]).max() < 1e-8:
            break
    return current


def _bounded(variances: Array, informed: Array, groups: Array | None) -> Array:
    """No weight runs away, and a person who has no residuals to fit gets at most the median weight."""
    groups = np.zeros(len(variances)) if groups is None else groups
    least = np.empty(len(variances))
    for level in np.unique(groups):
        members = groups == level
        least[members] = np.median(variances[members & informed if informed[members].any() else informed])
    variances = np.maximum(variances, least / np.where(informed, MOST_WEIGHT, 1))
    return variances / variances.mean()


def evidence(candidates: list[Pooled], sizes: list[int], baseline: Pooled) -> list[float]:
    """Return the gains in restricted log likelihood over equal variances, less Schwarz's penalty for `sizes`.

    Voxels are far from independent. Their effective number follows from how much the people's variances
    scatter around the richest candidate, which comes last.
    """
    richest = candidates[-1]
    misses = richest.observed / richest.variances - 1
    scatter = richest.information @ misses**2 / max(richest.information.sum() - sizes[-1], 1)
    effective = float(np.clip(2 / max(float(scatter), 1e-300), 1, richest.voxels))
    penalty = np.log(effective * len(richest.variances)) / 2
    return [
        effective * (c.likelihood - baseline.likelihood) - (size - 1) * penalty
        for c, size in zip(candidates, sizes, strict=True)
    ]
