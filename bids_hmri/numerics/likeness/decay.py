"""The echoes of a train follow a smooth decay, in every voxel. `logs` are (echoes, voxels) log signals."""

import numpy as np
from scipy.stats import median_abs_deviation

from bids_hmri.core.arrays import Array

LEAST_BREAK = 0.05  # of the signal, in a typical voxel
_PROMINENCE = 3.5  # over the typical step; motion and dephasing spoil all steps alike
_SMOOTH = 0.015  # real decays miss an exponential by less
FEWEST_ECHOES = 5
_FEWEST_VOXELS = 100


def breaks(logs: Array, times: Array) -> list[int]:
    """List the echoes after which the image changes its pattern, as if the next were of another scan."""
    if len(times) < FEWEST_ECHOES or logs.shape[1] < _FEWEST_VOXELS:
        return []
    steps, gaps = np.diff(logs, axis=0), np.diff(times)[:, None]
    spreads = median_abs_deviation(steps - np.median(steps / gaps, axis=0) * gaps, axis=1, scale="normal")
    return np.flatnonzero(spreads > max(LEAST_BREAK, _PROMINENCE * np.median(spreads))).tolist()


def misplaced(logs: Array, times: Array) -> list[int]:
    """List the echoes that would have to change places for the decay to be smooth.

    Fat and the noise floor bend a decay too, but no other order mends that. A gain of every second echo does
    not count.
    """
    if len(times) < FEWEST_ECHOES or logs.shape[1] < _FEWEST_VOXELS:
        return []
    levels = np.median(logs - logs.mean(0), axis=1)
    order = np.argsort(-levels, kind="stable")
    design = np.stack([times**0, times, np.arange(len(times)) % 2], axis=1)
    stored, in_order = (
        np.std(own - design @ np.linalg.pinv(design) @ own) for own in (levels, levels[order])
    )
    is_mended = in_order < _SMOOTH < stored and stored > _PROMINENCE * in_order
    return np.flatnonzero(order != np.arange(len(times))).tolist() if is_mended else []
