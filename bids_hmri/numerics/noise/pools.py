"""What varies slowly over a head is measured from a sample of its voxels, pooled in coarse cells."""

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Region, Volume, translation
from bids_hmri.numerics.spatial.resampling import sample

_CELLS_ALONG, _NARROWEST = 26, 3  # cells along the object's longest side, and voxels along a cell
_POOLING = 1.6  # the standard deviation of a pool in cells, which is about 13 mm in a human head
_MOST_SAMPLES = 200_000


class Pools:
    """Its (samples,) are the `picked` voxels of a `region`. Lengths follow the size of that region."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.picked = slice(None, None, 1 + len(region.indices) // _MOST_SAMPLES)
        voxels = region.voxels[self.picked].astype(int)
        self._corner = voxels.min(0)
        self._width = max(round(np.ptp(voxels, axis=0).max() / _CELLS_ALONG), _NARROWEST)
        places = (voxels - self._corner) // self._width
        self.shape = tuple(places.max(0) + 1)
        self.cells = np.ravel_multi_index(tuple(places.T), self.shape)
        self.chequer = 1 - 2 * (places.sum(1) % 2)  # signs that cancel all that is smooth

    def in_cells(self, values: Array) -> Array:
        """Sum (samples,) `values` within each cell, as (cells,)."""
        return np.bincount(self.cells, values, int(np.prod(self.shape)))

    def around(self, values: Array) -> Array:
        """Sum (samples,) `values` around each cell, with weights that add up to 1, as (cells,)."""
        sums = self.in_cells(values).reshape(self.shape)
        return ndimage.gaussian_filter(sums, _POOLING, mode="nearest").ravel()

    def everywhere(self, cells: Array) -> Array:
        """Interpolate (cells,) values to the (voxels,) of the whole region."""
        to_voxels = translation(self._corner + (self._width - 1) / 2) @ np.diag([self._width] * 3 + [1])
        return sample(Volume(cells.reshape(self.shape), self.region.grid.affine @ to_voxels), self.region)
