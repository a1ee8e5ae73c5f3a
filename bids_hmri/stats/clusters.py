"""Clusters among a mask's voxels, which touch by a face or an edge and share their sign."""

import itertools

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import kernel


class Neighbourhood:
    def __init__(self, mask: Array) -> None:
        padded = np.pad(mask, 1)
        self.size, self.places = padded.size, np.flatnonzero(padded)
        strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
        self.offsets = np.array(
            [strides @ step for step in itertools.product((-1, 0, 1), repeat=3) if 0 < np.abs(step).sum() < 3]
        )

    def label(self, signs: Array) -> Array:
        """Each voxel's cluster, from 1; 0 where its sign is 0."""
        voxels, labels = np.flatnonzero(signs), np.zeros(len(signs), np.int32)
        state = np.zeros(self.size, np.int32)
        _flood(state, self.places[voxels], signs[voxels].astype(np.int8), self.offsets)
        labels[voxels] = state[self.places[voxels]] - 1
        return labels

    def largest(self, images: Array, voxels: Array, signs: Array, count: int) -> Array:
        """The largest cluster's size in each of `count` sparse images."""
        order = np.argsort(images, kind="stable")
        starts = np.searchsorted(images[order], np.arange(count + 1))
        return _largest(
            np.zeros(self.size, np.int32),
            self.places[voxels[order]],
            signs[order].astype(np.int8),
            starts,
            self.offsets,
        )


@kernel
def _flood(state: Array, places: Array, signs: Array, offsets: Array) -> int:
    """Write cluster numbers, from 2, into an empty `state`; returns the largest size."""
    for n in range(len(places)):
        state[places[n]] = signs[n]
    queue, number, largest = np.empty(len(places), np.int64), 1, 0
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
        largest = max(largest, size)
    return largest


@kernel
def _largest(state: Array, places: Array, signs: Array, starts: Array, offsets: Array) -> Array:
    sizes = np.zeros(len(starts) - 1, np.int64)
    for n in range(len(sizes)):
        members = places[starts[n] : starts[n + 1]]
        sizes[n] = _flood(state, members, signs[starts[n] : starts[n + 1]], offsets)
        for place in members:
            state[place] = 0
    return sizes
