"""The sandwich statistic of rows that come in blocks, as observed and as resampled.

The signs of the reduced model's residuals are flipped block by block, which keeps whatever a block's rows
have in common. The model is then fitted again, and so is its sandwich variance (Guillaume 2014).
A block's residuals are those of a fit that leaves it out. A small group draws its own fit towards itself, and
its plain residuals would make the null distribution too narrow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats.blocks import Block
from bids_hmri.stats.clustered import Layout, clustered, inflated, layouts
from bids_hmri.stats.forms import wald_of_flips
from bids_hmri.stats.glm import fit_glm
from bids_hmri.stats.joint import orthonormal_maps
from bids_hmri.stats.permutation import Resampler, Tile
from bids_hmri.stats.sandwich import as_f
from bids_hmri.stats.voxelwise import Weighting


@dataclass(frozen=True)
class WildBootstrap:
    basis: Array  # (rows, p): the nuisance columns first, the tested ones last
    tested: int
    weighting: Weighting
    blocks: Array
    batch_size: int = 2560

    def weights(self, block: Block) -> Array:
        """Voxel-wise weights that were fitted with the tested regressor would favour the observed signs."""
        return self.weighting.weights(self.basis[:, : -self.tested], block)

    def observe(self, block: Block) -> tuple[Array, Array]:
        weights = self.weights(block)
        fits = [fit_glm(self.basis, values, weights) for values in block.maps]
        test = clustered(self.basis, self.tested, weights, fits, self.blocks)
        return np.copysign(test.f, fits[0].coefficients[-1]), test.dof

    def resampler(self, draws: Array) -> Resampler:
        return partial(self._resample, draws.astype(np.float32))

    def _resample(self, signs: Array, block: Block) -> Iterator[Tile]:
        weights, nuisance = self.weights(block), self.basis[:, : -self.tested]
        fits = [fit_glm(self.basis, values, weights) for values in block.maps]
        residuals = orthonormal_maps(np.array([fit_glm(nuisance, v, weights).residuals for v in block.maps]))
        for voxels, layout, dof in layouts(self.basis, self.tested, weights, fits, self.blocks):
            scores, parts = self._left_out_sums(layout, residuals[..., voxels].T)
            arrays = (
                scores.transpose(0, 2, 3, 1),
                parts.swapaxes(1, 2),
                layout.couplings.reshape(len(layout.couplings), -1, self.basis.shape[1]),
            )
            wald = wald_of_flips(signs, *(np.ascontiguousarray(array, np.float32) for array in arrays))
            wald *= np.nan_to_num(as_f(np.ones(len(dof)), self.tested * len(fits), dof)).astype(np.float32)
            yield Tile(voxels, wald, dof)

    def _left_out_sums(self, layout: Layout, residuals: Array) -> list[Array]:
        """Each block's sums with the bases and with the loadings.

        The matrix that leaves a block out is symmetric, so it is applied to whichever side has fewer columns.
        """
        nuisance, columns = layout.bases[..., : -self.tested], np.dstack([layout.bases, layout.loadings])
        if len(columns) == 1:
            columns = inflated(nuisance, columns, self.blocks, 1.0)[0]
        else:
            residuals = inflated(nuisance, residuals, self.blocks, 1.0)[0]
        return np.split(layout.by_block(residuals, columns), [self.basis.shape[1]], axis=3)
