"""A template made of the cohort's own tissue maps."""

from collections.abc import Iterable

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.spatial import diffeomorphic
from bids_hmri.spatial.grid import Volume
from bids_hmri.spatial.resampling import sample
from bids_hmri.spatial.warp import Warp

ROUNDS = 4


def contribution(tissues: Volume, known: Array, warp: Warp) -> Array:
    """One head's share in the mean, as (7, x, y, z) on the warp's grid.

    The channels are its three tissues, where it has data, and its displacement in voxels.
    """
    channels = tissues.like(np.concatenate([tissues.data, known[None].astype(np.float32)]))
    moved = sample(channels, warp.to_head(warp.field.grid.points()), 0.0).reshape(4, *warp.field.grid.shape)
    return np.concatenate([moved, warp.field.data])


def average(contributions: Iterable[Array], affine: Array) -> Volume:
    """The mean tissues, moved back by the mean displacement so that the shape is the cohort's own.

    Each head's affine stays that to the standard space, which keeps the template tied to it.
    """
    total, count = np.zeros(()), 0
    for count, share in enumerate(contributions, 1):  # noqa: B007
        total = total + share
    tissues = (total[:3] / np.maximum(total[3], 0.5)).astype(np.float32)
    drift = diffeomorphic.unfold((total[4:] / count).astype(np.float32))
    return Volume(diffeomorphic.pull(tissues, diffeomorphic.invert(drift)), affine)
