"""The published error (Mohammadi 2022) and the standard error."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.physics.decay import DecayFit


def published_error(gradient: Array, fit: DecayFit) -> Array:
    """A parameter's error (voxels,) in its own unit: Mohammadi 2022, equations 4 and 5.

    Each contrast's root-mean-square residual is propagated as if it were the noise of its intercept.
    `gradient` is the parameter's derivative by each ln S0, as (contrasts, voxels).
    """
    return np.sqrt(np.sum((gradient * fit.rmse / fit.intercepts) ** 2, axis=0, where=gradient != 0))


def standard_error(gradient: Array, rate_gradient: Array | float, fit: DecayFit) -> tuple[Array, Array]:
    """A parameter's standard error in its own unit, and its Satterthwaite degrees of freedom; both (voxels,).

    `gradient` (contrasts, voxels) is by each ln S0 and `rate_gradient` by R2*, each with the others held.
    """
    by_rate = rate_gradient + (gradient * fit.mean_time).sum(0)
    direct = np.where(
        gradient != 0, gradient * (gradient * fit.mean_variance + 2 * by_rate * fit.covariance), 0
    )
    shares = direct + by_rate**2 * fit.rate_variance
    variance = shares.sum(0)
    dof = 1 / ((shares / variance) ** 2 / fit.dof).sum(0)
    return np.sqrt(variance), np.where(variance == 0, fit.dof.sum(0), dof)


def model_snr(value: Array, error: Array, floor: Array | float) -> Array:
    """`value` over `error`, in their shape, and 0 where the error is under `floor`.

    This is Mohammadi 2022, equation 6.
    """
    return np.divide(value, error, out=np.zeros_like(value), where=error >= floor)


def raw_snr(first: Array, second: Array) -> float:
    """The SNR of an image in a region, from two (voxels,) repeats of it: Mohammadi 2022, equation 1."""
    with np.errstate(divide="ignore"):
        return float(np.mean(first + second) / (np.sqrt(2) * np.std(first - second)))
