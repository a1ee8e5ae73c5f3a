"""An image's noise has a level that varies from place to place, and a correlation along each axis.

Zero-filling, partial Fourier and resampling shape the correlation. Parallel imaging and the receive
correction shape the level. Both are measured from the cosine transforms of small cubes of a masked image.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, special

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.parallel import slices
from bids_hmri.numerics.spatial.filters import extend, smooth

Shape = tuple[int, ...]

CELL, WIDEST = 4, 8  # voxels along a cube: for the level, and for the correlation
_MOST_CUBES, _FEWEST_CUBES = 2000, 8
_LEVEL_FWHM = 3.0  # cells
# The level is that of the quietest cells around: their share, and the width in cells of the surroundings.
_QUIET = {False: (0.35, 5), True: (0.1, 11)}  # without and with anatomy
_FLAT_SHARE = 0.25  # of an image's cubes, which are taken to hold little anatomy


def voxel_numbers(mask: Array, known: Array) -> Array:
    """Number the voxels of an (x, y, z) `mask` in C order; -1 outside, and unless the (voxels,) `known`."""
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.where(known, np.arange(len(known), dtype=np.int32), -1)
    return numbers


def cube_shape(width: int, image: Sequence[int]) -> Shape:
    """Return the shape of a cube of `width` voxels in an `image` of this shape. A thin slab's is flat."""
    return tuple(min(width, n) for n in image)


def tile(numbers: Array, shape: Shape) -> Array:
    """Cut (x, y, z) `numbers` into whole cubes of this `shape`, as (x, y, z, voxels of a cube)."""
    (nx, ny, nz), (wx, wy, wz) = np.array(numbers.shape) // shape, shape
    cubes = numbers[: nx * wx, : ny * wy, : nz * wz].reshape(nx, wx, ny, wy, nz, wz)
    return cubes.transpose(0, 2, 4, 1, 3, 5).reshape(nx, ny, nz, -1)


def frequencies(shape: Shape) -> Array:
    """Return each coefficient's index along the three axes, as (3, voxels of a cube)."""
    return np.indices(shape).reshape(3, -1)


@cache
def cosines(*widths: int) -> Array:
    """Return the matrix of the orthonormal DCT-II over axes of these `widths`."""
    matrix = fft.dct(np.eye(widths[0], dtype=np.float32), norm="ortho", axis=0)
    return np.kron(matrix, cosines(*widths[1:])) if widths[1:] else matrix


def transform(cubes: Array, shape: Shape, inverse: bool = False) -> Array:
    """Return the DCT of (..., voxels of a cube) `cubes` of this `shape`. BLAS beats an FFT at this size."""
    whole = np.prod(shape) <= 64
    inner = cosines(*(shape if whole else shape[1:]))
    result = cubes.reshape(-1, len(inner)) @ (inner if inverse else inner.T)
    if not whole:
        outer = cosines(shape[0])
        result = (outer.T if inverse else outer) @ result.reshape(-1, shape[0], len(inner))
    return result.reshape(cubes.shape)


