"""A head's brightness is unmixed into its tissue fractions, beside its deep nuclei and its damage."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume
from bids_hmri.core.parallel import side_by_side
from bids_hmri.numerics.anatomy.brightness import Brightness, shares_of, spilled
from bids_hmri.numerics.anatomy.landmarks import Landmarks, locate_nuclei
from bids_hmri.numerics.anatomy.mixture import CSF, GM, WM
from bids_hmri.numerics.anatomy.template import WORKING_SPACING
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.resampling import sample

_CAVITY = 3.0  # mm, the least radius of one; the dark centre of a lesion is narrower
_SURFACE = 4.0  # mm, the same of damage beyond the template's WM; a thinner rim is the warp's error

_CLAIM_SLOPE, _CLAIM_OFFSET = 1.25, 0.125  # a nucleus claims no WM up to a chance of 0.1, and all from 0.9
_POSSIBLE_VENTRICLE, _LIKELY_VENTRICLE = 0.02, 0.2  # probabilities: enough for fluid, and for any voxel
_WALL = 1.45  # reaches around a ventricle into which its fluid spills
_WALL_DEPTH = 2.5  # mm; nearer to the template's grey matter, a ventricle's wall may be grey


@dataclass(frozen=True)
class Unmixed:
    """All on one grid, as (x, y, z) or (3, x, y, z)."""

    tissues: Array  # shares of GM, WM and CSF
    nuclei: Array  # 0, or 1 more than the place in NUCLEI


def unmix(
    brightness: Brightness, r2star: Array | None, warp: Warp, landmarks: Landmarks, damage: Array
) -> Unmixed:
    """Unmix a `brightness`, helped by `r2star` in 1/s, around a share of `damage`. All are (x, y, z)."""
    grid, damaged = brightness.image.grid, damage >= 0.5
    shares, carried = side_by_side(lambda: shares_of(brightness), lambda: _carried(landmarks, warp, grid))
    depth, ventricles = carried
    features = [brightness.image.data] if r2star is None else [brightness.image.data, r2star]
    nuclei = _claim_nuclei(shares, damaged, brightness.image.like(np.array(features)), warp, landmarks)

    fluid = (shares[CSF] > 0.5) & (ventricles > _POSSIBLE_VENTRICLE) & (depth > _WALL_DEPTH / 2)
    walls = spilled(fluid, grid, _WALL) | (ventricles > _LIKELY_VENTRICLE)
    _without_grey(
        shares, brightness, walls & ~spilled(nuclei > 0, grid) & (depth > _WALL_DEPTH) & (damage == 0)
    )
    if damage.any():
        _place_damage(shares, damage, depth, grid)
    return Unmixed(shares, nuclei)


def _carried(landmarks: Landmarks, warp: Warp, grid: Grid) -> Array:
    """The depth and the probability of a ventricle, on the head's `grid`."""
    steps = grid.steps_for(WORKING_SPACING)
    coarse = grid.every(steps)
    points = warp.to_template(coarse.points())
    values = [sample(volume, points, 0.0) for volume in (landmarks.depth, landmarks.ventricles)]
    return masks.enlarge(np.reshape(values, (2, *coarse.shape)), steps, grid)


def _claim_nuclei(shares: Array, damaged: Array, features: Volume, warp: Warp, landmarks: Landmarks) -> Array:
    """Their labels. Their share of WM in `shares` becomes GM."""
    nuclei = locate_nuclei(features, shares, damaged, warp, landmarks)
    white = shares[WM][nuclei.box]
    claimed = white * np.clip(_CLAIM_SLOPE * nuclei.chance - _CLAIM_OFFSET, 0, 1)
    shares[GM][nuclei.box] += claimed
    white -= claimed
    return nuclei.labels


def _without_grey(shares: Array, brightness: Brightness, where: Array) -> None:
    """White matter and fluid in one voxel look like grey matter."""
    where = where & brightness.measured & (shares[GM] > 0)
    white = np.clip(brightness.image.data[where], 0, 1)
    shares[:, where] = np.zeros_like(white), white, 1 - white


def _place_damage(shares: Array, damage: Array, depth: Array, grid: Grid) -> None:
    """A lesion is WM, or it would pass for atrophy. A cavity is fluid, and the rest is no tissue."""
    damaged = damage >= 0.5
    cavity = masks.opened(damaged & (shares[CSF] > 0.5), _CAVITY, grid.spacing)
    beyond = masks.opened(damaged & ~cavity & (depth < _WALL_DEPTH / 2), _SURFACE, grid.spacing)
    rim = (damage > 0) & ~damaged
    shares[WM][rim] += shares[GM][rim]
    shares[GM][rim] = 0
    shares[:, damaged] = [[0], [1], [0]]
    shares[:, cavity] = [[0], [0], [1]]
    shares[:, beyond] = 0


def healthy_part(white: Volume, lesions: Array) -> Volume:
    """Return the share of `white` matter outside the `lesions` and their doubtful rims. All are (x, y, z)."""
    return white.like(white.data * (lesions == 0))


def without_lesions(tissues: Volume, lesions: Array) -> Volume:
    """Return GM and the healthy part of WM as (2, x, y, z), given the (x, y, z) share of `lesions`."""
    grey, white = tissues.data[:2]
    return tissues.like(np.array([grey, healthy_part(tissues.like(white), lesions).data]))
