"""These parametric tests do not trust the weights: each voxel's variance comes from its own residuals.

For independent people it is the sandwich HC2, in which a squared residual is divided by one minus its
leverage. Its degrees of freedom are those of the Wishart distribution with the same total variance; for t,
that is Satterthwaite's rule.

Rows may come in independent blocks, such as a person's visits or a family's members, within which any
covariance may hold (Guillaume 2014). The correction is then CR2: a block's residuals are multiplied by (I −
H)^−½, where H is its part of the hat matrix. For blocks of one row, that comes down to HC2.

A `basis` is (rows, p), with the `tested` columns last. `weights` are (rows,) or (rows, voxels), and the
(rows,) `blocks` number each row's block from 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from scipy import optimize

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import slices
from bids_hmri.numerics.stats.glm import Fit, outer_rows, whitened_bases
from bids_hmri.numerics.stats.joint import are_usable, decorrelated, shares_of_maps

FEWEST_DOF = 2.001  # a level of one or two people gives no more
FEWEST_DOF_OVER_BLOCKS = 1.001  # a contrast that rests on two blocks gives no more
_FULL_LEVERAGE = 0.99
_TAIL, _TOLERATED = 0.001, 1.25  # the p at which the degrees of freedom are checked, and by what factor
_DRAWN_VALUES, _MOST_DRAWS, _FEWEST_DRAWS = 8_000_000, 300_000, 30_000
_TERMS = 300  # of the series, which has then converged for leverages up to 0.95
_UNSEEN = 0.01  # the share of a contrast that may rest on blocks which the design fits exactly
_TILE_VALUES = 1_000_000


@dataclass(frozen=True)
class Sandwich:
    """Arrays over voxels."""

    wald: Array  # t², or the tested columns' number times F
    dof: Array  # of F's denominator; 0 where the residuals cannot give a variance

    def f(self, tested: int, dof: Array) -> Array:
        """Return the (voxels,) F for these (voxels,) `dof`."""
        return as_f(self.wald, tested, dof)


def as_f(wald: Array, tested: int, dof: Array | float) -> Array:
    """Turn (voxels,) `wald` statistics and `dof` into F by Hotelling's scaling, which leaves t² as it is."""
    return wald * dof / (tested * (dof + tested - 1))


def _loadings(bases: Array, tested: int) -> tuple[Array, Array]:
    """Each residual's part in the variance, as (bases, people, tested), and the degrees of freedom."""
    leverage, columns = (bases**2).sum(-1), bases[..., -tested:]
    alone = leverage > _FULL_LEVERAGE
    loadings = columns * np.where(alone, 0, 1 / np.sqrt(np.maximum(1 - leverage, 1e-12)))[..., None]
    squares, products = outer_rows(loadings), outer_rows(bases)
    scatter = ((squares**2).sum(-1) * (1 - 2 * leverage)).sum(-1)
    scatter += ((squares.swapaxes(1, 2) @ products) ** 2).sum((1, 2))
    dof = tested * (tested + 1) / np.maximum(2 * scatter, 1e-300) - tested + 1
    unseen = ((columns**2).sum(-1) * alone).sum(-1) > 0.01
    return loadings, np.where(unseen, 0, np.maximum(dof, 0))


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
    """Return the degrees of freedom of `basis` under equal weights: few, if the test rests on few people."""
    return float(_loadings(whitened_bases(basis, np.ones((1, len(basis)))), tested)[1][0])


