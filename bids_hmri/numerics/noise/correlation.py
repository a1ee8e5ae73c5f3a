"""Neighbouring echoes share noise, so a train holds less information than its residuals suggest.

The model is a correlation of ρ to the power of the distance between two echoes. It is fitted by the
restricted likelihood, with each voxel's own variance left free.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.noise.pools import Pools
from bids_hmri.numerics.noise.trains import Train
from bids_hmri.numerics.physics.decay import DecayFit

FEWEST_ECHOES = 4  # three leave one residual, which has no neighbour
_STEP = 0.1
_TRIED = np.arange(-1, 9) * _STEP
_LEAST_CORRELATION = 0.02  # it moves a standard error by 2%
_LEAST_EVIDENCE = 8.0  # in the log likelihood
_PRIOR = 1.0  # samples in each cell that stand for the whole head, and steady a pool at its rim


def measure_correlation(
    signal: Array, fitted: Array, trusted: Array, train: Train, pools: Pools
) -> Array | None:
    """Return ρ as (voxels,); None if the echoes' noise is independent.

    `signal` and `fitted` are the (echoes, samples) of the `pools`. Only the `trusted` (samples,) count.
    """
    with np.errstate(all="ignore"):
        known = trusted & ((signal > 0) & (signal < np.inf) & (fitted > 0) & (fitted < np.inf)).all(0)
        if not known.any():
            return None
        scale = float(np.median(fitted[0, known]))
        basis = np.linalg.svd([train.decay, train.decay * train.offsets])[2][2:]
        residuals = basis @ np.where(known, (signal - fitted) / scale, 0)
        level = np.where(known, fitted.mean(0) / scale, 0).astype(float)
    # What the voxels of a cell have in common is a misfit of the model, and no noise.
    power = np.maximum(pools.in_cells(level**2), 1e-30)
    residuals -= level * np.array([pools.in_cells(level * row) / power for row in residuals])[:, pools.cells]
    known &= (pools.in_cells(known)[pools.cells] > 1) & residuals.any(0)
    if not known.any():
        return None
    likelihoods = np.zeros((len(_TRIED), len(known)))
    for row, rho in zip(likelihoods, _TRIED, strict=True):
        factor = np.linalg.cholesky(basis @ _matrix(rho, len(signal)) @ basis.T)
        white = np.linalg.inv(factor) @ residuals[:, known]
        row[known] = -np.log(np.diag(factor)).sum() - len(basis) / 2 * np.log((white**2).sum(0))
    total = likelihoods.sum(1)
    if _peak(total[:, None])[0] < _LEAST_CORRELATION:
        return None
    local = np.array([pools.around(row) for row in likelihoods])
    rho = _peak(local + _PRIOR * total[:, None] / known.sum())
    slope, bend = (total[2] - total[0]) / 2, total[2] - 2 * total[1] + total[0]
    evidence = max(total[1:].max() - total[1], slope**2 / (-2 * bend) if slope < -bend else 0)
    return pools.everywhere(rho) if evidence > _LEAST_EVIDENCE else None


def allowing_for(correlations: Sequence[Array | None], fit: DecayFit, trains: Sequence[Train]) -> DecayFit:
    """Return the `fit` with the variances that each contrast's (voxels,) `correlations` give it."""
    if all(rho is None for rho in correlations):
        return fit
    parts = [np.array(part) for part in (fit.mean_variance, fit.rate_variance, fit.dof)]
    levers = np.array([train.lever for train in trains]) ** 2
    steps = np.linspace(0, _TRIED[-1], 161)
    for c, (rho, train) in enumerate(zip(correlations, trains, strict=True)):
        if rho is not None and len(train.times) > 1:
            factors = np.array(
                [_factors(step, train, levers[c] / levers.sum()) for step in steps], np.float32
            )
            nearest = np.rint(rho / steps[1]).astype(np.uint8)
            for part, table in zip(parts, factors.T, strict=True):
                part[c] *= table[nearest]
    return replace(fit, mean_variance=parts[0], rate_variance=parts[1], dof=parts[2])


def _matrix(rho: float, count: int) -> Array:
    return rho ** np.abs(np.arange(count)[:, None] - np.arange(count))


def _peak(likelihoods: Array) -> Array:
    """The ρ, from 0 upwards, at which a parabola through the best of (tried, n) `likelihoods` peaks."""
    best = likelihoods.argmax(0).clip(1, len(_TRIED) - 2)
    before, at, after = (np.take_along_axis(likelihoods, best[None] + n, 0)[0] for n in (-1, 0, 1))
    shift = (after - before) / np.maximum(2 * (2 * at - before - after), 1e-12)
    return (_TRIED[best] + _STEP * shift.clip(-1, 1)).clip(0, _TRIED[-1])


def _factors(rho: float, train: Train, share: float) -> tuple[float, float, float]:
    """Over those of independent noise: the variances of the mean and of R2*, and the degrees of freedom.

    The train gives this `share` of what is known about R2*. Shared noise moves the fit more, and so also
    leaves smaller residuals.
    """
    count = len(train.times)
    mean, slope = (v / np.linalg.norm(v) for v in (train.decay, train.decay * train.offsets))
    leaves = np.eye(count) - np.outer(mean, mean) - share * np.outer(slope, slope)
    matrix = _matrix(rho, count)
    left = leaves @ matrix
    if np.trace(leaves) < 0.25:  # it has no residuals of its own
        return mean @ matrix @ mean, slope @ matrix @ slope, 1.0
    shrunk = np.trace(left) / np.trace(leaves)
    dof = shrunk**2 * np.trace(leaves @ leaves) / np.trace(left @ left)
    return mean @ matrix @ mean / shrunk, slope @ matrix @ slope / shrunk, dof
