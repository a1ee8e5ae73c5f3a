"""A cluster consists of a mask's voxels that touch by a face or an edge and share their sign.

A voxel's height is its statistic over the forming threshold, with its sign. A cluster's score is its extent
plus a fraction that grows with its peak. Small clusters often have the same extent, and without that fraction
a test would be much stricter than it says.
"""

import itertools

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel


class Neighbourhood:
    def __init__(self, mask: Array) -> None:
        padded = np.pad(mask, 1)
        self.size, self.places = padded.size, np.flatnonzero(padded)
        strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
        steps = [step for step in itertools.product((-1, 0, 1), repeat=3) if 0 < np.abs(step).sum() < 3]
        self.offsets = np.array(steps) @ strides

    def label(self, heights: Array) -> tuple[Array, Array]:
        """Number the clusters of (voxels,) `heights` from 1, with 0 for heights up to 1, and score each."""
        voxels, labels = np.flatnonzero(np.abs(heights) > 1), np.zeros(len(heights), np.int32)
        state = np.zeros(self.size, np.int32)
        scores = _flood(state, self.places[voxels], heights[voxels].astype(np.float32), self.offsets)
        labels[voxels] = state[self.places[voxels]] - 1
        return labels, scores

    def largest(self, images: Array, voxels: Array, heights: Array, count: int) -> Array:
        """Return the (count,) highest scores of a cluster in each of `count` sparse images.

        The (n,) `images`, `voxels` and `heights` list all that lies beyond the threshold.
        """
        order = np.argsort(images, kind="stable")
        starts = np.searchsorted(images[order], np.arange(count + 1))
        state = np.zeros(self.size, np.int32)
        return _largest(state, self.places[voxels[order]], heights[order], starts, self.offsets)


@kernel
def _flood(state: Array, places: Array, heights: Array, offsets: Array) -> Array:
    """Write cluster numbers, from 2, into an empty `state`; returns their scores."""
    for n in range(len(places)):
        state[places[n]] = 1 if heights[n] > 0 else -1
    queue, number = np.empty(len(places), np.int64), 1
    for seed in places:
        sign = state[seed]
        if abs(sign) != 1:
            continue
        number, done, size = number + 1, 0, 1
        queue[0], state[seed] = seed, number
        while done < size:
            for offset in offsets:
                if state[queue[done] + offset] == sign:
                    queue[size] = queue[done] + offset
                    state[queue[size]] = number
                    size += 1
            done += 1
    sizes, peaks = np.zeros(number - 1), np.ones(number - 1)
    for n in range(len(places)):
        cluster = state[places[n]] - 2
        sizes[cluster] += 1
        peaks[cluster] = max(peaks[cluster], abs(heights[n]))
    return sizes + 1 - 1 / peaks


@kernel
def _largest(state: Array, places: Array, heights: Array, starts: Array, offsets: Array) -> Array:
    scores = np.zeros(len(starts) - 1)
    for n in range(len(scores)):
        members = places[starts[n] : starts[n + 1]]
        if len(members):
            scores[n] = _flood(state, members, heights[starts[n] : starts[n + 1]], offsets).max()
        for place in members:
            state[place] = 0
    return scores
