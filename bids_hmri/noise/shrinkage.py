"""Denoising several aligned images together, in overlapping cubes.

In each cube the images are turned to their principal axes, so that an edge which they share lies in one of
them, and are written as cosines. A first pass keeps the coefficients that stand out of their own noise. A
second pass, in larger cubes, takes that result for the truth and applies Wiener's gains to the original.
"""

from collections.abc import Sequence

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import kernel
from bids_hmri.noise.attenuation import attenuate
from bids_hmri.noise.cubes import cube_shape, frequencies, transform
from bids_hmri.noise.likeness import blend_with_like
from bids_hmri.noise.model import Noise
from bids_hmri.threads import blocks, in_parallel

_FIRST, _SECOND = 4, 6  # voxels along a cube
# The cubes' offsets. Using every shift along each axis gains far more than a regular lattice of as many.
_TILINGS = {
    _FIRST: ((0, 0, 0), (1, 2, 3), (2, 3, 1), (3, 1, 2), (0, 2, 2), (1, 0, 1), (2, 1, 3), (3, 3, 0)),
    _SECOND: ((0, 0, 0), (1, 2, 4), (2, 4, 2), (3, 1, 1), (4, 3, 5), (5, 5, 3), (0, 3, 2), (3, 0, 4)),
}
_SAMPLES = 1 << 16  # of a block of cubes, whose temporaries stay in the processor's cache


def shrink(images: Array, numbers: Array, noises: Sequence[Noise]) -> Array:
    """Denoise (channels, voxels) `images`, which lie at `numbers`. Their noises must be independent."""
    estimate = _pass(images, _pass(images, None, numbers, noises, _FIRST), numbers, noises, _SECOND)
    return blend_with_like(estimate, images, np.array([noise.level for noise in noises]), numbers)


def _pass(images: Array, pilot: Array | None, numbers: Array, noises: Sequence[Noise], width: int) -> Array:
    shape = cube_shape(width, numbers.shape)
    spectra = np.array([noise.spectrum(shape) for noise in noises])
    window = np.einsum("i,j,k->ijk", *(np.kaiser(w, 2) for w in shape)).ravel().astype(np.float32)
    cubes = np.lib.stride_tricks.sliding_window_view(numbers, shape)
    # The slowest waves are mostly the coils' fields, which would turn the axes away from the edges.
    detail = ((frequencies(shape) ** 2).sum(0) >= width / 2).astype(np.float32)
    total, weight = np.zeros_like(images), np.zeros(images.shape[1], np.float32)

    def denoise_slab(corners: Array) -> None:
        members = cubes[tuple(corners.T)].reshape(len(corners), -1)
        filled = members.max(1) >= 0
        members, centres = members[filled], corners[filled] + np.array(shape) // 2
        levels = np.array([noise.level_at(centres) for noise in noises], np.float32).T.copy()
        for block in blocks(len(members), max(_SAMPLES // (len(images) * len(window)), 1)):
            data = transform(_gather(images, members[block], levels[block]), shape)
            guide = data if pilot is None else transform(_gather(pilot, members[block], levels[block]), shape)
            noise_left = attenuate(data, guide, spectra, detail, pilot is None)
            cleaned = transform(data, shape, inverse=True)
            _spread(total, weight, members[block], cleaned, levels[block], noise_left**-2, window)

    for offsets in _TILINGS[width]:
        starts = [
            np.unique(np.arange(o % w - w, n + w, w).clip(0, n - 1))
            for o, w, n in zip(offsets, shape, cubes.shape, strict=False)
        ]
        corners = np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(len(starts[0]), -1, 3)
        for parity in range(2):  # only neighbouring slabs can overlap, so no two threads write to one voxel
            in_parallel(denoise_slab, corners[parity::2])
    return np.divide(total, weight, out=images.copy(), where=weight > 0)


@kernel
def _gather(images: Array, members: Array, levels: Array) -> Array:
    """(cubes, channels, voxels of a cube) in units of the noise. Gaps get the cube's mean."""
    out = np.empty((members.shape[0], images.shape[0], members.shape[1]), np.float32)
    for cube in range(members.shape[0]):
        for channel in range(images.shape[0]):
            total, count, scale = np.float32(0), 0, 1 / levels[cube, channel]
            for place in range(members.shape[1]):
                if members[cube, place] >= 0:
                    value = images[channel, np.uint32(members[cube, place])] * scale
                    out[cube, channel, place] = value
                    total += value
                    count += 1
            for place in range(members.shape[1] if count < members.shape[1] else 0):
                if members[cube, place] < 0:
                    out[cube, channel, place] = total / count
    return out


@kernel
def _spread(
    total: Array, weight: Array, members: Array, values: Array, levels: Array, shares: Array, window: Array
) -> None:
    for cube in range(members.shape[0]):
        for place in range(members.shape[1]):
            if members[cube, place] >= 0:
                voxel, share = np.uint32(members[cube, place]), shares[cube] * window[place]
                weight[voxel] += share
                for channel in range(total.shape[0]):
                    total[channel, voxel] += share * levels[cube, channel] * values[cube, channel, place]
