"""Using phase against the noise floor of magnitude images."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.noise.neighbourhoods import Neighbourhoods

_WEAK, _STRONG = 2.0, 3.0  # SNRs; above the second, the logarithm of a magnitude has no bias to speak of
_MOST_FLOOR = 2.5  # over the measured variance, which resampling lowers while the floor stays


def weakness(snr: Array, mask: Array) -> Array:
    """From 1 where the floor matters to 0 where it does not, for the (voxels,) `snr` in a 3D `mask`."""
    return ((_STRONG - Neighbourhoods(mask).mean(snr)) / (_STRONG - _WEAK)).clip(0, 1)


def without_floor(magnitude: Array, in_phase: Array, sigma: Array, around: Neighbourhoods) -> Array:
    """One contrast's (echoes, voxels), whose noise has the (voxels,) deviation `sigma` in each channel.

    Noise across the signal only ever adds to its magnitude, and the part `in_phase` with the surroundings
    is free of it. But true detail of the phase lies across the signal too, and grows with the echo time.
    So each echo loses only as much of that part as the first echo has nearby.
    """
    with np.errstate(all="ignore"):
        across = np.nan_to_num((magnitude / sigma) ** 2 - (in_phase / sigma) ** 2, posinf=0, neginf=0)
        pooled = np.array([around.sum(echo) for echo in across])
        noise = np.minimum(pooled[0], _MOST_FLOOR * around.sum(np.ones_like(sigma)))
        share = np.nan_to_num(noise / pooled).clip(0, 1)[:, around.cells]
        return magnitude + np.nan_to_num(share * (in_phase - magnitude))
