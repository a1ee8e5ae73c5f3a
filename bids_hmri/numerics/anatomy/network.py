"""A small convolutional network (a U-Net; Ronneberger 2015), applied with numpy.

It sees a 2 mm image at three scales, and describes each place by a few features. From those, and from a
voxel's own values, two further layers give the voxel's chance. `training/fit.py` finds the weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import in_parallel

SIDE_MULTIPLE = 4  # the image is halved twice


@dataclass(frozen=True, eq=False)
class Network:
    weights: Mapping[str, Array]  # by layer, as (inputs + 1, outputs); the last row is the offset

    def describe(self, channels: Array) -> Array:
        """Turn (channels, x, y, z) inputs into (features, x, y, z)."""
        fine = self._convolve("fine", np.moveaxis(channels, 0, -1))
        middle = self._convolve("middle2", self._convolve("middle1", _halved(fine)))
        coarse = self._convolve("coarse2", self._convolve("coarse1", _halved(middle)))
        middle = self._convolve("middle3", middle + _doubled(coarse))
        features = self._convolve("last", fine + _doubled(self._mix("narrow", middle)))
        return np.ascontiguousarray(np.moveaxis(features, -1, 0))

    def chance(self, features: Array) -> Array:
        """Return the (voxels,) chances, from their (features, voxels) and then their own values."""
        return special.expit(self._mix("chance", np.maximum(self._mix("voxel", features.T), 0))[:, 0])

    def _mix(self, layer: str, values: Array) -> Array:
        return values @ self.weights[layer][:-1] + self.weights[layer][-1]

    def _convolve(self, layer: str, image: Array) -> Array:
        """Of an (x, y, z, channels) image, over 3×3×3 voxels. Only what is positive stays."""
        padded = np.pad(image, [(1, 1)] * 3 + [(0, 0)])
        windows = np.moveaxis(sliding_window_view(padded, (3, 3, 3), (0, 1, 2)), 3, -1)

        def convolve_plane(plane: Array) -> Array:
            mixed = self._mix(layer, plane.reshape(plane.shape[0] * plane.shape[1], -1))
            return np.maximum(mixed, 0).reshape(*plane.shape[:2], -1)

        return np.array(in_parallel(convolve_plane, windows))


def _halved(image: Array) -> Array:
    image = image[::2] + image[1::2]
    image = image[:, ::2] + image[:, 1::2]
    return (image[:, :, ::2] + image[:, :, 1::2]) / 8


def _doubled(image: Array) -> Array:
    return image.repeat(2, 2).repeat(2, 1).repeat(2, 0)
