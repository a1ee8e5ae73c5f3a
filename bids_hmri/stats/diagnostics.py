"""Heteroscedasticity of the residuals, over the whole mask and voxel by voxel (Corbin 2023)."""

from dataclasses import dataclass

import numpy as np
import scipy

from bids_hmri.arrays import Array
from bids_hmri.compiled import kernel
from bids_hmri.stats.noise_model import identified_power, orthonormal, polynomial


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


def variance_trend(spatial_variance: Array, indices: Array) -> Trend:
    """The global heteroscedasticity of Corbin 2023, from (people,) variances and (people, indices)."""
    basis = orthonormal(polynomial(indices, identified_power(indices, 3, 0)))
    (people, size), fitted = basis.shape, basis @ (basis.T @ spatial_variance)
    if size == 1 or not spatial_variance.var():
        return Trend(0.0, 0.0, 1.0, fitted)
    r_squared = float(1 - np.var(spatial_variance - fitted) / spatial_variance.var())
    p = float(scipy.stats.beta.sf(r_squared, (size - 1) / 2, (people - size) / 2))
    return Trend(r_squared, (size - 1) / (people - 1), p, fitted)


def arch_lag(people: int, wanted: int) -> int:
    """The `wanted` lag, lowered until there are five people for each of its steps."""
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
