"""The size of the scanned object. Default lengths are chosen for a human head, and shrink with it."""

import numpy as np

from bids_hmri.spatial.grid import Volume, bounding_box

HUMAN_HEAD = 180.0  # mm, the middle one of its three extents
SMALLEST_HUMAN = 0.5  # of that; a newborn's head is larger
_COARSE_VOXEL = 4.0  # mm in a human head; smaller lengths would no longer average the noise


def object_scale(outline: Volume) -> float:
    """The size of the object in the mask `outline` over that of a human head, and 1 for any human head."""
    if not outline.data.any():
        return 1.0
    grid = outline.grid
    size, voxel = float(np.median(grid.crop(bounding_box(outline.data)).extent)), float(grid.spacing.min())
    if outline.data.mean() > 0.95:  # a crop, of an object that a usual matrix would hold
        size = min(3 * size, 256 * voxel)
    scale = max(size / HUMAN_HEAD, voxel / _COARSE_VOXEL)
    return 1.0 if scale >= SMALLEST_HUMAN else float(f"{scale:.2g}")
