"""How far one person lies from what the controls predict for them, and how often a healthy person does.

Real values have heavy tails, so no distribution gives the family-wise p. Each control is left out in turn and
scored like a patient, and the patient's largest score is ranked among theirs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import in_parallel, map_in_threads
from bids_hmri.numerics.stats.chunks import voxel_chunks

_UNSPANNED = 1e-6  # of a row's length; with more outside the controls' rows, they cannot predict it
_ALONE = 1 - 1e-6  # a leverage from which only the control themselves can predict their values
_STEEPEST = 4.0  # power of the motion index that the variance may follow, as in the models' noise
_ROUNDING = 1e-6  # of a value; a smaller spread is none

Pool = Callable[[Array], Array]  # gives each of (voxels,) variances the mean of its neighbours'


def is_predictable(design: Array, controls: Array) -> Array:
    """Mark the rows of a (people, p) `design` that the `controls` predict; a control, by the other ones."""
    scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    unspanned = np.linalg.norm(scaled @ linalg.null_space(scaled[controls], 1e-10), axis=1)
    known = unspanned <= _UNSPANNED * np.linalg.norm(scaled, axis=1)
    known[controls] = (linalg.orth(scaled[controls], 1e-10) ** 2).sum(1) < _ALONE
    return known


@dataclass(frozen=True)
class Norms:
    """A weighted fit to the controls. `values` are (people, voxels), NaN in gaps, and may lie on disk."""

    values: Array
    controls: Array  # the (people,) mask
    variances: Array  # relative, by person
    basis: Array  # (people, p); the controls' rows are orthonormal once they are weighted
    coefficients: Array  # (p, voxels)
    squares: Array  # the (voxels,) sum of the controls' weighted squared residuals
    dof: Array  # by voxel; NaN where too few controls have data

    @classmethod
    def fit(cls, values: Array, design: Array, controls: Array, variances: Array, least: int) -> "Norms":
        """Fit the (people, p) `design` in the voxels in which at `least` so many `controls` have data."""
        roots = np.sqrt(variances[controls])[:, None]
        scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        weighted = linalg.orth(scaled[controls] / roots, 1e-10)
        basis = scaled @ linalg.lstsq(scaled[controls] / roots, weighted, 1e-10)[0]
        rank = basis.shape[1]

        def fit_chunk(part: slice) -> Array:
            own = values[controls, part].astype(float) / roots
            present = np.isfinite(own)
            own = np.where(present, own, 0)
            coefficients = weighted.T @ own
            for voxels in _with_gaps(present, least):
                rows = present[:, voxels[0]]
                coefficients[:, voxels] = linalg.lstsq(weighted[rows], own[rows][:, voxels])[0]
            counts = present.sum(0)
            squares = (((own - weighted @ coefficients) * present) ** 2).sum(0)
            is_usable = (counts >= max(least, rank + 2)) & (squares > _ROUNDING**2 * (own**2).sum(0))
            return np.vstack([coefficients, squares, np.where(is_usable, counts - rank, np.nan)])

        fitted = np.hstack(in_parallel(fit_chunk, voxel_chunks(*values.shape)))
        return cls(values, controls, variances, basis, fitted[:-2], fitted[-2], fitted[-1])

    def expected(self, person: int) -> Array:
        """Return the (voxels,) values that the controls predict for a `person`."""
        return self.basis[person] @ self.coefficients

    def t(self, person: int, pool: Pool | None) -> tuple[Array, Array]:
        """Return a person's (voxels,) t and its degrees of freedom. A control is compared with the others."""
        leverage = self.basis[person] @ self.basis[person] / self.variances[person]
        residuals = (self.values[person] - self.expected(person)) / np.sqrt(self.variances[person])
        squares, dof = self.squares, self.dof
        if self.controls[person]:
            residuals /= np.sqrt(1 - leverage)
            squares, dof = squares - np.nan_to_num(residuals) ** 2, dof - np.isfinite(residuals)
        else:
            residuals /= np.sqrt(1 + leverage)
        variance = np.maximum(squares, _ROUNDING * self.squares) / dof
        # Few controls can agree by chance in a voxel, beside which they differ widely.
        return residuals / np.sqrt(variance if pool is None else np.maximum(variance, pool(variance))), dof

    def z(self, person: int, pool: Pool | None) -> Array:
        """Return the (voxels,) normal deviates that have the tail probabilities of a person's t."""
        t, dof = self.t(person, pool)
        return (-np.sign(t) * special.ndtri(np.maximum(special.stdtr(dof, -np.abs(t)), 1e-300))).astype(
            np.float32
        )


def _with_gaps(present: Array, least: int) -> Iterator[Array]:
    """The voxels that lack some controls, in groups that lack the same."""
    gaps = np.flatnonzero(~present.all(0) & (present.sum(0) >= least))
    kinds = np.unique(np.packbits(present[:, gaps], axis=0), axis=1, return_inverse=True)[1].ravel()
    order = np.argsort(kinds, kind="stable")
    yield from np.split(gaps[order], np.flatnonzero(np.diff(kinds[order])) + 1) if len(gaps) else ()


def variances_by_motion(norms: Norms, index: Array) -> Array:
    """Return everyone's relative variance, as a power of their (people,) motion `index`.

    The power comes from the controls alone, so a lesion cannot pass for noise. Unlike a polynomial,
    it can be trusted beyond the controls' range.
    """
    rows = np.flatnonzero(norms.controls & is_predictable(norms.basis, norms.controls))
    levels = np.array(list(map_in_threads(lambda n: np.nanmedian(norms.t(n, None)[0] ** 2), list(rows), 1)))
    logs = np.log(index / np.median(index[rows]))
    known = levels > 0
    if np.count_nonzero(known) < 3 or not np.ptp(logs[rows][known]):
        return np.ones(len(index))
    power = np.polyfit(logs[rows][known], np.log(levels[known]), 1)[0]
    return np.exp(np.clip(power, 0, _STEEPEST) * np.maximum(logs, logs[rows].min()))


def scores_of(z: Array, tail: int) -> Array:
    """Return how far `z` goes in the direction of the `tail`, which is 1, -1, or 0 for both. A gap has 0."""
    return np.nan_to_num(np.maximum(tail * z, 0) if tail else np.abs(z))


@dataclass(frozen=True)
class Calibration:
    """What healthy people reach in several maps, which count as one family."""

    typical: Array  # by map: the median of the controls' largest scores, so that no map's outliers rule all
    largest: Array  # the controls' largest scores over all maps, relative to those; sorted

    @classmethod
    def of(cls, largest: Sequence[Array], handicaps: Array | float = 1.0) -> "Calibration":
        """From each map's (controls,) `largest` scores. A map must exceed the others by its handicap."""
        typical = np.maximum(np.median(largest, axis=1), 1e-6) * handicaps
        return cls(typical, np.sort((np.array(largest) / typical[:, None]).max(0)))

    def p(self, number: int, scores: Array) -> Array:
        """Return the family-wise p of `scores` in the map of this `number`. A tie counts against them."""
        higher = len(self.largest) - np.searchsorted(self.largest, scores / self.typical[number])
        return (1 + higher) / (1 + len(self.largest))
