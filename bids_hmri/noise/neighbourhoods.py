"""Sums over about a hundred neighbouring voxels, taken on a coarser grid."""

import numpy as np
from scipy import ndimage

from bids_hmri.arrays import Array

_CELL = 2  # voxels along the cubes that share a neighbourhood
_POOLING = 0.7  # the standard deviation of the neighbourhood, in cells


class Neighbourhoods:
    """Of the voxels that fill a 3D `mask`."""

    def __init__(self, mask: Array) -> None:
        self.shape = tuple(-(-n // _CELL) for n in mask.shape)
        self.cells = np.ravel_multi_index(tuple(axis // _CELL for axis in np.nonzero(mask)), self.shape)

    def sum(self, values: Array) -> Array:
        """Around each cell."""
        sums = np.bincount(self.cells, values, int(np.prod(self.shape))).astype(np.float32)
        return ndimage.gaussian_filter(sums.reshape(self.shape), _POOLING, truncate=3).ravel()

    def mean(self, values: Array) -> Array:
        """Of the finite values around each voxel, or 0."""
        known = np.isfinite(values)
        return (self.sum(np.where(known, values, 0)) / np.maximum(self.sum(known), 1e-20))[self.cells]
