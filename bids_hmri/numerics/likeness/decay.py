"""The echoes of a train follow a smooth decay, in every voxel. `logs` are (echoes, voxels) log signals."""

import numpy as np
from scipy.stats import median_abs_deviation

from bids_hmri.core.arrays import Array

LEAST_BREAK = 0.05  # of the signal, in a typical voxel
_PROMINENCE = 3.5  # over the typical step; motion and dephasing spoil all steps alike
FEWEST_FOR_BREAKS, FEWEST_FOR_ZIGZAG = 5, 6
_FEWEST_VOXELS = 100


def breaks(logs: Array, times: Array) -> list[int]:
    """List the echoes after which the image changes its pattern, as if the next were of another scan."""
    if len(times) < FEWEST_FOR_BREAKS or logs.shape[1] < _FEWEST_VOXELS:
        return []
    steps, gaps = np.diff(logs, axis=0), np.diff(times)[:, None]
    spreads = median_abs_deviation(steps - np.median(steps / gaps, axis=0) * gaps, axis=1, scale="normal")
    return np.flatnonzero(spreads > max(LEAST_BREAK, _PROMINENCE * np.median(spreads))).tolist()


def zigzag(logs: Array, times: Array) -> Array:
    """Return the (echoes,) log gains that nearly all voxels share, and that no bowed decay explains.

    A gain of every second echo does not count, because a bipolar readout has one. `times` are in any unit.
    """
    if len(times) < FEWEST_FOR_ZIGZAG or logs.shape[1] < _FEWEST_VOXELS:
        return np.zeros(len(times))
    scaled = times / times.max()
    is_even = np.rint((scaled - scaled[0]) / np.diff(scaled).min()) % 2
    design = np.stack([scaled**0, scaled, scaled**2, is_even], axis=1)
    low, middle, high = np.percentile(logs - design @ np.linalg.pinv(design) @ logs, [10, 50, 90], axis=1)
    return np.where(low * high > 0, middle, 0)
