"""From a head's classes to its tissue fractions, deep nuclei and lesions."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.anatomy.fractions import Brightness, reach_of, shares_of, spill_spacing
from bids_hmri.anatomy.landmarks import Landmarks
from bids_hmri.anatomy.lesions import find_lesions
from bids_hmri.anatomy.mixture import CSF, GM, WM
from bids_hmri.anatomy.nuclei import locate_nuclei
from bids_hmri.anatomy.template import WORKING_SPACING
from bids_hmri.anatomy.warping import fit_warp, tissues_for_warp
from bids_hmri.arrays import Array
from bids_hmri.spatial import masks
from bids_hmri.spatial.grid import Grid, Volume
from bids_hmri.spatial.resampling import sample
from bids_hmri.spatial.warp import Warp
from bids_hmri.threads import side_by_side

_WALL_DEPTH = 2.5  # mm; nearer to the template's grey matter, a ventricle's wall may be grey
_RAISED_R2STAR = 1.15  # over that of white matter
_MISLEADING_LESIONS, _FURTHER_ROUNDS = 3e3, 2  # mm³, and how often the search is then repeated
_DOUBT = 8.0  # mm around a lesion, in which grey matter may be more of it


@dataclass(frozen=True)
class Unmixed:
    """All on one grid, as (x, y, z) or (3, x, y, z)."""

    tissues: Array  # shares of GM, WM and CSF
    lesions: Array  # the part of WM that is lesion
    nuclei: Array  # 0, or 1 more than the place in NUCLEI
    warp: Warp  # the coarse one that placed the atlas


def unmix(
    brightness: Brightness, r2star: Array | None, warp: Warp, landmarks: Landmarks, marked: Array | None
) -> Unmixed:
    """A `marked` mask of lesions replaces the search for them."""
    found, grid = _unmix_once(brightness, r2star, warp, landmarks, marked), brightness.image.grid
    for _ in range(_FURTHER_ROUNDS if marked is None else 0):
        if found.lesions.sum() * grid.voxel_volume < _MISLEADING_LESIONS:
            break
        found = _unmix_once(brightness, r2star, _warp_past_lesions(found, grid, landmarks), landmarks, None)
    return found


def _warp_past_lesions(found: Unmixed, grid: Grid, landmarks: Landmarks) -> Warp:
    """Large lesions draw the template's grey matter over themselves, which hides most of them."""
    template, affine = landmarks.with_grey_nuclei, found.warp.affine
    doubtful = masks.dilate(found.lesions >= 0.5, _DOUBT, grid.spacing) & (found.tissues[GM] > 0.5)
    moving = tissues_for_warp(Volume(found.tissues, grid.affine), ~doubtful, template, affine)
    return fit_warp(moving, template, affine, (20, 20, 0))


def _unmix_once(
    brightness: Brightness, r2star: Array | None, warp: Warp, landmarks: Landmarks, marked: Array | None
) -> Unmixed:
    grid = brightness.image.grid
    shares, carried = side_by_side(lambda: shares_of(brightness), lambda: _carried(landmarks, warp, grid))
    depth, ventricles, nearness = carried
    features = [brightness.image.data] if r2star is None else [brightness.image.data, r2star]
    nuclei = _claim_nuclei(shares, brightness.image.like(np.array(features)), warp, landmarks)

    free = ~masks.dilate(nuclei > 0, reach_of(grid), spill_spacing(grid))
    cavities = (shares[CSF] > 0.5) & (ventricles > 0.02) & (depth > _WALL_DEPTH / 2)
    walls = _walls(cavities, grid)
    if marked is None:
        iron = np.zeros(grid.shape, bool)
        if r2star is not None:
            iron = r2star > _RAISED_R2STAR * np.median(r2star[shares[WM] > 0.95])
        open_to, central = free & ~walls & (nearness < 0.3), ventricles + nearness > 0.04
        found = find_lesions(brightness, depth, open_to, central, iron)
        lesions = _with_rims(found, shares, grid)
    else:
        lesions = marked.astype(np.float32)
    rim = (walls | (ventricles > 0.2)) & free & (depth > _WALL_DEPTH) & (lesions == 0)
    _without_grey(shares, brightness, rim)
    _as_white(shares, lesions)
    return Unmixed(shares, lesions, nuclei * (lesions < 0.5), warp)


def _carried(landmarks: Landmarks, warp: Warp, grid: Grid) -> Array:
    """The depth, and the probabilities of a ventricle and of any nucleus, on the head's `grid`."""
    steps = grid.steps_for(WORKING_SPACING)
    coarse = grid.every(steps)
    points = warp.to_template(coarse.points())
    any_nucleus = landmarks.nuclei.like(landmarks.nuclei.data.sum(0))
    values = [sample(volume, points, 0.0) for volume in (landmarks.depth, landmarks.ventricles, any_nucleus)]
    return masks.enlarge(np.reshape(values, (3, *coarse.shape)), steps, grid)


def _claim_nuclei(shares: Array, features: Volume, warp: Warp, landmarks: Landmarks) -> Array:
    """Their labels. Their share of WM in `shares` becomes GM."""
    nuclei = locate_nuclei(features, shares, warp, landmarks)
    white = shares[WM][nuclei.box]
    claimed = white * np.clip(1.25 * nuclei.chance - 0.125, 0, 1)
    shares[GM][nuclei.box] += claimed
    white -= claimed
    return nuclei.labels


def _walls(cavities: Array, grid: Grid) -> Array:
    """The ventricles, with the voxels into which their fluid spills."""
    return masks.dilate(cavities, 1.45 * reach_of(grid), spill_spacing(grid))


def _with_rims(found: Array, shares: Array, grid: Grid) -> Array:
    """The share of lesion: all that is not white, in what was `found` and just around it."""
    around = masks.dilate(found, float(grid.spacing.max()), grid.spacing)
    return np.where(found, np.maximum(1 - shares[WM], 0.51), shares[GM] * around).astype(np.float32)


def _without_grey(shares: Array, brightness: Brightness, where: Array) -> None:
    """White matter and fluid in one voxel look like grey matter."""
    where = where & brightness.measured & (shares[GM] > 0)
    white = np.clip(brightness.image.data[where], 0, 1)
    shares[:, where] = np.zeros_like(white), white, 1 - white


def _as_white(shares: Array, lesions: Array) -> None:
    """The share of lesion passes from GM and CSF to white matter."""
    inside = lesions > 0
    grey, white, fluid = shares[:, inside]
    kept = 1 - lesions[inside] / np.maximum(grey + fluid, lesions[inside])
    shares[:, inside] = grey * kept, np.minimum(white + lesions[inside], 1), fluid * kept
