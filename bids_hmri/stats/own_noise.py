"""Each person's noise as their own map shows it, whatever its cause."""

import warnings

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.blocks import Cohort, sample_voxels
from bids_hmri.stats.glm import fit_glm, leverages

_VOXELS, _FEWEST_VOXELS = 4000, 30
_MOST_VALUES = 6_000_000  # so that memory does not grow with a cohort of thousands
_LEAST_VARIANCE = 0.1  # of the median
_ROUNDS = 4


def own_variances(cohort: Cohort, nuisance: Array, start: Array) -> Array:
    """The (people,) variances, with mean 1, of the residuals of a (people, p) `nuisance` basis.

    The tested regressor plays no part, so they favour no labelling. They come from the median difference
    between successive voxels, so that neither a person's offset nor a lesion counts as noise. Whoever has no
    residuals to measure keeps the variance of `start`.
    """
    steps = np.diff(sample_voxels(cohort, len(start), min(_VOXELS, _MOST_VALUES // len(start))).values)
    variances = start
    for _ in range(_ROUNDS):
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
