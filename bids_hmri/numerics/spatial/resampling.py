"""Images are read at other places. To apply a transform, move the image first with `Volume.moved`."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Region, Volume, transform_points
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.spatial import interpolation
from bids_hmri.numerics.spatial.quads import LANES

_THREAD_CHUNK, _CACHE_CHUNK = 1 << 18, 1 << 16  # points for one thread, and for the cache


def sample(volume: Volume, where: Region | Array, outside: float | None = None) -> Array:
    """Return a `volume`'s trilinear ([channels,] n) values at `where`: a region, or (n, 3) points in mm.

    Beyond the image they are `outside`, or by default those of its edge.
    """
    to_voxels = np.linalg.inv(volume.affine)
    if isinstance(where, Region):
        points, to_voxels = where.voxels, to_voxels @ where.grid.affine
    else:
        points = np.ascontiguousarray(where, np.float32)
    data = np.ascontiguousarray(volume.data, np.float32).reshape(-1, *volume.grid.shape)
    out = np.empty((len(data), len(points)), np.float32)
    in_parallel(
        lambda chunk: interpolation.linear(data, points[chunk], to_voxels, outside, out, chunk.start),
        slices(len(points), _THREAD_CHUNK),
    )
    return out.reshape(*volume.data.shape[:-3], -1)


def sample_covered(image: Volume, where: Region | Array, coverage: Array) -> Array:
    """Sample an `image` at `where`, and divide by its valid mask's (n,) `coverage` to keep its zeros out."""
    values = sample(image, where, 0.0)
    return np.divide(values, coverage, out=np.zeros_like(values), where=coverage >= 0.5)


def resample(volume: Volume, grid: Grid, outside: float | None = None) -> Volume:
    """Return a `volume`'s channels on `grid`, trilinearly, and with `outside` as in `sample`."""
    if volume.grid.matches(grid):
        return Volume(volume.data.astype(np.float32, copy=False), grid.affine)
    values = sample(volume, Region.whole(grid), outside)
    return Volume(values.reshape(*volume.data.shape[:-3], *grid.shape), grid.affine)


def sample_nearest(volume: Volume, points: Array) -> Array:
    """Return the (n,) labels of an (x, y, z) `volume` at (n, 3) `points` in mm, and 0 beyond it."""
    to_voxels, flat = np.linalg.inv(volume.affine), volume.data.ravel()
    values = np.empty(len(points), flat.dtype)
    for chunk in slices(len(points), _CACHE_CHUNK):
        voxels = np.floor(transform_points(to_voxels, points[chunk]) + 0.5).astype(np.int32)
        places, inside = np.zeros(len(voxels), np.intp), np.ones(len(voxels), bool)
        for along, size in zip(voxels.T, volume.grid.shape, strict=True):
            places = places * size + along
            inside &= along.view(np.uint32) < size
        values[chunk] = np.where(inside, flat.take(places, mode="clip"), flat.dtype.type(0))
    return values


def resample_nearest(volume: Volume, grid: Grid) -> Array:
    """Return the (x, y, z) labels of a `volume` on another `grid`, and 0 beyond it."""
    return sample_nearest(volume, grid.points()).reshape(grid.shape)


def sample_echoes(echoes: Sequence[Array], affine: Array, region: Region) -> Array:
    """Return cubic B-spline values, as (echoes, voxels), of (x, y, z) `echoes` with this (4, 4) `affine`.

    They are NaN where there is no sample. Echoes on the `region`'s own grid are copied, not interpolated.
    """
    out = np.empty((len(echoes), len(region.indices)), np.float32)
    if Grid(echoes[0].shape, affine).matches(region.grid):

        def copy(e: int) -> None:
            out[e] = echoes[e][region.mask]

        in_parallel(copy, range(len(echoes)))
        return out
    for lanes in slices(len(echoes), LANES):
        _interpolate(echoes[lanes], np.linalg.inv(affine) @ region.grid.affine, region.voxels, out[lanes])
    return out


def _interpolate(echoes: Sequence[Array], to_voxels: Array, voxels: Array, out: Array) -> None:
    nx, ny, nz = echoes[0].shape
    stack, missing = np.empty((nx, ny, nz, LANES), np.float32), np.zeros((nx, ny, nz), np.uint8)

    def prepare_planes(chunk: slice) -> None:
        # Each filter runs across long rows of memory, so z comes first while it is filtered.
        plane, voxel = np.zeros((nz, ny, LANES), np.float32), f"V{4 * LANES}"
        around = slice(max(chunk.start - 1, 0), chunk.stop + 1)
        slabs = [echo[around].astype(np.float32, copy=False) for echo in echoes]
        for x in range(chunk.start, chunk.stop):
            for lane, slab in enumerate(slabs):
                interpolation.mend_plane(slab, x - around.start, lane, plane, missing[around])
            interpolation.prefilter(plane.reshape(1, nz, -1))
            stack[x].view(voxel)[..., 0] = plane.view(voxel)[..., 0].T
            interpolation.prefilter(stack[x].reshape(1, ny, -1))

    def fill(chunk: slice) -> None:
        values = np.empty((chunk.stop - chunk.start, LANES), np.float32)
        interpolation.cubic_echoes(stack.ravel(), missing, voxels[chunk].ravel(), to_voxels, values.ravel())
        out[:, chunk] = values.T[: len(out)]

    in_parallel(prepare_planes, slices(nx, 8))
    interpolation.prefilter(stack.reshape(1, nx, -1))
    in_parallel(fill, slices(len(voxels), _CACHE_CHUNK))
