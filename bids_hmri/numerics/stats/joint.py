"""One test spans several maps, which have the same design, weights and gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.stats.glm import Fit, column_norms

_ALIKE = 1e-5  # the least eigenvalue of the maps' correlations, below which one only repeats the others


@dataclass(frozen=True)
class Hotelling:
    """Arrays over voxels; NaN where there is no test."""

    f: Array
    dof: Array
    shares: Array  # (maps, voxels)


def hotelling(fits: Sequence[Fit], rows: Array) -> Hotelling:
    """Test the (q, p) contrast `rows` in all maps at once, by the Hotelling-Lawley trace."""
    scales, dof = hotelling_scale(fits, len(rows))
    effects = np.stack([(rows @ fit.coefficients).T for fit in fits], axis=1)
    spread = np.linalg.cholesky(rows @ fits[0].inverse @ rows.T)
    parts = decorrelated(_scatter(fits), np.linalg.solve(spread, effects.swapaxes(1, 2)).swapaxes(1, 2))
    by_map = np.where(dof > 0, (parts**2).sum(2).T, np.nan)
    return Hotelling(scales * by_map.sum(0), np.where(dof > 0, dof, np.nan), shares_of_maps(by_map))


def hotelling_scale(fits: Sequence[Fit], tested: int) -> tuple[Array, Array]:
    """Return the (voxels,) factors that turn the trace into F, and F's degrees of freedom; 0 for no test.

    Both are exact for one map or one tested column. Otherwise they are Pillai and Samson's approximation.
    """
    maps, fewer = len(fits), min(len(fits), tested)
    dof = np.where(are_usable(fits), fewer * (fits[0].dof - maps - 1) + 2, 0)
    return dof / (fewer * tested * maps), dof


def are_usable(fits: Sequence[Fit]) -> Array:
    """Mark the (voxels,) in which each map varies, and in a way of its own."""
    usable = np.all([fit.usable for fit in fits], axis=0) & (fits[0].dof > len(fits))
    if len(fits) > 1:
        usable &= np.linalg.eigvalsh(_correlations(_scatter(fits))[0])[:, 0] > _ALIKE
    return usable


def _scatter(fits: Sequence[Fit]) -> Array:
    """The (voxels, maps, maps) products of the residuals."""
    return np.array([[np.einsum("nv,nv->v", a.residuals, b.residuals) for a in fits] for b in fits]).T


def _correlations(covariances: Array) -> tuple[Array, Array]:
    deviations = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 1e-150))[..., None]
    return covariances / (deviations * deviations.swapaxes(1, 2)), deviations


def decorrelated(covariances: Array, effects: Array) -> Array:
    """Return (voxels, m, n) `effects` with the unit matrix in place of their (voxels, m, m) `covariances`.

    The symmetric root of the correlations keeps each as like its former self as is possible, so its square is
    its own part of the statistic, whatever the order or the units of the maps.
    """
    correlations, deviations = _correlations(covariances)
    if covariances.shape[1] == 1:
        return effects / deviations
    strengths, axes = np.linalg.eigh(correlations)
    inverse_root = (axes / np.sqrt(np.maximum(strengths, 1e-12))[:, None]) @ axes.swapaxes(1, 2)
    return inverse_root @ (effects / deviations)


def shares_of_maps(by_map: Array) -> Array:
    """Turn the (maps, voxels) parts of a statistic, `by_map`, into shares of their sum."""
    return by_map / np.maximum(by_map.sum(0), 1e-300)


def orthonormal_maps(residuals: Array) -> Array:
    """Apply Gram-Schmidt to (maps, people, voxels) `residuals`, in place. No joint statistic changes."""
    for n, current in enumerate(residuals):
        for earlier in residuals[:n]:
            current -= earlier * np.einsum("nv,nv->v", earlier, current)
        current /= column_norms(current)
    return residuals
