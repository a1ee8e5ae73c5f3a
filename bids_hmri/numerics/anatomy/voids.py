"""A void is a wide part of the brain without white matter, in a place where the template has much of it.

Strokes, tumours and confluent lesions leave one. No healthy fold does, so a void shows even under an affine
transform, and is found before it can mislead the bias fields and the warp.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.numerics.anatomy.landmarks import Landmarks
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.resampling import sample

_GAP = (
    5.0  # mm from any white matter or bone; two banks of cortex and their sulcus are narrower than twice this
)
_OFTEN_WHITE = 0.3  # the template's blurred WM; where it is rarer, healthy gaps are as wide
_UNHEARD_OF, _LEAST_START = 3.3, 300.0  # mm of gap times that share, and the mm³ of it that start a void
_WIDEST = 14.0  # mm by which a void reaches beyond that, to the brain's surface
_IN_VENTRICLE, _BESIDE_VENTRICLE, _FAR_FROM_VENTRICLE = 0.5, 5.0, 15.0  # mm from the template's ventricles
_MIRROR_SLACK = 5.0  # mm


def find_voids(white: Volume, fluid: Array, soft: Array, places: Array, landmarks: Landmarks) -> Array:
    """Return the mask of voids, from the masks of `white` matter, of `fluid` and of `soft` tissue.

    All are (x, y, z). Fluid is soft, but bone and air are not.
    `places` are the voxels' (voxels, 3) points in the default template, in mm.
    """
    grid = white.grid
    expected = sample(landmarks.usual_white, places, 0.0).reshape(grid.shape)
    brain = landmarks.template.working
    inside = soft & (sample(brain.like(brain.data.sum(0)), places, 0.0).reshape(grid.shape) > 0.5)
    sound = white.data | ~soft | _ventricles(white.like(fluid & inside), places, landmarks)
    gap = ndimage.distance_transform_edt(~sound, grid.spacing)
    parts = masks.Parts(inside & (gap > _GAP) & (expected > _OFTEN_WHITE), grid)
    core = parts.select(parts.mean(gap * expected > _UNHEARD_OF) * parts.volumes > _LEAST_START)
    if not core.any():
        return core
    distance, nearest = ndimage.distance_transform_edt(~core, grid.spacing, return_indices=True)
    reach = np.minimum(gap[tuple(nearest)] + grid.spacing.min(), _WIDEST)
    return inside & ~sound & (distance < reach)


def _ventricles(fluid: Volume, places: Array, landmarks: Landmarks) -> Array:
    """They may be of any size. What bulges far out on one side alone is a cavity that has joined them."""
    grid, mask = fluid.grid, fluid.data
    away = sample(landmarks.from_ventricles, places).reshape(grid.shape)
    parts = masks.Parts(masks.erode(mask, float(grid.spacing.min()), grid.spacing), grid)
    joined = parts.select(parts.mean(away < _IN_VENTRICLE) > 0)
    far = joined & (away > _FAR_FROM_VENTRICLE)
    if far.any():
        mirrored = KDTree(places[joined.ravel()] * [-1, 1, 1])
        far[far] = np.isinf(mirrored.query(places[far.ravel()], distance_upper_bound=_MIRROR_SLACK)[0])
        joined &= (away < _BESIDE_VENTRICLE) | ~masks.dilate(far, _FAR_FROM_VENTRICLE, grid.spacing)
    return masks.dilate(joined, float(grid.spacing.min()), grid.spacing) | (mask & (away < _BESIDE_VENTRICLE))
