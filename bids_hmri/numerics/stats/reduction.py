"""The residuals that are resampled: those of the model without the tested columns.

A small group that is noisier than its weights say draws that fit towards itself. Its residuals shrink, the
others take up its noise, and flipped signs then give too narrow a null distribution. So for flips, everyone
is weighted by their own noise, and the few who carry the contrast lose weight wherever they scatter more.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.stats.chunks import Chunk
from bids_hmri.numerics.stats.glm import fit_glm, leverages
from bids_hmri.numerics.stats.joint import orthonormal_maps

_CARRIES = 2.0  # times the median influence on the contrast; a group of under two fifths has that much
_MOST_CARRIERS = 20  # more leave the error rate within a point of its level
_MOST_EXCESS = 4.0  # of their variance; more would leave a tiny group no power at all
_IN_BLOCKS = 2.5  # the excess that carriers are assumed to have, since no scan shows its block's variance
_NEIGHBOURS = 65  # successive voxels whose scatter is pooled, since a few people cannot show it in one


@dataclass(frozen=True)
class Reduction:
    basis: Array  # (rows, p), with the tested columns last
    tested: int
    excess: Array | None = None  # (rows,): their own variances over the modelled ones
    carriers: Array | None = None  # (rows,): marks the few on whom the contrast rests

    @classmethod
    def of_people(cls, basis: Array, tested: int, excess: Array) -> "Reduction":
        """Prepare the flips of independent people, whose own variances have the (people,) `excess`."""
        return cls(basis, tested, excess, _carriers(basis[:, -tested:], np.arange(len(basis))))

    @classmethod
    def in_blocks(cls, basis: Array, tested: int, blocks: Array) -> "Reduction":
        """Prepare the flips of the (rows,) numbered `blocks`."""
        carriers = _carriers(basis[:, -tested:], blocks)
        return cls(basis, tested, None if carriers is None else np.where(carriers, _IN_BLOCKS, 1), carriers)

    def residuals(self, chunk: Chunk, weights: Array) -> Array:
        """Return the (maps, rows, voxels) residuals, times the root of the `weights`, and orthonormal."""
        return orthonormal_maps(np.array([self._of_one(values, weights) for values in chunk.maps]))

    def _of_one(self, values: Array, weights: Array) -> Array:
        def fitted_with(excess: Array) -> Array:
            fit = fit_glm(self.basis[:, : -self.tested], values, (weights.T / excess).T)
            return fit.residuals * np.sqrt(excess)[:, None]

        excess = np.ones(len(values)) if self.excess is None else self.excess
        plain = fitted_with(excess)
        if self.carriers is None:
            return plain
        # A blend of two fits stands for weights of each voxel's own, which would take far longer.
        cautious = fitted_with(excess * np.where(self.carriers, _MOST_EXCESS, 1))
        ratio = _scatter_ratio(self.basis, values, (weights.T / excess).T, self.carriers).clip(
            1, _MOST_EXCESS
        )
        return plain + (cautious - plain) * (1 - 1 / ratio) / (1 - 1 / _MOST_EXCESS)


def _carriers(columns: Array, blocks: Array) -> Array | None:
    """The rows of those blocks that weigh most in the tested `columns`, if they are few."""
    influence = np.bincount(blocks, (columns**2).sum(1))
    carrying = influence > _CARRIES * np.median(influence[influence > 1e-3 * influence.mean()])
    return carrying[blocks] if 0 < carrying.sum() <= _MOST_CARRIERS else None


def _scatter_ratio(basis: Array, values: Array, weights: Array, carriers: Array) -> Array:
    """The carriers' variance over the others', around each voxel. The tested effect has no part in it."""
    fit = fit_glm(basis, values, weights)
    free = (1 - leverages(basis, weights.reshape(len(basis), -1).mean(1)))[:, None] * fit.present
    shares = fit.residuals**2 * fit.usable * fit.dof / np.maximum(fit.squares, 1e-300)
    sums = np.array(
        [part[rows].sum(0) for rows in (carriers, ~carriers) for part in (shares, free * fit.usable)]
    )
    own, own_dof, others, others_dof = ndimage.uniform_filter1d(sums, _NEIGHBOURS, axis=1)
    return own * others_dof / np.maximum(others * own_dof, 1e-12)