def sandwich(basis: Array, tested: int, weights: Array, fit: Fit) -> Sandwich:
    """Test each voxel of a `fit` of independent people, which was made with `basis` and `weights`."""
    (people, rank), count = basis.shape, len(fit.usable)
    wald, dof = np.full(count, np.nan), np.zeros(count)
    shared = fit.usable & fit.present.all(0) & (weights.ndim == 1)
    roots = np.broadcast_to(np.sqrt(weights).reshape(people, -1), (people, count))
    apart = np.flatnonzero(fit.usable & ~shared)
    tiles = [apart[tile] for tile in slices(len(apart), max(1, 2_000_000 // (people * rank**2)))]
    if shared.any():
        tiles.insert(0, np.flatnonzero(shared))
    for voxels in tiles:
        own = voxels[:1] if shared[voxels[0]] else voxels
        here = (roots[:, own] * fit.present[:, own]).T
        bases = whitened_bases(basis, here)
        loadings, dof[voxels] = _loadings(bases, tested)
        to_effects = bases[..., -tested:].swapaxes(1, 2) @ (here[..., None] * basis)
        effects = (to_effects @ fit.coefficients[:, voxels].T[..., None])[..., 0]
        squares = (fit.residuals[:, voxels].T ** 2).reshape(len(own), -1, people)
        wald[voxels] = _wald(effects, (squares @ outer_rows(loadings)).reshape(len(voxels), -1))
    return Sandwich(wald, dof)


@lru_cache(1)
def _normal_draws(count: int, people: int) -> Array:
    """All maps, tissues and contrasts share them."""
    return np.random.default_rng(0).standard_normal((count, people))


def dof_correction(basis: Array, tested: int, modelled: Array, measured: Array) -> float:
    """Return the factor on the degrees of freedom of `basis` that makes p < 0.001 as rare as it claims to be.

    The rule for them assumes that the `modelled` variances are right, and is only approximate so far out in
    the tail. So null voxels are drawn with the (people,) `measured` variances. Large cohorts need no factor.
    """
    people, rank = basis.shape
    bases = whitened_bases(basis, 1 / np.sqrt(modelled)[None])
    (loadings,), (dof,) = _loadings(bases, tested)
    draws = min(_DRAWN_VALUES // people, _MOST_DRAWS)
    if draws < _FEWEST_DRAWS or dof < 1:
        return 1.0
    normal, spreads, walds = _normal_draws(draws, people), np.sqrt(measured / modelled), []
    for part in slices(draws, 2000):
        noise = normal[part] * spreads
        fitted = noise @ bases[0]
        walds.append(_wald(fitted[:, -tested:], (noise - fitted @ bases[0].T) ** 2 @ outer_rows(loadings)))
    limit = np.quantile(np.concatenate(walds), 1 - _TAIL)

    def misfit(candidate: float) -> float:
        log_p = float(scipy.stats.f.logsf(as_f(limit, tested, candidate), tested, candidate))
        return abs(log_p - np.log(_TAIL))

    if misfit(dof) < np.log(_TOLERATED):
        return 1.0
    return float(optimize.minimize_scalar(misfit, bounds=(1, people - rank)).x / dof)


@dataclass(frozen=True)
class Layout:
    """The design in some voxels. If they share their weights and have no gaps, one stands for all."""

    blocks: Array
    roots: Array  # (voxels, rows), of the weights; 0 where a row is missing
    bases: Array  # (voxels, rows, p), orthonormal
    loadings: Array  # (voxels, rows, q): each residual's part in the corrected variance
    couplings: Array  # (voxels, blocks, q, p): what a fit takes from each block's part
    wishart: Array  # (voxels,): the variance's degrees of freedom; 0 where residuals cannot show it

    @classmethod
    def of(cls, basis: Array, tested: int, roots: Array, blocks: Array) -> "Layout":
        bases = np.ascontiguousarray(whitened_bases(basis, roots))
        loadings, unseen = inflated(bases, bases[..., -tested:], blocks, 0.5)
        couplings = block_products(loadings, bases, blocks)
        wishart = _wishart(block_products(loadings, loadings, blocks), couplings)
        return cls(blocks, roots, bases, loadings, couplings, np.where(unseen > _UNSEEN, 0, wishart))

    def by_block(self, residuals: Array, columns: Array) -> Array:
        """Sum (voxels, rows, m) `residuals` times (…, rows, n) `columns` into (voxels, blocks, m, n)."""
        return block_products(np.ascontiguousarray(residuals), np.ascontiguousarray(columns), self.blocks)


@kernel
def block_products(first: Array, second: Array, blocks: Array) -> Array:
    """Each block's product of the (voxels, rows, m) `first` with the (voxels or 1, rows, n) `second`."""
    out = np.zeros((len(first), blocks.max() + 1, first.shape[2], second.shape[2]))
    for v in range(len(first)):
        other = second[v % len(second)]
        for row in range(len(blocks)):
            for i in range(first.shape[2]):
                for j in range(other.shape[1]):
                    out[v, blocks[row], i, j] += first[v, row, i] * other[row, j]
    return out


def inflated(bases: Array, vectors: Array, blocks: Array, power: float) -> tuple[Array, Array]:
    """Multiply (voxels, rows, n) `vectors` by (I − H)^−`power`, for each of the `blocks`.

    H is the block's part of the hat matrix of the orthonormal (voxels or 1, rows, p) `bases`. Also return the
    (voxels,) sums of squares of what lies where H is 1, so that no residual can show it.
    """
    order = np.argsort(blocks, kind="stable")
    starts = np.searchsorted(blocks[order], np.arange(blocks.max() + 2))
    return _binomial_series(np.ascontiguousarray(bases), np.ascontiguousarray(vectors), power, order, starts)


@kernel
def _binomial_series(
    bases: Array, vectors: Array, power: float, order: Array, starts: Array
) -> tuple[Array, Array]:
    """Far quicker than an eigendecomposition for each block in each voxel."""
    out, unseen = vectors.copy(), np.zeros(len(vectors))
    current, inner = np.empty(vectors.shape[1]), np.empty(bases.shape[2])
    for v in range(len(vectors)):
        basis = bases[v % len(bases)]
        for n in range(vectors.shape[2]):
            current[:] = vectors[v, :, n]
            for b in range(len(starts) - 1):
                factor, size = 1.0, 0.0
                for term in range(_TERMS):
                    inner[:] = 0
                    for place in range(starts[b], starts[b + 1]):
                        for k in range(len(inner)):
                            inner[k] += current[order[place]] * basis[order[place], k]
                    factor, size = factor * (term + power) / (term + 1), 0.0
                    for place in range(starts[b], starts[b + 1]):
                        row, value = order[place], 0.0
                        for k in range(len(inner)):
                            value += basis[row, k] * inner[k]
                        current[row], size = value, size + value * value
                        out[v, row, n] += factor * value
                    if size < 1e-18:
                        break
                unseen[v] += size
    return out, unseen


def _wishart(squares: Array, couplings: Array) -> Array:
    """The Wishart distribution with the same total variance, were the rows independent and well weighted."""
    voxels, count, tested, rank = couplings.shape

    def scatter(products: Array) -> Array:
        return ((products**2).sum((2, 3)) + np.trace(products, axis1=2, axis2=3) ** 2).sum(1)

    flat, own = couplings.reshape(voxels, count, -1), np.einsum("vbsk,vbtk->vbst", couplings, couplings)
    pairs = (flat.swapaxes(1, 2) @ flat).reshape(voxels, tested, rank, tested, rank)
    total = (pairs * (pairs + pairs.swapaxes(1, 3))).sum((1, 2, 3, 4)) + scatter(squares - own) - scatter(own)
    return tested * (tested + 1) / np.maximum(total, 1e-300)


def design_dof_over_blocks(basis: Array, tested: int, blocks: Array) -> float:
    """Return the degrees of freedom of `basis` under equal weights: few, if it rests on few `blocks`."""
    return max(float(Layout.of(basis, tested, np.ones((1, len(basis))), blocks).wishart[0]) - tested + 1, 0)


def layouts(
    basis: Array, tested: int, weights: Array, fits: Sequence[Fit], blocks: Array
) -> Iterator[tuple[Array, Layout, Array]]:
    """Yield tiles of the voxels that can be fitted, each with its layout and the degrees of freedom of F.

    Those are NaN where the contrast rests on too few `blocks`. The `fits` used `basis` and `weights`.
    """
    (rows, rank), usable, present = basis.shape, are_usable(fits), fits[0].present
    shared = np.asarray(present.all(0) & (weights.ndim == 1))
    roots = np.broadcast_to(np.sqrt(weights).reshape(rows, -1), present.shape)
    size = int(np.clip(_TILE_VALUES // (rows * rank * max(tested, len(fits))), 1, 512))
    for group in (np.flatnonzero(usable & shared), np.flatnonzero(usable & ~shared)):
        layout = None
        for tile in slices(len(group), size):
            voxels = group[tile]
            if layout is None or not shared[voxels[0]]:
                own = voxels[:1] if shared[voxels[0]] else voxels
                layout = Layout.of(basis, tested, (roots[:, own] * present[:, own]).T, blocks)
            dof = np.broadcast_to(layout.wishart - tested * len(fits) + 1, len(voxels))
            yield voxels, layout, np.where(dof > FEWEST_DOF_OVER_BLOCKS, dof, np.nan)


@dataclass(frozen=True)
class Clustered:
    """Arrays over voxels; NaN where there is no test."""

    f: Array
    dof: Array
    shares: Array  # (maps, voxels)
    variance: Array  # of the last coefficient of the first map
    uncorrected: Array  # the same without the small-sample correction


def clustered(basis: Array, tested: int, weights: Array, fits: Sequence[Fit], blocks: Array) -> Clustered:
    """Test all maps' `fits` together over `blocks`. They were made with `basis` and `weights`."""
    maps, count = len(fits), len(fits[0].usable)
    (dof, variance, uncorrected), by_map = np.full((3, count), np.nan), np.full((maps, count), np.nan)
    for voxels, layout, tile_dof in layouts(basis, tested, weights, fits, blocks):
        dof[voxels] = tile_dof
        columns = layout.bases[..., -tested:]
        residuals = np.dstack([fit.residuals[:, voxels].T for fit in fits])
        to_effects = columns.swapaxes(1, 2) @ (layout.roots[..., None] * basis)
        effects = np.hstack([to_effects @ fit.coefficients[:, voxels].T[..., None] for fit in fits])
        parts = layout.by_block(residuals, layout.loadings).reshape(len(voxels), -1, maps * tested)
        covariances = parts.swapaxes(1, 2) @ parts
        by_map[:, voxels] = (decorrelated(covariances, effects) ** 2).reshape(-1, maps, tested).sum(2).T
        unit = to_effects[:, -1, -1] ** 2
        variance[voxels] = covariances[:, tested - 1, tested - 1] / unit
        plain_parts = layout.by_block(residuals[..., :1], columns[..., -1:])
        uncorrected[voxels] = (plain_parts**2).sum((1, 2, 3)) / unit
    gaps = 0 * dof
    f = as_f(by_map.sum(0), maps * tested, dof)
    return Clustered(f, dof, shares_of_maps(by_map) + gaps, variance + gaps, uncorrected + gaps)
