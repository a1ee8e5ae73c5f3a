"""From a head's classes to its tissue fractions, deep nuclei and lesions.

In R1 and in MTsat alike, grey matter lies between fluid and white matter. So the maps are joined into one
*brightness*, on which fluid is 0 and white matter 1, and a voxel's place on that scale gives its shares.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Grid, Volume
from bids_hmri.core.parallel import in_parallel, side_by_side
from bids_hmri.numerics.anatomy.landmarks import Landmarks, locate_nuclei
from bids_hmri.numerics.anatomy.mixture import CSF, GM, WM
from bids_hmri.numerics.anatomy.template import WORKING_SPACING
from bids_hmri.numerics.anatomy.warping import fit_warp, tissues_for_warp
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.resampling import sample

_BENDS = np.linspace(0, 1.5, 16)
_SAMPLES = 100_000
# A border that followed the cortex's level would sink as the cortex thins, and hide the loss.
_HALF_FLUID, _HALF_FLUID_OVER_GREY = 0.25, (0.38, 0.6)
_PIAL_SAY, _INNER_SAY = 0.2, 0.5  # the weight of the neighbours in a voxel of 1 mm
_TOLERABLE_SPREAD = 0.08
_PLAINLY_WHITE = 0.95  # half of pure white matter lies under 1, by noise and texture

_LEAST_VOLUME, _LARGEST_ISLAND = 8.0, 20e3  # mm³
_SIGNIFICANCE = 4.0  # of a lesion's darkest voxel, in spreads of white matter
_ISLAND_DEPTH, _CERTAIN_DEPTH = 2.5, 6.0  # mm below the template's grey matter
_GROWTH = 8.0  # mm from its deep core, of a lesion that touches the cortex

_WALL_DEPTH = 2.5  # mm; nearer to the template's grey matter, a ventricle's wall may be grey
_RAISED_R2STAR = 1.15  # over that of white matter
_MISLEADING_LESIONS, _FURTHER_ROUNDS = 3e3, 2  # mm³, and how often the search is then repeated
_DOUBT = 8.0  # mm around a lesion, in which grey matter may be more of it


@dataclass(frozen=True)
class Brightness:
    image: Volume  # 0 outside `measured`
    measured: Array  # the voxels that hold brain or fluid
    grey: float  # the median level of grey matter
    spread: float  # of white matter, from noise and texture together

    @property
    def half_fluid(self) -> float:
        """The level at which a voxel is half grey and half fluid."""
        return float(np.clip(_HALF_FLUID, *(self.grey * np.array(_HALF_FLUID_OVER_GREY))))

    @property
    def half_white(self) -> float:
        return (self.grey + 1) / 2


def measure_brightness(maps: Volume, classes: Array) -> Brightness:
    """`maps` are free of bias and about 1 in the brain, with R1 last. `classes` are (3, x, y, z) chances."""
    spacing, measured = spill_spacing(maps.grid), classes.sum(0) > 0.5
    white = _interior(classes[1] > 0.5, 1.5 * reach_of(maps.grid), spacing)
    fluid = _interior(classes[2] > 0.5, reach_of(maps.grid), spacing)
    values = _joined(maps.data[:, measured], white[measured])
    dark = values[fluid[measured]] if fluid.any() else values.min(keepdims=True)
    low, high = np.percentile(dark, 35), np.median(values[white[measured]])
    image = maps.like(np.zeros(measured.shape, np.float32))
    image.data[measured] = np.clip((values - low) / (high - low), -0.5, 1.5)

    # Neighbours steady a noisy voxel. They have less say at the pial side, where they would fill thin sulci.
    total, count = smooth(image.like(np.stack([image.data, measured])), 1.9 * maps.grid.spacing).data
    own, needed = image.data[measured], np.clip(1 - _TOLERABLE_SPREAD / _spread(image.data[white]), 0, 0.8)
    fine = min(1.0, 1 / maps.grid.voxel_volume)
    say = np.maximum(np.interp(own, [0.25, 0.6], [_PIAL_SAY * fine, _INNER_SAY * fine ** (1 / 3)]), needed)
    image.data[measured] = own + say * (total[measured] / count[measured] - own)
    grey = float(np.clip(np.median(image.data[classes[0] > 0.5]), 0.2, 0.85))
    return Brightness(image, measured, grey, _spread(image.data[white]))


def reach_of(grid: Grid) -> float:
    """The distance in mm over which a tissue spills into its neighbours."""
    return max(1.8, float(grid.spacing.min()))


def spill_spacing(grid: Grid) -> Array:
    """Voxel sizes for growing a mask by that distance. However thick a slice is, it spills into the next."""
    return np.minimum(grid.spacing, reach_of(grid))


def _spread(white: Array) -> float:
    return max(1.48 * float(np.median(np.abs(white - 1))), 0.01)


def _interior(mask: Array, depth: float, spacing: Array) -> Array:
    inside = masks.erode(mask, depth, spacing)
    return inside if np.count_nonzero(inside) >= 50 else mask


def _joined(maps: Array, white: Array) -> Array:
    """The (channels, voxels) maps on the scale of the last, weighted by their precision in white matter.

    R1 mixes almost linearly. MTsat leans towards the fluid, so it is first bent until it follows R1.
    """
    *others, linear = maps
    sampled = slice(None, None, 1 + len(linear) // _SAMPLES)
    channels = [linear]
    for values in others:
        tried = [_bent(values[sampled], bend) for bend in _BENDS]
        best = int(np.argmax([np.corrcoef(bent, linear[sampled])[0, 1] for bent in tried]))
        (dark, bright), (low, high) = (np.percentile(v, [3, 80]) for v in (tried[best], linear[sampled]))
        channels.append(low + (_bent(values, _BENDS[best]) - dark) * ((high - low) / (bright - dark)))
    quartiles = np.array([np.percentile(channel[white], [25, 75]) for channel in channels])
    weights = 1 / (np.diff(quartiles)[:, 0] ** 2 + 1e-4)
    return (weights / weights.sum()).astype(np.float32) @ np.array(channels, np.float32)


def _bent(values: Array, bend: float) -> Array:
    return values / (1 + np.float32(bend) * np.maximum(values, 0))


def shares_of(brightness: Brightness) -> Array:
    """GM, WM and CSF as (3, x, y, z). Far from any grey voxel, a faint difference is texture and no GM."""
    level, grid = brightness.image.data, brightness.image.grid
    darkest_grey = min(brightness.grey, 2 * brightness.half_fluid)
    fluid = np.clip((darkest_grey - level) / (2 * (darkest_grey - brightness.half_fluid)), 0, 1)
    white = np.clip((level - brightness.grey) / (_PLAINLY_WHITE - brightness.grey), 0, 1)
    plain = masks.dilate((fluid + white < 0.5) & brightness.measured, reach_of(grid), spill_spacing(grid))
    fluid, white = (np.where(plain, share, np.round(share)) for share in (fluid, white))
    return np.array([1 - fluid - white, white, fluid], np.float32) * brightness.measured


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
    whole, parts = in_parallel(lambda mask: _Parts(mask, grid), (dark, dark & open_to))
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
