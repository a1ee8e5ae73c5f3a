"""The substantia nigra, the red nucleus and the dentate look like white matter, but for their iron.

Each is sought as an ellipsoid of raised R2* near its usual place, and R2* then draws its border.
"""

from itertools import product

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist
from scipy.special import expit

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box, transform_points
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.numerics.spatial.masks import largest_component

# In the order of IRON_NUCLEI: the centre in the right half of the default template, and the half axes, in mm.
_CENTRES = np.array([(10, -17, -13), (5, -20, -9), (15, -57, -35)], np.float32)
_AXES = np.array([(4, 6.5, 4.5), (3.7, 3.7, 4.2), (6, 8.5, 6)], np.float32)
_NEIGHBOURS = ((0, 1), (2,))  # those that are sought together, or each might take the other's place
_REACH = 4.0  # mm along each axis; the warp's error
_SHIFTS = np.array(list(product(np.linspace(-_REACH, _REACH, 7, dtype=np.float32), repeat=3)))
_SHIFT_COST = 0.008  # of the fit, per mm²; it keeps the search from running to a vein
_EXCESS = (-0.3, 1.0)  # limits of R2* over the usual, so that neither fluid nor a vein decides
_SAMPLES = 6000  # voxels on which the shifts are tried; more would take longer
_SOFTNESS = 0.1  # of the axes; over this width an ellipsoid fades, so that its fit is smooth in the shift
_FIRST_STEP, _PRECISION = 0.7, 0.03  # mm, of the search between those shifts
_CORE, _BORDER, _SURROUNDINGS = 0.7, 1.4, 1.9  # multiples of the axes
_STEADYING = 1.8  # mm FWHM
_LEAST_CONTRAST = 1.1  # of R2* over that around; with less iron, as in a child, the usual place decides


def locate_iron_nuclei(solid: Volume, r2star: Array | None, warp: Warp) -> Array:
    """Label the mask `solid` with 0, or with 1 more than the place in IRON_NUCLEI. All are (x, y, z).

    `r2star` is in any unit, and the `warp` leads from the default template.
    """
    labels = np.zeros(solid.grid.shape, np.uint8)
    for side, group in product((-1, 1), map(np.array, _NEIGHBOURS)):
        centres, axes = _CENTRES[group] * np.array([side, 1, 1], np.float32), _AXES[group]
        box = _box_around(centres, axes, solid, warp)
        near = Region(solid.grid.crop(box), solid.data[box])
        places = warp.to_template(near.points())
        on_side = side * places[:, 0] > 0
        radii = _radii(places - centres[:, None], axes)
        inside = radii.min(0) < 1
        if r2star is not None and (radii.min(1, initial=1) < _CORE).all():
            steady = smooth_weighted(Volume(r2star[box], near.grid.affine), near.mask, _STEADYING)
            radii, inside = _follow_iron(steady.data[near.mask], places - centres[:, None], axes, on_side)
        for n, number in enumerate(group):
            labels[box][largest_component(near.volume(inside & on_side & (radii.argmin(0) == n)).data)] = (
                1 + number
            )
    return labels


def _box_around(centres: Array, axes: Array, like: Volume, warp: Warp) -> tuple[slice, ...]:
    reach = (_BORDER * axes + _REACH)[:, None] * np.array(list(product((-1, 1), repeat=3)), np.float32)
    corners = warp.to_head((centres[:, None] + reach).reshape(-1, 3))
    voxels = transform_points(np.linalg.inv(like.affine), corners).round().astype(int)
    ends = np.zeros(like.grid.shape, bool)
    ends[tuple(voxels.clip(0, np.array(like.grid.shape) - 1).T)] = True
    return bounding_box(ends)


def _follow_iron(rates: Array, offsets: Array, axes: Array, on_side: Array) -> tuple[Array, Array]:
    """The (nuclei, voxels) radii from the centres that fit best, and the voxels inside any of the nuclei."""
    radii = _radii(offsets - _best_shift(rates, offsets, axes, on_side), axes)
    nearest, radius = radii.argmin(0), radii.min(0)
    around = rates[(radius > _BORDER) & (radius < _SURROUNDINGS)]
    cores = np.array([np.median(rates[own < _CORE]) if (own < _CORE).any() else 0 for own in radii])
    if not around.size or (cores < _LEAST_CONTRAST * np.median(around)).all():
        radii = _radii(offsets, axes)
        return radii, radii.min(0) < 1
    is_seen = cores[nearest] >= _LEAST_CONTRAST * np.median(around)
    is_rich = rates > (cores[nearest] + np.median(around)) / 2
    return radii, np.where(is_seen, is_rich & (radius < _BORDER), radius < 1)


def _best_shift(rates: Array, offsets: Array, axes: Array, on_side: Array) -> Array:
    """The shift after which the ellipsoids hold the most iron.

    It may lie between the _SHIFTS. Otherwise the least change of the warp would make the nuclei jump.
    """
    excess = np.clip(rates / np.median(rates) - 1, *_EXCESS) * on_side
    chosen = np.random.default_rng(0).permutation(len(rates))[:_SAMPLES]
    inside = [
        cdist(_SHIFTS / own, places[chosen] / own) < 1 for places, own in zip(offsets, axes, strict=True)
    ]
    start = _SHIFTS[np.argmax(np.any(inside, axis=0) @ excess[chosen] * _trust(_SHIFTS))]
    near = _radii(offsets - start, axes).min(0) < _SURROUNDINGS
    offsets, excess = offsets[:, near], excess[near]

    def misfit(shift: Array) -> float:
        return float(-expit((1 - _radii(offsets - shift, axes).min(0)) / _SOFTNESS) @ excess * _trust(shift))

    inwards = np.vstack([np.zeros(3), np.diag(np.copysign(_FIRST_STEP, -start))])
    options = {"initial_simplex": start + inwards, "xatol": _PRECISION, "fatol": np.inf}
    return optimize.minimize(
        misfit, start, method="Nelder-Mead", bounds=[(-_REACH, _REACH)] * 3, options=options
    ).x


def _trust(shifts: Array) -> Array:
    return 1 - _SHIFT_COST * (shifts**2).sum(-1)


def _radii(offsets: Array, axes: Array) -> Array:
    """Of (nuclei, voxels, 3) `offsets` from the centres, as multiples of the axes."""
    return np.linalg.norm(offsets / axes[:, None], axis=-1)
