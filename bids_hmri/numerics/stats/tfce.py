"""Threshold-free cluster enhancement (Smith 2009) scores each voxel by the clusters that support it.

A voxel's score is the integral of extent^0.5 · height² from 0 to its own height. The extent is the number of
voxels that reach that height, share its sign, and are joined to it by faces. It changes only at the voxels'
own heights, so the integral is taken exactly, and not in steps.
"""

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel


class Enhancer:
    def __init__(self, mask: Array) -> None:
        padded = np.pad(mask, 1)
        places = np.flatnonzero(padded)
        numbers = np.full(padded.size, len(places), np.int32)  # one more voxel stands for all outside
        numbers[places] = np.arange(len(places))
        strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
        self.neighbours = numbers[places[:, None] + np.concatenate([strides, -strides])]

    def enhance(self, f: Array) -> Array:
        """Score a (voxels,) `f` that has t's sign. The height is the root of F, and no score is negative."""
        f = np.asarray(f, np.float32)
        # Positive floats are ordered as their bits are, and to sort is quicker than to find an order.
        keys = np.abs(f).view(np.int32).astype(np.int64) << 32 | np.arange(len(f))
        keys.sort()
        return _integrate(f, keys[::-1].astype(np.int32), self.neighbours)


@kernel
def _integrate(f: Array, order: Array, neighbours: Array) -> Array:
    """Voxels join from the highest down. Each stands for its cluster, until the next one joins that."""
    count = np.count_nonzero(f)
    sides, links = np.zeros(len(f) + 1, np.int8), np.empty(len(f), np.int32)
    sizes, latest = np.empty(len(f), np.int32), np.empty(len(f), np.int32)  # of the clusters, at their roots
    extents, successors = np.empty(count, np.int32), np.full(count, count, np.int32)
    for rank in range(count):
        root = voxel = order[rank]
        side = 1 if f[voxel] > 0 else -1
        links[voxel], sizes[voxel] = voxel, 1
        for k in range(6):
            other = neighbours[voxel, k]
            if sides[other] != side:
                continue
            while links[other] != other:
                links[other] = links[links[other]]
                other = links[other]
            if other != root:
                successors[latest[other]] = rank
                if sizes[other] > sizes[root]:
                    root, other = other, root
                links[other] = root
                sizes[root] += sizes[other]
        sides[voxel], latest[root], extents[rank] = side, rank, sizes[root]

    cubes, totals, scores = np.zeros(count + 1), np.zeros(count + 1), np.zeros(len(f))
    for rank in range(count - 1, -1, -1):
        square, below = np.float64(abs(f[order[rank]])), successors[rank]
        cubes[rank] = square * np.sqrt(square) / 3
        totals[rank] = totals[below] + np.sqrt(extents[rank]) * (cubes[rank] - cubes[below])
        scores[order[rank]] = totals[rank]
    return scores
