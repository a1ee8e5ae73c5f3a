"""One map in one tissue gets its weights, their diagnostics (Corbin 2023), and its moments across people."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.numerics.stats import noise_model
from bids_hmri.numerics.stats.chunks import Chunk, CohortValues
from bids_hmri.numerics.stats.designs.design import Design
from bids_hmri.numerics.stats.glm import false_discovery, fit_glm, leverages
from bids_hmri.numerics.stats.weighting import Weighting, estimate_kappa


@dataclass(frozen=True)
class NoiseOptions:
    method: str = "quiqi"  # or voxelwise, or none
    max_power: int | None = 4  # None chooses by evidence
    positive: bool = False
    groups: Array | None = None
    folds: Array | None = None  # if people have few values, each gets their weight from the other folds


@dataclass(frozen=True)
class CohortNoise:
    weighting: Weighting
    power: int = 0
    candidates: list[dict[str, Any]] = field(default_factory=list)
    positive: bool = False  # whether the coefficients were kept from being negative


@dataclass(frozen=True)
class Trend:
    """A cubic in the motion indices, fitted to the people's spatial variances; of lower degree for few."""

    r_squared: float
    by_chance: float  # the R² expected of homoscedastic residuals
    p: float
    fitted: Array

    @property
    def homoscedastic(self) -> bool:
        return self.r_squared <= 0.05 or self.p > 0.01


@dataclass(frozen=True)
class Residuals:
    """Diagnostics of one weighting."""

    spatial_variance: Array
    summary: dict[str, float]
    arch_p: Array  # adjusted for the false discovery rate


def folds_of(people: Array) -> Array:
    """Give each row one of ten numbers, which the rows with the same of the (rows,) `people` share."""
    return np.unique(people, return_inverse=True)[1] % 10


def fit_noise(cohort: CohortValues, design: Design, indices: Array, options: NoiseOptions) -> CohortNoise:
    """Fit each person's variance to the (people, n) motion `indices`: Corbin 2023, equation 1."""
    basis, ones = design.basis, np.ones(len(indices))
    if options.method == "none" and options.groups is None:
        return CohortNoise(Weighting(ones))
    wanted = 0 if options.method == "none" else 5 if options.max_power is None else options.max_power
    power = highest = noise_model.identified_power(indices, wanted, basis.shape[1], options.groups)
    few = options.folds is not None
    families = [
        noise_model.choose_family(indices, p, basis.shape[1], options.positive, options.groups, few)
        for p in range(highest + 1)
    ]
    levelled = noise_model.without_offsets(cohort, basis)
    equal = noise_model.pool(levelled, basis, ones)
    best = noise_model.fit_variances(levelled, basis, families[-1], equal)

    # The richest model's residuals serve the simpler ones, which then need one pass each.
    simpler = [noise_model.regress_variances(best, family) for family in families[:-1]]
    rivals = [noise_model.pool(levelled, basis, variances) for variances in simpler] + [best]
    evidence = noise_model.evidence(rivals, [family.columns.shape[1] for family in families], equal)
    trends = [variance_trend(rival.spatial_variance, indices) for rival in rivals]
    if options.max_power is None:
        even = [p for p, trend in enumerate(trends) if trend.homoscedastic]
        flattest = int(np.argmin([trend.r_squared for trend in trends]))
        power = max(even, key=lambda p: evidence[p], default=flattest)
        best = noise_model.fit_variances(levelled, basis, families[power], rivals[power])
    variances = best.variances
    if options.folds is not None:
        variances = noise_model.held_out_variances(best, families[power], options.folds)
    kappa = estimate_kappa(cohort, basis, variances) if options.method == "voxelwise" else 0.0
    candidates = [
        {
            "MaxPower": p,
            "Evidence": evidence[p],
            "GlobalR2": trend.r_squared,
            "Homoscedastic": trend.homoscedastic,
        }
        for p, trend in enumerate(trends)
    ]
    return CohortNoise(Weighting(variances, kappa), power, candidates, families[power].positive)


def diagnose(
    cohort: CohortValues,
    design: Design,
    indices: Array,
    weighting: Weighting,
    lag: int,
    order: Array | None = None,
) -> tuple[Residuals, Array]:
    """Measure how the residuals' variance follows the (people, n) `indices`, overall and in each voxel.

    Also return the (people,) `order` for the ARCH test: by their fitted variance, unless it is given.
    """
    basis, lag = design.basis, arch_lag(len(indices), lag)
    first, second, counts = sum(cohort.map(partial(_moments, basis, weighting)), np.zeros((3, len(basis))))
    counts = np.maximum(counts, 1)
    free = 1 - leverages(basis, 1 / weighting.variances)
    spatial = noise_model.spatial_variance(first / counts, second / counts, free)
    trend = variance_trend(spatial, indices)
    order = np.argsort(trend.fitted, kind="stable") if order is None else order
    adjusted = false_discovery(np.concatenate(list(cohort.map(partial(_arch, basis, weighting, order, lag)))))
    fraction = np.sum(adjusted < 0.05) / max(np.isfinite(adjusted).sum(), 1)
    summary = {
        "GlobalR2": trend.r_squared,
        "GlobalR2ByChance": trend.by_chance,
        "GlobalP": trend.p,
        "ARCHFraction": fraction,
        "ARCHLag": lag,
    }
    return Residuals(spatial, summary, adjusted), order


