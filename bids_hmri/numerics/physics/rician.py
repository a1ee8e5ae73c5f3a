"""Magnitude images follow the Rician distribution, whose noise level is estimated here."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bids_hmri.core.arrays import Array

_KNOTS = np.linspace(0, 1, 4097)
_ARGUMENTS = 2 * _KNOTS[:-1] / (1 - _KNOTS[:-1])
_RATIOS = np.append(special.i1e(_ARGUMENTS) / special.i0e(_ARGUMENTS), [1.0, 1.0])


def bessel_ratio(x: Array) -> Array:
    """Look up I1(x)/I0(x) for `x` ≥ 0 of any shape: the Bessel functions would take most of a fit's time."""
    position = np.nan_to_num(x / (x + 2), nan=1.0) * (len(_KNOTS) - 1)
    index = position.astype(np.intp)
    table = _RATIOS.astype(x.dtype)
    lower = table[index]
    return lower + (table[index + 1] - lower) * (position - index).astype(x.dtype)


def variance_factor(mean_over_sigma: Array) -> Array:
    """The variance of a magnitude in units of sigma², given its expected value (Koay and Basser 2006)."""
    snr = np.linspace(0, 30, 601)
    quarter = snr**2 / 4
    laguerre = (1 + 2 * quarter) * special.i0e(quarter) + 2 * quarter * special.i1e(quarter)
    mean = np.sqrt(np.pi / 2) * laguerre
    return np.interp(mean_over_sigma, mean, 2 + snr**2 - mean**2, right=1.0)


def estimate_noise(fitted: Array, variance: Array, average: Callable[[Array], Array]) -> Array:
    """Return sigma in the unit of the (echoes, voxels) `fitted` magnitudes, from their (voxels,) `variance`.

    Magnitudes near the noise floor vary less than sigma², so the correction and sigma are found in turn.
    `average` pools that residual variance over the voxels that share a noise level, and gives sigma's shape.
    """
    sigma = np.sqrt(average(variance))
    for _ in range(6):
        with np.errstate(all="ignore"):
            sigma = np.sqrt(average(variance / variance_factor(fitted / sigma).mean(0)))
    return sigma
