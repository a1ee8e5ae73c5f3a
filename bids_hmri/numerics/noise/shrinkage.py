"""Several aligned images are denoised together, in overlapping cubes.

In each cube the images are turned to their principal axes, so that an edge which they share lies in one of
them, and are written as cosines. A first pass keeps the coefficients that stand out of their own noise. A
second pass, in larger cubes, takes that result for the truth and applies Wiener's gains to the original.
Cosines leave ripples along slanted edges, so each voxel is then averaged with neighbours that are like it.
"""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import inlined, kernel
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.noise.model import CELL, ImageNoise, cube_shape, frequencies, transform

THRESHOLD = 2.9  # standard deviations
WIENER = 0.8  # under 1, because a threshold leaves weak detail too weak

RANGE = 3.5  # standard deviations of the noise, over which a neighbour's weight falls to 1/e
SHARE = 0.3  # of the average in the result
MEASURED = 0.35  # the share of the measured images in what is averaged, which brings back lost detail

_FIRST, _SECOND = 4, 6  # voxels along a cube
# The cubes' offsets. Using every shift along each axis gains far more than a regular lattice of as many.
_TILINGS = {
    _FIRST: ((0, 0, 0), (1, 2, 3), (2, 3, 1), (3, 1, 2), (0, 2, 2), (1, 0, 1), (2, 1, 3), (3, 3, 0)),
    _SECOND: ((0, 0, 0), (1, 2, 4), (2, 4, 2), (3, 1, 1), (4, 3, 5), (5, 5, 3), (0, 3, 2), (3, 0, 4)),
}
_SAMPLES = 1 << 16  # of a chunk of cubes, whose temporaries stay in the processor's cache


def denoise_together(images: Array, numbers: Array, noises: Sequence[ImageNoise]) -> Array:
    """Denoise (channels, voxels) `images` at (x, y, z) `numbers`. Their `noises` must be independent."""
    estimate = _pass(images, _pass(images, None, numbers, noises, _FIRST), numbers, noises, _SECOND)
    return blend_with_like(estimate, images, np.array([noise.level for noise in noises]), numbers)


def _pass(
    images: Array, pilot: Array | None, numbers: Array, noises: Sequence[ImageNoise], width: int
) -> Array:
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
        for chunk in slices(len(members), max(_SAMPLES // (len(images) * len(window)), 1)):
            data = transform(_gather(images, members[chunk], levels[chunk]), shape)
            guide = data if pilot is None else transform(_gather(pilot, members[chunk], levels[chunk]), shape)
            noise_left = attenuate(data, guide, spectra, detail, pilot is None)
            cleaned = transform(data, shape, inverse=True)
            _spread(total, weight, members[chunk], cleaned, levels[chunk], noise_left**-2, window)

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


@kernel
def attenuate(data: Array, guide: Array, spectra: Array, detail: Array, threshold: bool) -> Array:
    """Shrink (cubes, channels, coefficients) `data` in place, and return the noise that is left in each cube.

    The `guide` gives the axes, by the coefficients that `detail` marks, and the gains: by a `threshold`, or
    else Wiener's. `spectra` are the noise's (channels, coefficients) variances. A cube's mean is kept.
    """
    cubes, channels, size = data.shape
    noise_left, limit, wiener = np.zeros(cubes, np.float32), np.float32(THRESHOLD**2), np.float32(WIENER)
    moments, axes = np.empty((channels, channels)), np.empty((channels, channels))
    values, guides = np.empty(size, np.float32), np.empty(size, np.float32)
    noises, result = np.empty(size, np.float32), np.empty((channels, size), np.float32)
    for cube in range(cubes):
        for i in range(channels):
            for j in range(i + 1):
                total = np.float32(0)
                for k in range(size):
                    total += guide[cube, i, k] * guide[cube, j, k] * detail[k]
                moments[i, j] = moments[j, i] = total
            for k in range(size):
                result[i, k] = 0
        _diagonalise(moments, axes)
        left = np.float32(0)
        for axis in range(channels):
            for k in range(size):
                values[k] = guides[k] = noises[k] = 0
            for i in range(channels):
                share = np.float32(axes[axis, i])
                for k in range(size):
                    values[k] += share * data[cube, i, k]
                    guides[k] += share * guide[cube, i, k]
                    noises[k] += share * share * spectra[i, k]
            guides[0] = 1e9  # which gives the mean a gain of 1
            for k in range(size):
                power = guides[k] * guides[k]
                if threshold:
                    gain = np.float32(power > limit * noises[k])
                else:
                    gain = power / (power + wiener * noises[k])
                values[k] *= gain
                left += gain * gain * noises[k]
            for i in range(channels):
                share = np.float32(axes[axis, i])
                for k in range(size):
                    result[i, k] += share * values[k]
        for i in range(channels):
            for k in range(size):
                data[cube, i, k] = result[i, k]
        noise_left[cube] = left
    return noise_left


@inlined
def _diagonalise(matrix: Array, axes: Array) -> None:
    """Jacobi's rotations, which leave the eigenvectors in the rows of `axes`. LAPACK's set-up costs more."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            axes[i, j] = i == j
    for _ in range(20):
        turned = False
        for p in range(size):
            for q in range(p):
                gap, link = matrix[q, q] - matrix[p, p], 2 * matrix[p, q]
                if link * link <= 1e-6 * abs(matrix[p, p] * matrix[q, q]):
                    continue
                tangent = link / (gap + np.copysign(np.sqrt(gap * gap + link * link), gap))
                cosine, turned = 1 / np.sqrt(1 + tangent * tangent), True
                sine = tangent * cosine
                for k in range(size):
                    matrix[p, k], matrix[q, k] = _turn(matrix[p, k], matrix[q, k], cosine, sine)
                    axes[p, k], axes[q, k] = _turn(axes[p, k], axes[q, k], cosine, sine)
                for k in range(size):
                    matrix[k, p], matrix[k, q] = _turn(matrix[k, p], matrix[k, q], cosine, sine)
        if not turned:
            break


@inlined
def _turn(first: float, second: float, cosine: float, sine: float) -> tuple[float, float]:
    return cosine * first - sine * second, sine * first + cosine * second


def blend_with_like(estimate: Array, measured: Array, levels: Array, numbers: Array) -> Array:
    """Blend a (channels, voxels) `estimate` at `numbers` with like neighbours, by noise `levels` per cell."""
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
                        other = np.uint32(numbers[i, j, k])
                        distance = np.float32(((i != x) + (j != y) + (k != z)) / 4)
                        for c in range(channels):
                            distance += ((estimate[c, other] - estimate[c, own]) * scales[c]) ** 2
                        if distance < 8:
                            weight = np.exp(-distance)
                            weights += weight
                            for c in range(channels):
                                removed = measured[c, other] - estimate[c, other]
                                sums[c] += weight * (estimate[c, other] + np.float32(MEASURED) * removed)
            for c in range(channels):
                out[c, own] += np.float32(SHARE) * (sums[c] / weights - estimate[c, own])
