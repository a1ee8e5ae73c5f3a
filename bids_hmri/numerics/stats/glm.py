"""Weighted least squares is fitted in every voxel, where values may be missing and weights may differ."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from bids_hmri.core.arrays import Array


@dataclass
class Fit:
    """Arrays end in the voxel axis, but for `inverse`."""

    coefficients: Array
    residuals: Array  # times the root of the weights; 0 where missing
    inverse: Array  # (voxels, p, p), of the normal matrix
    log_determinant: Array  # of the normal matrix
    dof: Array
    present: Array
    usable: Array  # the design keeps its rank, and some variance is left

    @property
    def squares(self) -> Array:
        """The (voxels,) weighted residual sums of squares."""
        return np.einsum("nv,nv->v", self.residuals, self.residuals)


def outer_rows(rows: Array) -> Array:
    """Multiply each of the (…, p) `rows` by itself, which gives (…, p²)."""
    return (rows[..., :, None] * rows[..., None, :]).reshape(*rows.shape[:-1], -1)


def column_norms(matrix: Array) -> Array:
    """Return the (n,) lengths of the columns of a (rows, n) `matrix`, kept above 0 to serve as divisors."""
    return np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)


def fit_glm(basis: Array, values: Array, weights: Array) -> Fit:
    """Fit a (people, p) `basis` to (people, voxels) `values`, which are NaN where missing.

    `weights` are inverse variances, as (people,) or (people, voxels).
    """
    (people, rank), present = basis.shape, np.isfinite(values)
    data = np.where(present, values, 0).astype(float)
    apart = np.flatnonzero(~present.all(0)) if weights.ndim == 1 else np.arange(values.shape[1])
    weights = weights.reshape(people, -1)

    shared = basis.T @ (weights[:, :1] * basis) if weights.shape[1] == 1 else np.eye(rank)
    inverse = np.repeat(np.linalg.inv(shared)[None], values.shape[1], axis=0)
    log_determinant = np.full(values.shape[1], np.linalg.slogdet(shared)[1])
    usable = np.ones(values.shape[1], bool)
    if len(apart) and rank:
        normal = ((weights * present[:, apart]).T @ outer_rows(basis)).reshape(-1, rank, rank)
        strengths = np.linalg.eigvalsh(normal)
        usable[apart] = strengths[:, 0] > 1e-11 * strengths[:, -1]
        normal[~usable[apart]] = np.eye(rank)
        inverse[apart] = np.linalg.inv(normal)
        log_determinant[apart] = np.log(np.maximum(strengths, 1e-300)).sum(1)
    moments = (basis * weights).T @ data if weights.shape[1] == 1 else basis.T @ (weights * data)
    coefficients = np.einsum("vpq,qv->pv", inverse, moments)
    scale = np.abs(coefficients).sum(0) * np.sqrt(weights.mean(0))
    data -= basis @ coefficients
    data *= np.sqrt(weights)
    data[:, apart] *= present[:, apart]
    fit = Fit(coefficients, data, inverse, log_determinant, present.sum(0) - rank, present, usable)
    fit.usable &= (fit.dof >= 2) & (fit.squares > (1e-7 * scale) ** 2)
    return fit


def leverages(basis: Array, weights: Array) -> Array:
    """Return the (people,) diagonal of the hat matrix of a (people, p) `basis` under (people,) `weights`."""
    return (np.linalg.qr(basis * np.sqrt(weights)[:, None])[0] ** 2).sum(1)


def whitened_bases(bases: Array, roots: Array) -> Array:
    """Orthonormalise, in order, the columns of (…, people, p) `bases` times (…, people) `roots` of weights.

    A column that adds nothing to those before it becomes 0. The others keep their direction, which QR leaves
    open, because clusters need neighbouring voxels to agree on it.
    """
    columns = roots[..., None] * bases
    q, r = np.linalg.qr(columns)
    lengths = np.diagonal(r, axis1=-2, axis2=-1)
    new = np.abs(lengths) > 1e-9 * np.linalg.norm(columns, axis=-2)
    return q * (np.sign(lengths) * new)[..., None, :]


def contrast_statistics(fit: Fit, rows: Array, test: str) -> dict[str, Array]:
    """Return effect, variance and t, or F, of the (q, p) contrast `rows`, as (voxels,); NaN if unusable."""
    dof = np.where(fit.usable, fit.dof, np.nan)
    effects, noise = rows @ fit.coefficients, fit.squares / dof
    spread = rows @ fit.inverse @ rows.T
    with np.errstate(all="ignore"):
        if test == "t":
            variance = spread[:, 0, 0] * noise
            return {"effect": effects[0] + 0 * dof, "variance": variance, "t": effects[0] / np.sqrt(variance)}
        explained = np.einsum("qv,vq->v", effects, np.linalg.solve(spread, effects.T[..., None])[..., 0])
        return {"F": explained / (len(rows) * noise)}


def p_and_z(f: Array, tested: int, dof: Array, signs: Array | None) -> dict[str, Array]:
    """Return the tail probability of (voxels,) `f` with (voxels,) `dof`, and its normal deviate.

    With (voxels,) `signs`, F is t² and p is two-sided.
    """
    p = np.maximum(scipy.stats.f.sf(f, tested, dof), 1e-300)
    z = -special.ndtri(np.minimum(p, 1 - 1e-16)) if signs is None else -signs * special.ndtri(p / 2)
    return {"z": z, "p": p}


def false_discovery(p: Array) -> Array:
    """Adjust the (n,) values `p` as Benjamini and Hochberg do; NaN stays NaN."""
    adjusted, known = np.full(len(p), np.nan), np.isfinite(p)
    if known.any():
        adjusted[known] = scipy.stats.false_discovery_control(p[known].clip(0, 1))
    return adjusted
