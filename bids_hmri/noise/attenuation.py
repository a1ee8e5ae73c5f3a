"""The gains on a cube's cosine coefficients, along the principal axes of its images."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import inlined, kernel

THRESHOLD = 2.9  # standard deviations
WIENER = 0.8  # under 1, because a threshold leaves weak detail too weak


@kernel
def attenuate(data: Array, guide: Array, spectra: Array, detail: Array, threshold: bool) -> Array:
    """Shrink (cubes, channels, coefficients) `data` in place, and return the noise that is left in each cube.

    The `guide` gives the axes, by the coefficients that `detail` marks, and the gains: by a `threshold`, or
    else Wiener's. `spectra` are the noise's (channels, coefficients) variances. A cube's mean is kept.
    """
    cubes, channels, size = data.shape
    noise_left, limit, wiener = np.zeros(cubes, np.float32), np.float32(THRESHOLD**2), np.float32(WIENER)
    moments, axes = np.empty((channels, channels)), np.empty((channels, channels))
    values, guides, noises = (
        np.empty(size, np.float32),
        np.empty(size, np.float32),
        np.empty(size, np.float32),
    )
    result = np.empty((channels, size), np.float32)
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
                gain = (
                    np.float32(power > limit * noises[k])
                    if threshold
                    else power / (power + wiener * noises[k])
                )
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
