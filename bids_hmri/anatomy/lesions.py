"""Lesions of white matter: what looks grey or darker, where no grey matter belongs."""

import numpy as np
from scipy import ndimage

from bids_hmri.anatomy.fractions import Brightness, reach_of, spill_spacing
from bids_hmri.arrays import Array
from bids_hmri.spatial import masks
from bids_hmri.spatial.grid import Grid, Volume
from bids_hmri.threads import side_by_side

_LEAST_VOLUME, _LARGEST_ISLAND = 8.0, 20e3  # mm³
_SIGNIFICANCE = 4.0  # of a lesion's darkest voxel, in spreads of white matter
_ISLAND_DEPTH, _CERTAIN_DEPTH = 2.5, 6.0  # mm below the template's grey matter
_GROWTH = 8.0  # mm from its deep core, of a lesion that touches the cortex


def find_lesions(brightness: Brightness, depth: Array, open_to: Array, central: Array, iron: Array) -> Array:
    """An (x, y, z) mask within `open_to`. `depth` is that of `Landmarks`, and `iron` marks a raised R2*.

    Cortex, nuclei and fluid form one body, so a dark island is suspect wherever it lies. What touches that
    body may be the floor of a sulcus, or in the `central` brain a slit of a ventricle, and needs more proof.
    """
    level, grid = brightness.image.data, brightness.image.grid
    dark = brightness.measured & (level < brightness.half_white + 0.02)
    plain = level < min(1 - _SIGNIFICANCE * brightness.spread, brightness.half_white - 0.05)
    thick = masks.erode(dark & open_to, reach_of(grid), spill_spacing(grid)) & (
        level < brightness.grey + 0.05
    )
    whole, parts = side_by_side(lambda: _Parts(dark, grid), lambda: _Parts(dark & open_to, grid))
    isolated = whole.select(whole.volumes < _LARGEST_ISLAND)

    deep, solid = parts.mean(depth) > _ISLAND_DEPTH, parts.mean(thick) > 0
    alone = parts.mean(isolated) > 0.5
    suspect = np.where(alone, deep | solid, deep & (solid | (parts.mean(central) < 0.25)))
    suspect &= (parts.mean(plain) > 0) & (parts.mean(iron) < 0.5) & (parts.volumes >= _LEAST_VOLUME)
    found = parts.select(suspect)

    seeds = thick & (depth > _CERTAIN_DEPTH) & ~central & ~iron & ~found
    if seeds.any():
        steps = int(np.ceil(_GROWTH / grid.spacing.min()))
        near = masks.dilate(seeds, steps * float(grid.spacing.min()), grid.spacing)
        open_to = near & parts.mask & (depth > _ISLAND_DEPTH)
        found |= ndimage.binary_dilation(seeds, iterations=steps, mask=open_to)
    return found


def healthy_part(white: Volume, lesions: Array) -> Volume:
    """The part of WM that is no lesion."""
    ill = np.minimum(lesions, white.data)
    return white.like(np.subtract(white.data, ill, out=ill))


def without_lesions(tissues: Volume, lesions: Array) -> Volume:
    """GM, and the healthy part of WM."""
    grey, white = tissues.data[:2]
    return tissues.like(np.array([grey, healthy_part(tissues.like(white), lesions).data]))


class _Parts:
    """The connected parts of a mask."""

    def __init__(self, mask: Array, grid: Grid) -> None:
        self.mask, self.members = mask, ndimage.label(mask, np.ones((3, 3, 3)))[0][mask] - 1
        self.sizes = np.bincount(self.members)
        self.volumes = self.sizes * grid.voxel_volume

    def mean(self, image: Array) -> Array:
        return np.bincount(self.members, image[self.mask]) / self.sizes

    def select(self, chosen: Array) -> Array:
        out = np.zeros_like(self.mask)
        out[self.mask] = chosen[self.members]
        return out
