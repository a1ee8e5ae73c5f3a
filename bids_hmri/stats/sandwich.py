"""Parametric tests that do not trust the weights: each voxel's variance comes from its own residuals.

The variance is the sandwich HC2, in which a squared residual is divided by one minus its leverage. Its
degrees of freedom are those of the Wishart distribution with the same total variance; for t, that is
Satterthwaite's rule. Each `basis` here is (people, p), with the `tested` columns last.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from scipy import optimize

from bids_hmri.arrays import Array
from bids_hmri.stats.glm import Fit, whitened_bases
from bids_hmri.threads import blocks

FEWEST_DOF = 2.001  # a level of one or two people gives no more
_FULL_LEVERAGE = 0.99
_TAIL, _TOLERATED = 0.001, 1.25  # the p at which the degrees of freedom are checked, and by what factor
_DRAWN_VALUES, _MOST_DRAWS, _FEWEST_DRAWS = 8_000_000, 300_000, 30_000


@dataclass(frozen=True)
class Sandwich:
    """Arrays over voxels."""

    wald: Array  # t², or the tested columns' number times F
    dof: Array  # of F's denominator; 0 where the residuals cannot give a variance

    def f(self, tested: int, dof: Array) -> Array:
        return as_f(self.wald, tested, dof)


def as_f(wald: Array, tested: int, dof: Array | float) -> Array:
    """Hotelling's scaling, which leaves t² as it is."""
    return wald * dof / (tested * (dof + tested - 1))


def _loadings(bases: Array, tested: int) -> tuple[Array, Array]:
    """Each residual's part in the variance, as (bases, people, tested), and the degrees of freedom."""
    leverage, columns = (bases**2).sum(-1), bases[..., -tested:]
    alone = leverage > _FULL_LEVERAGE
    loadings = columns * np.where(alone, 0, 1 / np.sqrt(np.maximum(1 - leverage, 1e-12)))[..., None]
    squares, products = _outer(loadings), _outer(bases)
    scatter = ((squares**2).sum(-1) * (1 - 2 * leverage)).sum(-1)
    scatter += ((squares.swapaxes(1, 2) @ products) ** 2).sum((1, 2))
    dof = tested * (tested + 1) / np.maximum(2 * scatter, 1e-300) - tested + 1
    unseen = ((columns**2).sum(-1) * alone).sum(-1) > 0.01
    return loadings, np.where(unseen, 0, np.maximum(dof, 0))


def _outer(rows: Array) -> Array:
    return (rows[..., :, None] * rows[..., None, :]).reshape(*rows.shape[:-1], -1)


def _wald(effects: Array, covariances: Array) -> Array:
    """From (voxels, tested) effects and their (voxels, tested²) covariances."""
    tested = effects.shape[1]
    if tested == 1:
        return effects[:, 0] ** 2 / np.maximum(covariances[:, 0], 1e-300)
    matrices = covariances.reshape(-1, tested, tested)
    ridge = 1e-12 * np.trace(matrices, axis1=1, axis2=2) + 1e-300
    solved = np.linalg.solve(matrices + ridge[:, None, None] * np.eye(tested), effects[..., None])
    return (effects * solved[..., 0]).sum(1)


def design_dof(basis: Array, tested: int) -> float:
    """The degrees of freedom under equal weights. They are few if the contrast rests on few people."""
    return float(_loadings(whitened_bases(basis, np.ones((1, len(basis)))), tested)[1][0])


def sandwich(basis: Array, tested: int, weights: Array, fit: Fit) -> Sandwich:
    """The test in each voxel of `fit`, which was made with `basis` and `weights`."""
    (people, rank), count = basis.shape, len(fit.usable)
    wald, dof = np.full(count, np.nan), np.zeros(count)
    shared = fit.usable & fit.present.all(0) & (weights.ndim == 1)
    roots = np.broadcast_to(np.sqrt(weights).reshape(people, -1), (people, count))
    apart = np.flatnonzero(fit.usable & ~shared)
    tiles = [apart[tile] for tile in blocks(len(apart), max(1, 2_000_000 // (people * rank**2)))]
    for voxels in [np.flatnonzero(shared)] * bool(shared.any()) + tiles:
        own = voxels[:1] if shared[voxels[0]] else voxels
        here = (roots[:, own] * fit.present[:, own]).T
        bases = whitened_bases(basis, here)
        loadings, dof[voxels] = _loadings(bases, tested)
        to_effects = bases[..., -tested:].swapaxes(1, 2) @ (here[..., None] * basis)
        effects = (to_effects @ fit.coefficients[:, voxels].T[..., None])[..., 0]
        squares = (fit.residuals[:, voxels].T ** 2).reshape(len(own), -1, people)
        wald[voxels] = _wald(effects, (squares @ _outer(loadings)).reshape(len(voxels), -1))
    return Sandwich(wald, dof)


@lru_cache(1)
def _normal_draws(count: int, people: int) -> Array:
    """All maps, tissues and contrasts share them."""
    return np.random.default_rng(0).standard_normal((count, people))


def dof_correction(basis: Array, tested: int, modelled: Array, measured: Array) -> float:
    """The factor on the degrees of freedom that makes p < 0.001 as rare as it claims to be.

    The rule for them assumes that the `modelled` variances are right, and is only approximate so far out in
    the tail. So null voxels are drawn with the (people,) `measured` variances. Large cohorts need no factor.
    """
    people, rank = basis.shape
    bases = whitened_bases(basis, 1 / np.sqrt(modelled)[None])
    (loadings,), (dof,) = _loadings(bases, tested)
    if (draws := min(_DRAWN_VALUES // people, _MOST_DRAWS)) < _FEWEST_DRAWS or dof < 1:
        return 1.0
    normal, spreads, walds = _normal_draws(draws, people), np.sqrt(measured / modelled), []
    for part in blocks(draws, 2000):
        noise = normal[part] * spreads
        fitted = noise @ bases[0]
        walds.append(_wald(fitted[:, -tested:], (noise - fitted @ bases[0].T) ** 2 @ _outer(loadings)))
    limit = np.quantile(np.concatenate(walds), 1 - _TAIL)

    def misfit(candidate: float) -> float:
        return abs(
            float(scipy.stats.f.logsf(as_f(limit, tested, candidate), tested, candidate)) - np.log(_TAIL)
        )

    if misfit(dof) < np.log(_TOLERATED):
        return 1.0
    return float(optimize.minimize_scalar(misfit, bounds=(1, people - rank)).x / dof)