def _moments(basis: Array, weighting: Weighting, chunk: Chunk) -> Array:
    fit = fit_glm(basis, chunk.values, weighting.weights(basis, chunk))
    return np.array([fit.residuals, fit.residuals**2, fit.present]) @ fit.usable.astype(float)


def _arch(basis: Array, weighting: Weighting, order: Array, lag: int, chunk: Chunk) -> Array:
    fit = fit_glm(basis, chunk.values, weighting.weights(basis, chunk))
    return np.where(fit.usable, arch_test(fit.residuals[order], fit.present[order], lag), np.nan)


def variance_trend(spatial_variance: Array, indices: Array) -> Trend:
    """The global heteroscedasticity of Corbin 2023, from (people,) variances and (people, indices)."""
    cubic = noise_model.polynomial(indices, noise_model.identified_power(indices, 3, 0))
    basis = noise_model.orthonormal(cubic)
    (people, size), fitted = basis.shape, basis @ (basis.T @ spatial_variance)
    if size == 1 or not spatial_variance.var():
        return Trend(0.0, 0.0, 1.0, fitted)
    r_squared = float(1 - np.var(spatial_variance - fitted) / spatial_variance.var())
    p = float(scipy.stats.beta.sf(r_squared, (size - 1) / 2, (people - size) / 2))
    return Trend(r_squared, (size - 1) / (people - 1), p, fitted)


def arch_lag(people: int, wanted: int) -> int:
    """Lower the `wanted` lag until there are five people for each of its steps."""
    return max(1, min(wanted, people // 5))


def arch_test(residuals: Array, present: Array, lag: int) -> Array:
    """Engle's p-value in each voxel, for (people, voxels) residuals in the order to be tested."""
    statistics = _arch_statistics(np.ascontiguousarray(residuals.T), np.ascontiguousarray(present.T), lag)
    return np.maximum(scipy.stats.chi2.sf(statistics, lag), 1e-300)  # its logarithm is written


@kernel
def _arch_statistics(residuals: Array, present: Array, lag: int) -> Array:
    """Observations times R², of the squares regressed on their `lag` predecessors."""
    out, x = np.full(len(residuals), np.nan), np.empty(residuals.shape[1])
    gram, sums = np.empty((lag + 1, lag + 1)), np.empty(lag + 1)
    for voxel in range(len(residuals)):
        n = 0
        for person in range(residuals.shape[1]):
            x[n] = residuals[voxel, person] ** 2
            n += present[voxel, person]
        count = n - lag
        if count <= lag + 1:
            continue
        # Entry i is the window that starts at i; the last is the response.
        # Each product follows from the one before.
        for i in range(lag + 1):
            first, other, product = x[:count], x[i : i + count], 0.0
            for t in range(count):
                product += first[t] * other[t]
            gram[i, 0] = product
            sums[i] = sums[i - 1] - x[i - 1] + x[i - 1 + count] if i else first.sum()
            for j in range(1, i + 1):
                gram[i, j] = gram[i - 1, j - 1] - x[i - 1] * x[j - 1] + x[i - 1 + count] * x[j - 1 + count]
        total = gram[lag, lag] - sums[lag] ** 2 / count
        for i in range(lag + 1):  # Cholesky: the last pivot is the residual sum of squares
            for j in range(i + 1):
                value = gram[i, j] - sums[i] * sums[j] / count
                for k in range(j):
                    value -= gram[i, k] * gram[j, k]
                gram[i, j] = value / gram[j, j] if j < i else np.sqrt(value)
        out[voxel] = count * (1 - gram[lag, lag] ** 2 / total)
    return out


def presence(cohort: CohortValues) -> tuple[Array, Array]:
    """Return the (voxels,) counts of people, and the (people,) shares of the voxels that have any."""
    by_voxel, by_person = zip(*cohort.map(_presence), strict=True)
    counts = np.concatenate(by_voxel)
    return counts, np.sum(by_person, axis=0) / max(np.count_nonzero(counts), 1)


def _presence(chunk: Chunk) -> tuple[Array, Array]:
    present = np.isfinite(chunk.values)
    return present.sum(0), present.sum(1)


class Moments:
    """Welford's running mean and variance; 0 and NaN count as no value."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self.mean, self._squares = np.zeros(shape, np.int32), np.zeros(shape), np.zeros(shape)

    def add(self, values: Array) -> None:
        """Take in one person's `values`, which have the shape of the moments."""
        known = np.isfinite(values) & (values != 0)
        self.count += known
        gap = values[known] - self.mean[known]
        self.mean[known] += gap / self.count[known]
        self._squares[known] += gap * (values[known] - self.mean[known])

    @property
    def sd(self) -> Array:
        return np.sqrt(self._squares / np.maximum(self.count - 1, 1))

    @property
    def sem(self) -> Array:
        return self.sd / np.sqrt(np.maximum(self.count, 1))


def outlier_scores(values: Array, least_spread: float) -> Array:
    """Score (n,) `values` by robust deviations from the median, of at least `least_spread` times that."""
    median = np.nanmedian(values)
    deviation = 1.4826 * np.nanmedian(np.abs(values - median))
    return (values - median) / max(deviation, least_spread * abs(median), 1e-30)
