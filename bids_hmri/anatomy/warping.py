"""Warping a head's tissue maps to a template's."""

import numpy as np

from bids_hmri.anatomy.pose import fit_affine
from bids_hmri.anatomy.template import WORKING_SPACING, Template
from bids_hmri.arrays import Array
from bids_hmri.spatial import diffeomorphic
from bids_hmri.spatial.filters import shrink
from bids_hmri.spatial.grid import Region, Volume, translation
from bids_hmri.spatial.masks import dice, dilate, enlarge
from bids_hmri.spatial.resampling import resample
from bids_hmri.spatial.warp import Warp
from bids_hmri.threads import in_parallel


def measured_voxels(region: Region, valid: Array) -> Array:
    """An (x, y, z) mask of all but the large gaps that a field of view leaves in the `valid` (voxels,)."""
    steps = region.grid.steps_for(4.0)
    gaps = region.volume(~valid)
    sparse = gaps.every(steps)
    near_data = dilate(
        region.volume(valid).every(steps).data, 1.5 * sparse.grid.spacing.max(), sparse.grid.spacing
    )
    if not (sparse.data & ~near_data).any():
        return np.ones(region.grid.shape, bool)
    wide = dilate(sparse.data & ~near_data, 3 * sparse.grid.spacing.max(), sparse.grid.spacing)
    return ~(gaps.data & (enlarge(wide, steps, region.grid) > 0.5))


def tissues_for_warp(tissues: Volume, known: Array, template: Template, affine: Array) -> Array:
    """GM, WM and where there are data, as (3, x, y, z), moved by `affine` to the template's working grid."""
    channels = in_parallel(
        lambda data: shrink(tissues.like(data), WORKING_SPACING, 1.25 * WORKING_SPACING),
        (*tissues.data[:2], known),
    )
    coarse = channels[0].like(np.array([channel.data for channel in channels]))
    return resample(coarse.moved(affine), template.working.grid, 0.0).data


def fit_warp(
    moving: Array, template: Template, affine: Array, iterations: tuple[int, ...], start: Warp | None = None
) -> Warp:
    """Register the result of `tissues_for_warp` to the template, with `iterations` from coarse to fine."""
    fixed = template.working
    begin = None if start is None else start.field.data
    target, source = _contrasts(fixed.data), np.concatenate([_contrasts(moving), moving[2:]])
    return Warp(affine, fixed.like(diffeomorphic.register_tissues(target, source, iterations, begin)))


def _contrasts(tissues: Array) -> Array:
    """Chiefly the brightness. GM alone would mislead where white matter meets fluid, which looks grey."""
    grey, white = tissues[:2]
    return np.array([0.9 * grey + 1.25 * white, 0.75 * white], np.float32)


def warp_between(template: Template, other: Template) -> Warp:
    """From the points of one template to those of another, which takes the head's place."""
    tissues = other.working
    affine = fit_affine(tissues, template, translation(other.centre - template.centre))
    moving = tissues_for_warp(tissues, np.ones(tissues.grid.shape, bool), template, affine)
    return fit_warp(moving, template, affine, (20, 20, 10))


def overlap(moving: Array, template: Template, warp: Warp) -> tuple[float, float, float]:
    """Dice of the warped GM and WM with the template's, and the share of its brain that has data.

    `moving` is the result of `tissues_for_warp`.
    """
    *warped, known = diffeomorphic.pull(moving, warp.field.data)
    fixed, seen = template.working.data, known > 0.5
    grey, white = (dice((warped[c] > 0.5) & seen, (fixed[c] > 0.5) & seen) for c in range(2))
    return grey, white, float(seen[fixed[0] + fixed[1] > 0.5].mean())
