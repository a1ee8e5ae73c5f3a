"""People are weighted in each voxel, and their own noise is measured from their maps, whatever its cause.

Voxel-wise weights follow V_iv = σ_v²·V_i + κ·s_iv, where s is the person's smoothed squared standard error.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.numerics.stats.chunks import Chunk, CohortValues, sample_voxels
from bids_hmri.numerics.stats.glm import fit_glm, leverages

_ROUNDS = 12  # of the search for a voxel's σ²
_VOXELS, _FEWEST_VOXELS = 4000, 30
_MOST_VALUES = 6_000_000  # so that memory does not grow with a cohort of thousands
_LEAST_VARIANCE = 0.1  # of the median
_OWN_NOISE_ROUNDS = 4


@dataclass(frozen=True)
class Weighting:
    variances: Array
    kappa: float = 0.0

    def weights(self, basis: Array, chunk: Chunk) -> Array:
        """Return (people,) weights for a (people, p) `basis`, or (people, voxels) with local variances."""
        if not self.kappa or chunk.local is None:
            return 1 / self.variances
        local = self.kappa * _filled(chunk.local)
        total = self.variances[:, None] * _scales(basis, chunk.values, self.variances, local)[0] + local
        return total.mean(0) / total


def _filled(local: Array) -> Array:
    """A person without a local error in a voxel gets the others' mean."""
    known = np.isfinite(local) & (local > 0)
    mean = np.where(known, local, 0).sum(0) / np.maximum(known.sum(0), 1)
    return np.where(known, local, mean).astype(float)


def _scales(basis: Array, values: Array, variances: Array, local: Array) -> tuple[Array, Array]:
    """Each voxel's σ² at the maximum of its restricted likelihood, and minus twice that log likelihood."""
    rows = (np.ascontiguousarray(array.T, float) for array in (basis, values, local))
    return _maximise_scales(*rows, variances.astype(float))


@kernel
def _maximise_scales(basis: Array, values: Array, local: Array, variances: Array) -> tuple[Array, Array]:
    """A multiplicative update, which keeps σ² positive. Each round is a weighted Gram-Schmidt fit."""
    rank, people = basis.shape
    scales, misfits = np.ones(len(values)), np.zeros(len(values))
    rows, roots, free = np.empty((rank + 1, people)), np.empty(people), np.empty(people)
    for v in range(len(values)):
        present, scale, floor, misfit = np.isfinite(values[v]), 1.0, 0.0, 0.0
        data = np.where(present, values[v], 0.0)
        for round_ in range(_ROUNDS + 1):
            share = 1.0 if round_ else 0.0  # the first round, without local variances, gives the start
            for i in range(people):
                roots[i], free[i] = present[i] / np.sqrt(scale * variances[i] + share * local[v, i]), 1.0
            misfit = 0.0
            for k in range(rank + 1):
                row, source = rows[k], basis[k] if k < rank else data
                for i in range(people):
                    row[i] = roots[i] * source[i]
                for j in range(k):
                    overlap = _inner(row, rows[j])
                    for i in range(people):
                        row[i] -= overlap * rows[j, i]
                norm = _inner(row, row)
                misfit += np.log(norm) if k < rank else norm
                for i in range(people if k < rank else 0):
                    row[i] /= np.sqrt(norm)
                    free[i] -= row[i] * row[i]
            observed = expected = 0.0
            for i in range(people):
                observed += variances[i] * roots[i] ** 2 * rows[rank, i] ** 2
                expected += variances[i] * roots[i] ** 2 * free[i]
            ratio = observed / expected
            if not 0 < ratio < np.inf or (round_ and abs(ratio - 1) < 1e-3) or round_ == _ROUNDS:
                break
            floor = floor or 1e-4 * ratio
            scale = max(scale * ratio, floor)
        scales[v], misfits[v] = scale, misfit - 2 * np.log(roots[present]).sum()
    return scales, misfits


@kernel
def _inner(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


def estimate_kappa(cohort: CohortValues, basis: Array, variances: Array) -> float:
    """Return the κ ≥ 0 that maximises the restricted likelihood of a sample of voxels.

    The `basis` is (people, p), and the `variances` V_i are (people,).
    """
    sample = sample_voxels(cohort, len(basis))
    assert sample.local is not None
    start = fit_glm(basis, sample.values, 1 / variances)
    values, local = sample.values[:, start.usable], _filled(sample.local[:, start.usable])
    if not local.any():
        return 0.0
    # The κ at which the local errors alone would explain a typical voxel's variance.
    whole = np.median((start.squares / np.maximum(start.dof, 1))[start.usable]) / np.median(local[local > 0])

    def misfit(kappa: float) -> float:
        return float(_scales(basis, values, variances, kappa * local)[1].sum())

    best = optimize.minimize_scalar(
        lambda x: misfit(whole * np.exp(x)), bounds=(-9, 1.5), options={"xatol": 0.05}
    )
    return float(whole * np.exp(best.x)) if best.fun < misfit(0.0) else 0.0


def own_variances(cohort: CohortValues, nuisance: Array, start: Array) -> Array:
    """Return the (people,) variances, with mean 1, of the residuals of a (people, p) `nuisance` basis.

    The tested regressor plays no part, so they favour no labelling. They come from the median difference
    between successive voxels, so that neither a person's offset nor a lesion counts as noise. Whoever has no
    residuals to measure keeps their variance in the (people,) `start`.
    """
    steps = np.diff(sample_voxels(cohort, len(start), min(_VOXELS, _MOST_VALUES // len(start))).values)
    variances = start
    for _ in range(_OWN_NOISE_ROUNDS):
        fit, free = fit_glm(nuisance, steps, 1 / variances), 1 - leverages(nuisance, 1 / variances)
        seen = fit.present & fit.usable
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            excess = np.nanmedian(np.where(seen, np.abs(fit.residuals), np.nan), axis=1) ** 2 / free
        known = (seen.sum(1) >= _FEWEST_VOXELS) & (free > 0.01) & (excess > 0)
        if not known.any():
            break
        variances = variances * np.where(known, excess / np.median(excess[known]), 1)
        variances = np.maximum(variances, _LEAST_VARIANCE * np.median(variances))
    return variances / variances.mean()
