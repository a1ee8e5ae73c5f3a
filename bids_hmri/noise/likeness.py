"""Averaging voxels with the neighbours that are like them. Cosines leave ripples along slanted edges."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import kernel
from bids_hmri.noise.model import CELL
from bids_hmri.threads import in_parallel

RANGE = 3.5  # standard deviations of the noise, over which a neighbour's weight falls to 1/e
SHARE = 0.3  # of the average in the result
MEASURED = 0.35  # the share of the measured images in what is averaged, which brings back lost detail


def blend_with_like(estimate: Array, measured: Array, levels: Array, numbers: Array) -> Array:
    """The images are (channels, voxels), and lie at `numbers`. `levels` are their noises', by cell."""
    result = estimate.copy()
    in_parallel(lambda x: _blend_plane(x, estimate, measured, levels, numbers, result), range(len(numbers)))
    return result


@kernel
def _blend_plane(x: int, estimate: Array, measured: Array, levels: Array, numbers: Array, out: Array) -> None:
    (nx, ny, nz), (channels, lx, ly, lz) = numbers.shape, levels.shape
    scales, sums = np.empty(channels, np.float32), np.empty(channels, np.float32)
    for y in range(ny):
        for z in range(nz):
            if numbers[x, y, z] < 0:
                continue
            own, weights = np.uint32(numbers[x, y, z]), np.float32(0)
            cx, cy, cz = min(x // CELL, lx - 1), min(y // CELL, ly - 1), min(z // CELL, lz - 1)
            for c in range(channels):
                scales[c], sums[c] = 1 / (np.float32(RANGE) * levels[c, cx, cy, cz]), 0
            for i in range(max(x - 1, 0), min(x + 2, nx)):
                for j in range(max(y - 1, 0), min(y + 2, ny)):
                    for k in range(max(z - 1, 0), min(z + 2, nz)):
                        if numbers[i, j, k] < 0:
                            continue
                        other, distance = (
                            np.uint32(numbers[i, j, k]),
                            np.float32(((i != x) + (j != y) + (k != z)) / 4),
                        )
                        for c in range(channels):
                            distance += ((estimate[c, other] - estimate[c, own]) * scales[c]) ** 2
                        if distance < 8:
                            weight = np.exp(-distance)
                            weights += weight
                            for c in range(channels):
                                sums[c] += weight * (
                                    estimate[c, other]
                                    + np.float32(MEASURED) * (measured[c, other] - estimate[c, other])
                                )
            for c in range(channels):
                out[c, own] += np.float32(SHARE) * (sums[c] / weights - estimate[c, own])