@dataclass(frozen=True)
class ImageNoise:
    level: Array  # (x, y, z): a voxel's standard deviation, in each cell
    correlations: tuple[Array, ...]  # between neighbours along each axis, as a matrix

    def spectrum(self, shape: Shape) -> Array:
        """Return the (coefficients,) variances of a cube's cosines, over the variance of a voxel."""
        profiles = []
        for correlation, width in zip(self.correlations, shape, strict=True):
            windows = [correlation[n : n + width, n : n + width] for n in range(len(correlation) - width + 1)]
            profile = np.diag(cosines(width) @ np.mean(windows, axis=0) @ cosines(width).T)
            profiles.append(np.maximum(profile / profile.mean(), 1e-3))
        return np.einsum("i,j,k->ijk", *profiles).ravel().astype(np.float32)

    def scaled(self, factor: float) -> "ImageNoise":
        """Return the noise of the image times `factor`."""
        return ImageNoise(self.level * factor, self.correlations)

    def cells_of(self, voxels: Array) -> Array:
        """Return the (n,) flat indices into `level` of the (n, 3) indices `voxels`."""
        return np.ravel_multi_index(tuple((voxels // CELL).T), self.level.shape, mode="clip")

    def level_at(self, voxels: Array) -> Array:
        """Return the (n,) standard deviations at the (n, 3) indices `voxels`, in the image's unit."""
        return self.level.ravel()[self.cells_of(voxels)]


def measure_noise(
    values: Array, numbers: Array, anatomy: bool, sensitivity: Array | float = 1.0
) -> ImageNoise | None:
    """Measure the noise of (voxels,) `values` at (x, y, z) `numbers`; None if they fill no whole cube.

    An image without `anatomy`, such as a fit's residual, is measured everywhere. Otherwise only the finest
    detail of the flattest places counts, which errs towards too little noise at low frequencies. The
    `values` have been divided by the `sensitivity`, before which their noise was more even.
    """
    shape = cube_shape(CELL, numbers.shape)
    cells = tile(numbers, shape)
    whole = np.asarray((cells >= 0).all(-1))
    if not whole.any() or np.prod(shape) < CELL**2:
        return None
    # Squares could leave float32's range: by the images' scale, or where a fit to pure noise ran away.
    sampled = np.abs(values[cells[whole][:, 0]])
    scale = float(np.median(sampled[sampled > 0])) if sampled.any() else 1.0
    values = values.clip(-1e6 * scale, 1e6 * scale) / np.float32(scale) * sensitivity
    noise = ImageNoise(np.ones(whole.shape), _correlations(values, numbers, anatomy))
    index, spectrum = frequencies(shape), noise.spectrum(shape)
    order = index.sum(0)
    # The highest frequency depends on where between two voxels a resampled one fell.
    used = order > order.max() / 2 if anatomy else (order >= 2) & (index.max(0) < CELL - 1)
    power = transform(values[cells[whole]], shape) ** 2 @ used.astype(np.float32) / spectrum[used].sum()
    power = np.maximum(power, 1e-12)
    logs = Volume(np.full(whole.shape, np.nan, np.float32), np.eye(4))
    logs.data[whole] = np.log(power)
    share, width = _QUIET[anatomy]
    dof = spectrum[used].sum() ** 2 / (spectrum[used] ** 2).sum()
    quiet = logs.like(_low_quantile(logs.data, share, width) - np.log(special.chdtri(dof, 1 - share) / dof))
    level = scale * np.exp(smooth(extend(quiet), _LEVEL_FWHM, keep_mean=True).data / 2)
    if isinstance(sensitivity, np.ndarray):
        filled = cells.max(-1)
        level /= extend(logs.like(np.where(filled >= 0, sensitivity[filled], np.nan))).data
    return ImageNoise(level.astype(np.float32), noise.correlations)


def _low_quantile(values: Array, share: float, width: int) -> Array:
    """Over the finite `values` around each finite one. It is found at every second, and repeated."""
    padded = np.pad(values, width // 2, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (width,) * 3)[::2, ::2, ::2]
    found = np.empty(windows.shape[:3], np.float32)
    for x, plane in enumerate(windows):
        ranked = np.sort(plane.reshape(*plane.shape[:2], -1))
        places = (share * np.isfinite(ranked).sum(-1, keepdims=True)).astype(int)
        found[x] = np.take_along_axis(ranked, places, -1)[..., 0]
    return np.where(np.isfinite(values), found[np.ix_(*(np.arange(n) // 2 for n in values.shape))], np.nan)


def least_anatomy(images: Array, numbers: Array) -> Array:
    """Mix (channels, voxels) `images` with equal noise into the (voxels,) one that cancels their edges.

    They lie at (x, y, z) `numbers`. Each cube's mixture is chosen by the coarse detail, so that it does not
    also cancel the noise in the fine detail.
    """
    shape = cube_shape(WIDEST, numbers.shape)
    margins = [(0, -n % w) for n, w in zip(numbers.shape, shape, strict=True)]
    padded = np.pad(numbers, margins, constant_values=-1)

    cubes, order = tile(padded, shape).reshape(-1, int(np.prod(shape))), frequencies(shape).sum(0)
    cubes, mixed = cubes[cubes.max(1) >= 0], np.zeros(images.shape[1], np.float32)
    for chunk in slices(len(cubes), 256):
        inside = cubes[chunk] >= 0
        values = np.where(inside, images[:, cubes[chunk]], np.nan).transpose(1, 0, 2)
        detail = transform(np.nan_to_num(values - np.nanmean(values, 2, keepdims=True)), shape)
        coarse = detail[..., (order >= 3) & (order <= 0.4 * order.max())].astype(float)
        quietest = np.linalg.eigh(coarse @ coarse.transpose(0, 2, 1))[1][..., :1]
        mixed[cubes[chunk][inside]] = (quietest * values).sum(1)[inside]
    return mixed


def _correlations(values: Array, numbers: Array, anatomy: bool) -> tuple[Array, ...]:
    """Along each axis, from the coefficients that are fine along the others: anatomy hardly reaches them."""
    shape = cube_shape(WIDEST, numbers.shape)
    cubes = tile(numbers, shape).reshape(-1, int(np.prod(shape)))
    cubes = cubes[np.asarray((cubes >= 0).all(1))]
    power = transform(values[cubes[:: 1 + len(cubes) // _MOST_CUBES]], shape) ** 2
    fine = frequencies(shape) >= 3 * np.array(shape)[:, None] // WIDEST
    levels = power[:, fine.all(0)].mean(1)
    power = power[levels > 0] / levels[levels > 0, None]
    if len(power) < _FEWEST_CUBES:
        return tuple(np.eye(width) for width in shape)
    if anatomy:
        coarse = np.argsort(power[:, 1:].sum(1) * levels[levels > 0])
        power = power[coarse[: max(int(_FLAT_SHARE * len(power)), _FEWEST_CUBES)]]
    typical, correlations = np.median(power, axis=0), []
    for axis, width in enumerate(shape):
        used = np.delete(fine, axis, 0).all(0)
        profile = np.bincount(frequencies(shape)[axis, used], typical[used], width) + 1e-9
        if anatomy:
            profile = np.minimum(profile, profile[width // 4 :].max())
        correlations.append(cosines(width).T @ np.diag(profile / profile.mean()) @ cosines(width))
    return tuple(correlations)
