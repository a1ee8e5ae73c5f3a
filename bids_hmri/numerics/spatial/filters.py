"""Images are smoothed by Gaussians, plainly or with weights. Widths are FWHM in millimetres.

Each axis is filtered by a matrix product. For all but narrow filters BLAS does that faster than a convolution
loop, and a rectangular matrix shrinks the image in the same pass. Filters of a few taps are applied plane by
plane instead, so that the image passes the cache only once.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.compiled import lean_kernel
from bids_hmri.core.parallel import in_parallel, slices

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_SMALL, _LARGE = 1 << 18, 1 << 21  # voxels that fit the cache, and that are worth threads
_REACH = 4  # voxels to each side, up to which a filter counts as narrow


def smooth(
    volume: Volume, fwhm: Array | float, steps: Array | None = None, keep_mean: bool = False
) -> Volume:
    """Smooth (x, y, z) or (channels, x, y, z) data by `fwhm` mm, keeping every `steps`-th voxel."""
    grid, steps = volume.grid, np.ones(3, int) if steps is None else steps
    sigmas = fwhm / FWHM_PER_SIGMA / grid.spacing
    matrices = [gaussian_matrix(*axis, keep_mean) for axis in zip(grid.shape, sigmas, steps, strict=True)]
    data = apply_separable(volume.data.astype(np.float32, copy=False), matrices)
    return Volume(data, grid.every(steps).affine)


def shrink(volume: Volume, spacing: float, resolution: float | None = None) -> Volume:
    """Blur a `volume` to `resolution` mm (by default `spacing`), and keep voxels about `spacing` mm apart."""
    grid = volume.grid
    blur = np.sqrt(np.maximum((resolution or spacing) ** 2 - grid.spacing**2, 0))
    return smooth(volume, blur, grid.steps_for(spacing), keep_mean=True)


def smooth_weighted(volume: Volume, weights: Array, fwhm: float, least: float = 1e-3) -> Volume:
    """Return G*(w·x)/G*w of (x, y, z) data and `weights`, for G of `fwhm` mm; NaN unless G*w > `least`."""
    total = smooth(volume.like(weights), fwhm).data
    summed = smooth(volume.like(np.where(weights > 0, volume.data, 0) * weights), fwhm).data
    return volume.like(np.divide(summed, total, out=np.full_like(summed, np.nan), where=total > least))


def divide_by_coverage(blurred: Volume) -> Volume:
    """Divide a `blurred` image by its blurred mask, which are (2, x, y, z); NaN where that is under half."""
    total, share = blurred.data
    return blurred.like(np.where(share > 0.5, total / np.maximum(share, 0.5), np.nan))


def extend(volume: Volume) -> Volume:
    """Fill the NaNs of an (x, y, z) `volume` from ever wider surroundings, so that no zero leaks in."""
    data, fwhm = volume.data.astype(np.float32), 2 * float(volume.grid.spacing.max())
    known = np.isfinite(data)
    if not known.any():
        raise ValueError("There is no value to extend.")
    while not known.all():
        total = smooth(volume.like(known), fwhm, keep_mean=True).data
        summed = smooth(volume.like(np.where(known, data, 0)), fwhm, keep_mean=True).data
        np.divide(summed, total, out=data, where=~known & (total > min(0.05, total.max() / 2)))
        known = np.isfinite(data)
        fwhm *= 1.4
    return volume.like(data)


@lru_cache(256)
def gaussian_matrix(size: int, sigma: float, step: int = 1, keep_mean: bool = False) -> Array:
    """Return the (size/step, size) matrix that blurs one axis by `sigma` voxels.

    Beyond the edge lies zero; with `keep_mean`, the weights inside are renormalised instead.
    Callers share the result.
    """
    if sigma < 0.15:
        return np.eye(size, dtype=np.float32)[::step]
    reach = int(4 * sigma + 0.5)
    offsets = np.arange(0, size, step)[:, None] - np.arange(size)
    weights = np.where(np.abs(offsets) <= reach, np.exp(-0.5 * (offsets / sigma) ** 2), 0)
    whole = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2).sum()
    return (weights / (weights.sum(1, keepdims=True) if keep_mean else whole)).astype(np.float32)


def apply_separable(data: Array, matrices: Sequence[Array], out: Array | None = None) -> Array:
    """Multiply the axes of finite (..., x, y, z) `data` by (new, old) `matrices`, into a contiguous `out`."""
    first, second, third = matrices
    if out is None:
        out = np.empty((*data.shape[:-3], *map(len, matrices)), np.result_type(third, data))
    taps = _diagonals(matrices) if out.dtype == data.dtype == np.float32 and out.shape == data.shape else None
    if taps:
        for index in np.ndindex(data.shape[:-3]):
            _filter_narrow(np.ascontiguousarray(data[index]), taps, out[index])
        return out
    nx, ny, nz = data.shape[-3:]
    bands_y = _bands(second, 16)
    bands_z = [(rows, used, np.ascontiguousarray(third[rows, used].T)) for rows, used in _bands(third, 32)]

    def fill(task: tuple[tuple[int, ...], tuple[slice, slice]]) -> None:
        """A few planes at a time, which stay in the cache from one axis to the next."""
        channel, (planes, used) = task
        along_x = (first[planes, used] @ data[channel][used].reshape(-1, ny * nz)).reshape(-1, ny, nz)
        along_y = np.empty((len(along_x), len(second), nz), np.result_type(second, along_x))
        for outputs, inputs in bands_y:
            np.matmul(second[outputs, inputs], along_x[:, inputs], out=along_y[:, outputs])
        lines, results = along_y.reshape(-1, nz), out[channel][planes].reshape(-1, len(third))
        for outputs, inputs, band in bands_z:
            np.matmul(lines[:, inputs], band, out=results[:, outputs])

    tasks = product(np.ndindex(data.shape[:-3]), _bands(first, 16 if nx * ny * nz > _SMALL else 64))
    if max(data.size, out.size) > _LARGE:
        in_parallel(fill, tasks)
    else:
        for task in tasks:
            fill(task)
    return out


def _bands(matrix: Array, height: int) -> list[tuple[slice, slice]]:
    """Groups of rows, each with the columns in which it is not zero."""
    groups = [(rows, np.flatnonzero(matrix[rows].any(0))) for rows in slices(len(matrix), height)]
    return [(rows, slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)) for rows, used in groups]


def _diagonals(matrices: Sequence[Array]) -> list[Array] | None:
    """Of square matrices, as (taps, size) weights of the samples around each; None if one reaches too far."""
    bands = []
    for matrix in matrices:
        rows, columns = np.nonzero(matrix)
        reach = int(np.abs(columns - rows).max(initial=0))
        if reach > _REACH:
            return None
        reach += (1 - reach) % 3  # to a multiple of three taps
        bands.append(np.zeros((2 * reach + 1, len(matrix)), np.float32))
        bands[-1][columns - rows + reach, rows] = matrix[rows, columns]
    return bands


def _filter_narrow(data: Array, bands: Sequence[Array], out: Array) -> None:
    """`bands` are the result of `_diagonals`."""
    (nx, ny, nz), reach = data.shape, len(bands[2]) // 2
    plane, padded = np.empty((ny, nz), np.float32), np.zeros(nz + 2 * reach, np.float32)
    scratch = plane.reshape(-1), plane, padded[reach : reach + nz], padded
    _filter_planes(data.reshape(nx, -1), *bands, *scratch, out)


@lean_kernel
def _mix_lines(lines: Array, band: Array, index: int, out: Array) -> None:
    """The weighted sum of the (n, length) `lines` around line `index`."""
    reach, last = len(band) // 2, len(lines) - 1
    for k in range(len(out)):
        out[k] = 0
    for tap in range(0, len(band), 3):
        n = index + tap - reach
        a, b, c = min(max(n, 0), last), min(max(n + 1, 0), last), min(max(n + 2, 0), last)
        u, v, w = band[tap, index], band[tap + 1, index], band[tap + 2, index]
        for k in range(len(out)):
            out[k] += u * lines[a, k] + v * lines[b, k] + w * lines[c, k]


@lean_kernel
def _filter_planes(
    planes: Array,
    along_x: Array,
    along_y: Array,
    along_z: Array,
    plane: Array,
    lines: Array,
    line: Array,
    padded: Array,
    out: Array,
) -> None:
    """`lines` are a view of `plane`, and `line` is the middle of `padded`."""
    nx, ny, nz = out.shape
    one, two = np.uint64(1), np.uint64(2)
    for x in range(nx):
        _mix_lines(planes, along_x, x, plane)
        for y in range(ny):
            _mix_lines(lines, along_y, y, line)
            for z in range(nz):
                out[x, y, z] = 0
            for tap in range(0, len(along_z), 3):
                first = np.uint64(tap)
                for z in range(np.uint64(nz)):
                    out[x, y, z] += (
                        along_z[tap, z] * padded[first + z]
                        + along_z[tap + 1, z] * padded[first + z + one]
                        + along_z[tap + 2, z] * padded[first + z + two]
                    )
