"""The air around a head shows what the reconstruction adds to every magnitude.

A sum of squares of N channels has E[S²] = s² + 2·N·σ². One channel's share of that does not bias a logarithm,
so only the others' is removed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bids_hmri.core.arrays import Array
from bids_hmri.numerics.noise.model import cube_shape, tile

_CUBE = 6  # voxels along the edge of a cube of air
_FEWEST_CUBES = 12
_DARK = 0.3  # of the bright tissue, which air stays under
_LIKE_DARKEST = 1.2  # times the darkest cubes' level; brighter ones hold ghosts
_EVEN = 0.94  # the air's lowest level in any image over its highest; tissue decays further
_LEAST_AIR = 0.03  # of all cubes
_FEWEST_CHANNELS, _MOST_CHANNELS = 1.5, 200  # fewer leave no bias to speak of, and more would be no noise
_RAYLEIGH_MEAN, _RAYLEIGH_SKEW = 1.913, (0.5, 0.75)  # in standard deviations; the skewness is 0.63
_SHARP_EDGE = 0.15  # standard deviations by which the cubes' minima scatter; one channel gives 0.07


@dataclass(frozen=True)
class NoiseFloor:
    """In the images' unit."""

    channels: float
    sigma: float  # of the real or imaginary part of one channel
    offset: float = 0.0  # a constant that was added to the magnitudes

    @property
    def is_raised(self) -> bool:
        """Whether it is more than one channel's."""
        return self.channels > 1 or self.offset > 0

    @property
    def level(self) -> float:
        """About the air's."""
        return self.offset + self.sigma * (2 * self.channels) ** 0.5

    def removed_from(self, signal: Array) -> Array:
        """Return a `signal` of any shape as one channel would give it. What has no value stays as it is."""
        with np.errstate(all="ignore"):
            level = np.maximum((signal - np.float32(self.offset)) / np.float32(self.sigma), 0.05)
            power = level * level - np.float32(2 * (self.channels - 1))
            # This keeps the power positive, and offsets what its wider scatter takes from the logarithm.
            power = (power + np.sqrt(power * power + np.float32(8 * (self.channels - 1)))) / 2
            return np.where(signal > 0, np.float32(self.sigma) * np.sqrt(power), signal)


def measure_floor(images: Array, head: Array | None = None) -> NoiseFloor | None:
    """Return the floor that (images, x, y, z) share, outside any `head` mask; None if they show no air."""
    air = _darkest_air(images, head)
    if air is None:
        return None
    means, deviations = air.mean(1), air.std(1, ddof=1)
    powers = np.square(air / means[:, None])
    channels = 1 / float(np.median(powers.var(1, ddof=1) / powers.mean(1) ** 2))
    if channels > _MOST_CHANNELS:
        return None
    floor = float(np.median(np.hypot(means, deviations)))
    if channels < _FEWEST_CHANNELS:
        return NoiseFloor(1.0, floor / 2**0.5)
    deviation, skew = float(np.median(deviations)), np.median(stats.skew(air, axis=1))
    # One channel's noise ends sharply at zero, and so at any constant that was added.
    if air.min(1).std() < _SHARP_EDGE * deviation and _RAYLEIGH_SKEW[0] < skew < _RAYLEIGH_SKEW[1]:
        offset = float(np.median(means - _RAYLEIGH_MEAN * deviations))
        return NoiseFloor(1.0, deviation / (2 - np.pi / 2) ** 0.5, offset)
    return NoiseFloor(channels, floor / (2 * channels) ** 0.5)


def _darkest_air(images: Array, head: Array | None) -> Array | None:
    """Samples as (cubes, voxels). Unlike dim tissue, air has the same level in every image."""
    shape = cube_shape(_CUBE, images.shape[1:])
    cubes = np.array([tile(image, shape).reshape(-1, int(np.prod(shape))) for image in images], np.float32)
    with np.errstate(invalid="ignore"):
        levels = cubes.mean(2)
        usable = np.isfinite(levels).all(0) & (np.mean(cubes > 0, axis=2) > 0.75).all(0)
    if not usable.any():
        return None
    usable &= levels.max(0) < _DARK * np.percentile(levels.max(0)[usable], 98)
    if head is not None:
        usable &= ~tile(head, shape).any(-1).ravel()
    if not usable.any():
        return None
    level = levels.mean(0)
    usable &= level < _LIKE_DARKEST * np.percentile(level[usable], 10)
    typical = np.median(levels[:, usable], axis=1)
    if usable.sum() < max(_FEWEST_CUBES, _LEAST_AIR * len(level)) or typical.min() < _EVEN * typical.max():
        return None
    air = cubes[:, usable].reshape(-1, cubes.shape[2])
    air = air[:: 1 + len(air) // 2000].astype(float)
    air = air[air.std(1) > 0.01 * air.mean(1)]
    return air if len(air) >= _FEWEST_CUBES else None
