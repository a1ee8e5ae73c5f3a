"""Weights that prefer the voxels into which no other tissue spills.

No voxel is compared with its class's typical value, which would pull every mean towards that value and hide
a true change. It is judged by its neighbours, and by the level that is commonest around it.
"""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.spatial.filters import FWHM_PER_SIGMA, gaussian_matrix, smooth
from bids_hmri.spatial.grid import Volume

_NEIGHBOURS = 1.1  # FWHM in voxels
# What a voxel loses of its log weight if all its neighbours are of another kind.
_FLUID_COST, _WHITE_COST, _BORDER_COST = 6.0, 1.8, 5.0
_NEW_FLUID_COST, _OWN_WHITE_COST = 12.0, 2.5  # beside shared weights; the second is for the voxel itself
_LEAST_WEIGHT = 1e-5  # where no voxel is pure, all count by their share
_AROUND = 10.0  # mm FWHM
# Brightness is 0 in typical grey matter and 1 in white matter.
_FLUID_BRIGHTNESS, _PEAK_WIDTH, _PEAK_STEPS = -1.3, 0.2, 5


def pure_grey(tissues: Volume) -> Array:
    """The (x, y, z) weights of GM, from the shares of GM and WM. All else counts as fluid."""
    grey, white = tissues.data[:2]
    fluid = (1 - grey - white).clip(0)
    cost = _FLUID_COST * np.minimum(fluid, 0.4) + _WHITE_COST * white
    weights = _ramp(grey, 0, 0.15) * _ramp(fluid, 0.3, 0) * np.exp(-_mean_of_neighbours(tissues.like(cost)))
    weights += _LEAST_WEIGHT * grey
    return _evened(
        _near_the_peak(tissues.like(white + _FLUID_BRIGHTNESS * fluid), weights), tissues.like(grey)
    )


def pure_interior(share: Volume) -> Array:
    """The weights of a bulky tissue, such as WM. A faint loss of `share` is texture, and is free."""
    cost = _BORDER_COST * _ramp(share.data, 0.85, 0.35)
    weights = _ramp(share.data, 0.3, 0.6) * np.exp(-_mean_of_neighbours(share.like(cost)))
    return _evened(weights + _LEAST_WEIGHT * share.data, share)


def shared_grey(tissues: Volume, shared: Array) -> Array:
    """One session's weights of GM, given the pure weights that a person's sessions have `shared`.

    Those replace the search for the peak, which follows the session's noise and hides part of a true change.
    But they are blurred by resampling and blind to atrophy, so the session's own fluid and WM still count.
    """
    grey, white = tissues.data[:2]
    fluid = (1 - grey - white).clip(0)
    around = _mean_of_neighbours(tissues.like(_NEW_FLUID_COST * np.minimum(fluid, 0.5) + _WHITE_COST * white))
    own = _ramp(grey, 0, 0.15) * _ramp(fluid, 0.3, 0) + _LEAST_WEIGHT * grey
    return np.sqrt(shared) * own * np.exp(-around - _OWN_WHITE_COST * white)


def _ramp(values: Array, zero: float, one: float) -> Array:
    return np.clip((values - zero) / (one - zero), 0, 1)


def _mean_of_neighbours(image: Volume) -> Array:
    own = float(gaussian_matrix(9, _NEIGHBOURS / FWHM_PER_SIGMA)[4, 4]) ** 3
    return (smooth(image, _NEIGHBOURS * image.grid.spacing).data - own * image.data) / (1 - own)


def _near_the_peak(brightness: Volume, weights: Array) -> Array:
    """Mixed voxels spread over all levels, and pure ones heap up at one. A mean shift climbs to that heap."""
    current = weights
    for _ in range(_PEAK_STEPS):
        peak = _local_ratio(brightness.like(current * brightness.data), current)
        current = weights / (1 + 0.5 * ((brightness.data - peak) / _PEAK_WIDTH) ** 2) ** 2
    return current


def _evened(weights: Array, share: Volume) -> Array:
    """Each part of the brain keeps its total weight, so that a nucleus does not outshine the cortex."""
    return weights * _local_ratio(share, weights)


def _local_ratio(above: Volume, below: Array) -> Array:
    top, bottom = (smooth(above.like(values), _AROUND).data for values in (above.data, below))
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 1e-20)
