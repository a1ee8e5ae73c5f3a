"""A head's classes are unmixed into its tissue fractions, deep nuclei and lesions.

In R1 and in MTsat alike, grey matter lies between fluid and white matter. So the maps are joined into one
*brightness*, on which fluid is 0 and white matter 1, and a voxel's place on that scale gives its shares. A
lesion of white matter is what looks grey or darker, where no grey matter belongs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Grid, Volume
from bids_hmri.core.parallel import in_parallel, side_by_side
from bids_hmri.numerics.anatomy.landmarks import Landmarks, locate_nuclei
from bids_hmri.numerics.anatomy.mixture import CSF, GM, SD_PER_MAD, WM
from bids_hmri.numerics.anatomy.template import WORKING_SPACING
from bids_hmri.numerics.anatomy.warping import COARSE_ITERATIONS, fit_warp, tissues_for_warp
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.resampling import sample

_REACH = 1.8  # mm over which a tissue spills into its neighbours; it takes in the diagonals of 1 mm voxels
_WHITE_DEPTH = 1.5  # reaches inside WM, from which its level is taken free of its borders
_FEWEST_INNER = 50  # voxels; with fewer that deep, a tissue's level is taken from all of it
_BENDS = np.linspace(0, 1.5, 16)  # per unit of a map, from straight to strongly bent; each takes a trial
_SAMPLES = 100_000  # voxels on which the bends are tried; more would take longer
_ANCHORS = (3, 80)  # percentiles, in fluid and in WM, at which a bent map is matched to R1
_LEAST_VARIANCE = 1e-4  # added to WM's squared quartile range, so that no map takes all weight
_PURE_FLUID = 35  # percentile of the fluid that is 0; under the median, since its brighter voxels hold tissue
_LIMITS = (-0.5, 1.5)  # brightness; an outlier beyond would drag its neighbours along
_NEIGHBOURS = 1.9  # FWHM in voxels; wider steadies a noisy voxel more, and blurs the borders
_PIAL_SAY, _INNER_SAY = 0.2, 0.5  # of the neighbours of a 1 mm voxel; more would fill thin sulci
_PIAL_TO_INNER = (0.25, 0.6)  # brightness, from about half fluid to grey, over which that say rises
_TOLERABLE_SPREAD = 0.08  # of WM's brightness; in a noisier image the neighbours get more say
_MOST_SAY = 0.8  # so that a voxel keeps some of its own value
_LEAST_SPREAD = 0.01  # of WM's brightness, so that in an image without noise not every dip is significant
_GREY_LIMITS = (0.2, 0.85)  # brightness; grey matter must stay apart from both fluid and WM
# Brightness. A border that followed the cortex's level would sink as the cortex thins, and hide the loss.
_HALF_FLUID, _HALF_FLUID_OVER_GREY = 0.27, (0.38, 0.6)
_PLAINLY_WHITE = 0.95  # brightness; half of pure white matter lies under 1, by noise and texture

_DARK_ABOVE, _PLAIN_BELOW = 0.02, 0.05  # brightness from half white: a lesion's rim, and its darkest voxel
_THICK_ABOVE = 0.05  # brightness over GM's, up to which a thick core counts as grey despite noise
_SIGNIFICANCE = 4.0  # spreads of WM by which a lesion's darkest voxel stands out; less lets noise through
_LEAST_VOLUME = 8.0  # mm³; a smaller one finds more lesions, and more specks of noise
_LARGEST_ISLAND = 20e3  # mm³; a larger dark body is taken for the cortex, nuclei and fluid
_ISLAND_DEPTH, _CERTAIN_DEPTH = 2.5, 6.0  # mm below the template's GM; higher up, a misplaced sulcus may lie
_CENTRAL = 0.04  # probability of a ventricle or nucleus, from which a thin dark sheet may be a part of them
_MOST_CENTRAL = 0.25  # the share of a thin lesion that may lie there
_MOST_NUCLEUS = 0.3  # probability of a nucleus, from which a dark voxel is rather that than a lesion
_RAISED_R2STAR = 1.15  # over that of white matter; it marks the iron of a nucleus, which a lesion lacks
_PURE_WHITE = 0.95  # share of WM in the voxels that give its R2*, so that no border counts
_GROWTH = 8.0  # mm from its deep core, of a lesion that touches the cortex; more would run on into cortex
_LEAST_LESION = 0.51  # share in a voxel that was found, so that it stays in the lesions' mask
_MISLEADING_LESIONS = 3e3  # mm³; more mislead the warp that places the atlas
_FURTHER_ROUNDS = 2  # of the search in that case; each can uncover more, and takes another warp
_DOUBT = 8.0  # mm around a lesion, in which grey matter may be more of it

_CLAIM_SLOPE, _CLAIM_OFFSET = 1.25, 0.125  # a nucleus claims no WM up to a chance of 0.1, and all from 0.9
_POSSIBLE_VENTRICLE, _LIKELY_VENTRICLE = 0.02, 0.2  # probabilities: enough for fluid, and for any voxel
_WALL = 1.45  # reaches around a ventricle into which its fluid spills; wider hides lesions on the wall
_WALL_DEPTH = 2.5  # mm; nearer to the template's grey matter, a ventricle's wall may be grey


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
    """Join (channels, x, y, z) `maps`, which are free of bias and about 1 in the brain, with R1 last.

    `classes` are the (3, x, y, z) chances of GM, WM and CSF.
    """
    spacing, measured = _spill_spacing(maps.grid), classes.sum(0) > 0.5
    white = _interior(classes[WM] > 0.5, _WHITE_DEPTH * _reach(maps.grid), spacing)
    fluid = _interior(classes[CSF] > 0.5, _reach(maps.grid), spacing)
    values = _joined(maps.data[:, measured], white[measured])
    dark = values[fluid[measured]] if fluid.any() else values.min(keepdims=True)
    low, high = np.percentile(dark, _PURE_FLUID), np.median(values[white[measured]])
    image = maps.like(np.zeros(measured.shape, np.float32))
    image.data[measured] = np.clip((values - low) / (high - low), *_LIMITS)

    # Neighbours steady a noisy voxel. They have less say at the pial side, where they would fill thin sulci.
    total, count = smooth(image.like(np.stack([image.data, measured])), _NEIGHBOURS * maps.grid.spacing).data
    needed = np.clip(1 - _TOLERABLE_SPREAD / _spread(image.data[white]), 0, _MOST_SAY)
    own, fine = image.data[measured], min(1.0, 1 / maps.grid.voxel_volume)
    say = np.maximum(np.interp(own, _PIAL_TO_INNER, [_PIAL_SAY * fine, _INNER_SAY * fine ** (1 / 3)]), needed)
    image.data[measured] = own + say * (total[measured] / count[measured] - own)
    grey = float(np.clip(np.median(image.data[classes[GM] > 0.5]), *_GREY_LIMITS))
    return Brightness(image, measured, grey, _spread(image.data[white]))


def _reach(grid: Grid) -> float:
    """The distance in mm over which a tissue spills into its neighbours."""
    return max(_REACH, float(grid.spacing.min()))


def _spill_spacing(grid: Grid) -> Array:
    """Voxel sizes for growing a mask by that distance. However thick a slice is, it spills into the next."""
    return np.minimum(grid.spacing, _reach(grid))


def _spread(white: Array) -> float:
    return max(SD_PER_MAD * float(np.median(np.abs(white - 1))), _LEAST_SPREAD)


def _interior(mask: Array, depth: float, spacing: Array) -> Array:
    inside = masks.erode(mask, depth, spacing)
    return inside if np.count_nonzero(inside) >= _FEWEST_INNER else mask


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
        (dark, bright), (low, high) = (np.percentile(v, _ANCHORS) for v in (tried[best], linear[sampled]))
        channels.append(low + (_bent(values, _BENDS[best]) - dark) * ((high - low) / (bright - dark)))
    quartiles = np.array([np.percentile(channel[white], [25, 75]) for channel in channels])
    weights = 1 / (np.diff(quartiles)[:, 0] ** 2 + _LEAST_VARIANCE)
    return (weights / weights.sum()).astype(np.float32) @ np.array(channels, np.float32)


def _bent(values: Array, bend: float) -> Array:
    return values / (1 + np.float32(bend) * np.maximum(values, 0))


def _shares_of(brightness: Brightness) -> Array:
    """GM, WM and CSF as (3, x, y, z). Far from any grey voxel, a faint difference is texture and no GM."""
    level, grid = brightness.image.data, brightness.image.grid
    darkest_grey = min(brightness.grey, 2 * brightness.half_fluid)
    fluid = np.clip((darkest_grey - level) / (2 * (darkest_grey - brightness.half_fluid)), 0, 1)
    white = np.clip((level - brightness.grey) / (_PLAINLY_WHITE - brightness.grey), 0, 1)
    plain = masks.dilate((fluid + white < 0.5) & brightness.measured, _reach(grid), _spill_spacing(grid))
    fluid, white = (np.where(plain, share, np.round(share)) for share in (fluid, white))
    return np.array([1 - fluid - white, white, fluid], np.float32) * brightness.measured


def find_lesions(brightness: Brightness, depth: Array, open_to: Array, central: Array, iron: Array) -> Array:
    """Return the mask of lesions within `open_to`. `iron` marks a raised R2*; all arrays are (x, y, z).

    `depth` is that of `Landmarks`, in mm. Cortex, nuclei and fluid form one body, so a dark island is suspect
    wherever it lies. What touches that body may be the floor of a sulcus, or in the `central` brain a slit of
    a ventricle, and needs more proof.
    """
    level, grid = brightness.image.data, brightness.image.grid
    dark = brightness.measured & (level < brightness.half_white + _DARK_ABOVE)
    plain = level < min(1 - _SIGNIFICANCE * brightness.spread, brightness.half_white - _PLAIN_BELOW)
    thick = masks.erode(dark & open_to, _reach(grid), _spill_spacing(grid))
    thick &= level < brightness.grey + _THICK_ABOVE
    whole, parts = in_parallel(lambda mask: _Parts(mask, grid), (dark, dark & open_to))
    isolated = whole.select(whole.volumes < _LARGEST_ISLAND)

    deep, solid = parts.mean(depth) > _ISLAND_DEPTH, parts.mean(thick) > 0
    alone = parts.mean(isolated) > 0.5
    suspect = np.where(alone, deep | solid, deep & (solid | (parts.mean(central) < _MOST_CENTRAL)))
    suspect &= (parts.mean(plain) > 0) & (parts.mean(iron) < 0.5) & (parts.volumes >= _LEAST_VOLUME)
    found = parts.select(suspect)

    seeds = thick & (depth > _CERTAIN_DEPTH) & ~central & ~iron & ~found
    if seeds.any():
        steps = int(np.ceil(_GROWTH / grid.spacing.min()))
        near = masks.dilate(seeds, steps * float(grid.spacing.min()), grid.spacing)
        open_to = near & parts.mask & (depth > _ISLAND_DEPTH)
        found |= ndimage.binary_dilation(seeds, iterations=steps, mask=open_to)
    return found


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
    """Unmix a `brightness`, helped by `r2star` in 1/s. A `marked` mask replaces the search for lesions.

    All are (x, y, z) on one grid.
    """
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
    return fit_warp(moving, template, affine, COARSE_ITERATIONS)


def _unmix_once(
    brightness: Brightness, r2star: Array | None, warp: Warp, landmarks: Landmarks, marked: Array | None
) -> Unmixed:
    grid = brightness.image.grid
    shares, carried = side_by_side(lambda: _shares_of(brightness), lambda: _carried(landmarks, warp, grid))
    depth, ventricles, nearness = carried
    features = [brightness.image.data] if r2star is None else [brightness.image.data, r2star]
    nuclei = _claim_nuclei(shares, brightness.image.like(np.array(features)), warp, landmarks)

    free = ~masks.dilate(nuclei > 0, _reach(grid), _spill_spacing(grid))
    cavities = (shares[CSF] > 0.5) & (ventricles > _POSSIBLE_VENTRICLE) & (depth > _WALL_DEPTH / 2)
    walls = masks.dilate(cavities, _WALL * _reach(grid), _spill_spacing(grid))
    if marked is None:
        iron = np.zeros(grid.shape, bool)
        if r2star is not None:
            iron = r2star > _RAISED_R2STAR * np.median(r2star[shares[WM] > _PURE_WHITE])
        open_to, central = free & ~walls & (nearness < _MOST_NUCLEUS), ventricles + nearness > _CENTRAL
        found = find_lesions(brightness, depth, open_to, central, iron)
        lesions = _with_rims(found, shares, grid)
    else:
        lesions = marked.astype(np.float32)
    rim = (walls | (ventricles > _LIKELY_VENTRICLE)) & free & (depth > _WALL_DEPTH) & (lesions == 0)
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
    claimed = white * np.clip(_CLAIM_SLOPE * nuclei.chance - _CLAIM_OFFSET, 0, 1)
    shares[GM][nuclei.box] += claimed
    white -= claimed
    return nuclei.labels


def _with_rims(found: Array, shares: Array, grid: Grid) -> Array:
    """The share of lesion: all that is not white, in what was `found` and just around it."""
    around = masks.dilate(found, float(grid.spacing.max()), grid.spacing)
    return np.where(found, np.maximum(1 - shares[WM], _LEAST_LESION), shares[GM] * around).astype(np.float32)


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


def healthy_part(white: Volume, lesions: Array) -> Volume:
    """Return the share of `white` matter that is not that of `lesions`. All are (x, y, z)."""
    ill = np.minimum(lesions, white.data)
    return white.like(np.subtract(white.data, ill, out=ill))


def without_lesions(tissues: Volume, lesions: Array) -> Volume:
    """Return GM and the healthy part of WM as (2, x, y, z), given the (x, y, z) share of `lesions`."""
    grey, white = tissues.data[:2]
    return tissues.like(np.array([grey, healthy_part(tissues.like(white), lesions).data]))
