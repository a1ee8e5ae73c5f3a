"""R1 and MTsat are joined into one *brightness*, on which fluid is 0 and white matter 1.

In both maps grey matter lies between the two, so a voxel's place on that scale gives its tissues' shares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from bids_hmri.core.arrays import Array, Grid, Volume
from bids_hmri.numerics.anatomy.mixture import CSF, GM, SD_PER_MAD, WM
from bids_hmri.numerics.spatial import masks
from bids_hmri.numerics.spatial.filters import smooth

_REACH = 1.8  # mm over which a tissue spills into its neighbours; it takes in the diagonals of 1 mm voxels
_WHITE_DEPTH = 1.5  # reaches inside WM, from which its level is taken free of its borders
_FEWEST_INNER = 50  # voxels; with fewer that deep, a tissue's level is taken from all of it
_BENDS, _BEND_PRECISION = (0, 1.5), 0.002  # per unit of a map, from straight to strongly bent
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


def measure_brightness(maps: Volume, classes: Array, damaged: Array) -> Brightness:
    """Join (channels, x, y, z) `maps`, which are free of bias and about 1 in the brain, with R1 last.

    `classes` are the (3, x, y, z) chances of GM, WM and CSF. The mask `damaged` sets no level.
    """
    spacing, measured = _spill_spacing(maps.grid), classes.sum(0) > 0.5
    measured |= damaged & (maps.data != 0).all(0)
    classes = (classes > 0.5) & ~damaged
    white = _interior(classes[WM], _WHITE_DEPTH * _reach(maps.grid), spacing)
    fluid = _interior(classes[CSF], _reach(maps.grid), spacing)
    values = _joined(maps.data[:, measured], white[measured], ~damaged[measured])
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
    grey = float(np.clip(np.median(image.data[classes[GM]]), *_GREY_LIMITS))
    return Brightness(image, measured, grey, _spread(image.data[white]))


def _reach(grid: Grid) -> float:
    """The distance in mm over which a tissue spills into its neighbours."""
    return max(_REACH, float(grid.spacing.min()))


def _spill_spacing(grid: Grid) -> Array:
    """Voxel sizes for growing a mask by that distance. However thick a slice is, it spills into the next."""
    return np.minimum(grid.spacing, _reach(grid))


def spilled(mask: Array, grid: Grid, reaches: float = 1.0) -> Array:
    """Grow an (x, y, z) `mask` by some `reaches` over which a tissue spills into its neighbours."""
    return masks.dilate(mask, reaches * _reach(grid), _spill_spacing(grid))


def _spread(white: Array) -> float:
    return max(SD_PER_MAD * float(np.median(np.abs(white - 1))), _LEAST_SPREAD)


def _interior(mask: Array, depth: float, spacing: Array) -> Array:
    inside = masks.erode(mask, depth, spacing)
    return inside if np.count_nonzero(inside) >= _FEWEST_INNER else mask


def _joined(maps: Array, white: Array, healthy: Array) -> Array:
    """The (channels, voxels) maps on the scale of the last, weighted by their precision in white matter.

    R1 mixes almost linearly. MTsat leans towards the fluid, so it is first bent until it follows R1.
    """
    *others, linear = maps
    sampled = np.flatnonzero(healthy)[:: 1 + len(linear) // _SAMPLES]
    channels = [linear]
    for values in others:
        bent = _bent(values, _best_bend(values[sampled], linear[sampled]))
        (dark, bright), (low, high) = (np.percentile(v[sampled], _ANCHORS) for v in (bent, linear))
        channels.append(low + (bent - dark) * ((high - low) / (bright - dark)))
    quartiles = np.array([np.percentile(channel[white], [25, 75]) for channel in channels])
    weights = 1 / (np.diff(quartiles)[:, 0] ** 2 + _LEAST_VARIANCE)
    return (weights / weights.sum()).astype(np.float32) @ np.array(channels, np.float32)


def _best_bend(values: Array, linear: Array) -> float:
    """It takes any value. Between two scans of a head, a step of 0.1 would move all the cortex by 1%."""
    return minimize_scalar(
        lambda bend: -np.corrcoef(_bent(values, bend), linear)[0, 1],
        bounds=_BENDS,
        options={"xatol": _BEND_PRECISION},
    ).x


def _bent(values: Array, bend: float) -> Array:
    return values / (1 + np.float32(bend) * np.maximum(values, 0))


def shares_of(brightness: Brightness) -> Array:
    """Return GM, WM and CSF as (3, x, y, z). Far from any grey voxel, a faint difference is only texture."""
    level, grid = brightness.image.data, brightness.image.grid
    darkest_grey = min(brightness.grey, 2 * brightness.half_fluid)
    fluid = np.clip((darkest_grey - level) / (2 * (darkest_grey - brightness.half_fluid)), 0, 1)
    white = np.clip((level - brightness.grey) / (_PLAINLY_WHITE - brightness.grey), 0, 1)
    plain = spilled((fluid + white < 0.5) & brightness.measured, grid)
    fluid, white = (np.where(plain, share, np.round(share)) for share in (fluid, white))
    return np.array([1 - fluid - white, white, fluid], np.float32) * brightness.measured
