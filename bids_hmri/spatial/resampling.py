"""Reading images at other places. Move an image first (`Volume.moved`) to apply a transform."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.spatial import interpolation
from bids_hmri.spatial.grid import Grid, Region, Volume, transform_points
from bids_hmri.threads import blocks, in_parallel

_BLOCK = 1 << 17
_LANES = 8


def sample(volume: Volume, where: Region | Array, outside: float | None = None) -> Array:
    """Trilinear values at a region's voxels or at (n, 3) world points.

    Beyond the image they are `outside`, or by default those of its edge.
    """
    to_voxels = np.linalg.inv(volume.affine)
    if isinstance(where, Region):
        points, to_voxels = where.voxels, to_voxels @ where.grid.affine
    else:
        points = np.ascontiguousarray(where, np.float32)
    data = np.ascontiguousarray(volume.data, np.float32).reshape(-1, *volume.grid.shape)
    out = np.empty((len(data), len(points)), np.float32)

    def fill(block: slice) -> None:
        interpolation.linear(
            data, points, to_voxels, float(outside or 0), outside is None, out, block.start, block.stop
        )

    in_parallel(fill, blocks(len(points), _BLOCK))
    return out.reshape(*volume.data.shape[:-3], -1)


def resample(volume: Volume, grid: Grid, outside: float | None = None) -> Volume:
    """Trilinear values on `grid`, with the channels kept. Beyond the image they are as in `sample`."""
    if volume.grid.matches(grid):
        return Volume(volume.data.astype(np.float32, copy=False), grid.affine)
    values = sample(volume, Region(grid, np.ones(grid.shape, bool)), outside)
    return Volume(values.reshape(*volume.data.shape[:-3], *grid.shape), grid.affine)


def sample_nearest(volume: Volume, points: Array) -> Array:
    """Labels at (n, 3) world points, and 0 beyond the image."""
    voxels = np.floor(transform_points(np.linalg.inv(volume.affine), points) + 0.5).astype(np.int32)
    inside = ((voxels >= 0) & (voxels < volume.grid.shape)).all(1)
    values = np.zeros(len(points), volume.data.dtype)
    values[inside] = volume.data[tuple(voxels[inside].T)]
    return values


def sample_echoes(echoes: Sequence[Array], affine: Array, region: Region) -> Array:
    """Cubic B-spline values (echoes, voxels) of float32 volumes; NaN where there is no sample.

    Echoes that already lie on the region's grid are copied, not interpolated.
    """
    out = np.empty((len(echoes), len(region.indices)), np.float32)
    if Grid(echoes[0].shape, affine).matches(region.grid):

        def copy(e: int) -> None:
            out[e] = echoes[e][region.mask]

        in_parallel(copy, range(len(echoes)))
        return out
    for lanes in blocks(len(echoes), _LANES):
        _interpolate(echoes[lanes], np.linalg.inv(affine) @ region.grid.affine, region.voxels, out[lanes])
    return out


def _interpolate(echoes: Sequence[Array], to_voxels: Array, voxels: Array, out: Array) -> None:
    nx, ny, nz = echoes[0].shape
    stack, missing = (
        np.zeros((nx, ny, nz, _LANES if len(echoes) > 4 else len(echoes)), np.float32),
        np.zeros((nx, ny, nz), np.uint8),
    )

    def prepare_plane(x: int) -> None:
        for lane, echo in enumerate(echoes):
            interpolation.interleave(echo, lane, x, stack, missing)
        interpolation.prefilter(stack[x])
        interpolation.prefilter(stack[x].reshape(1, ny, -1))

    def fill(block: slice) -> None:
        sums = np.empty(4 * stack.shape[3], np.float32)
        interpolation.cubic_echoes(
            stack.reshape(-1), missing, voxels, to_voxels, sums, out, block.start, block.stop
        )

    in_parallel(prepare_plane, range(nx))
    interpolation.prefilter(stack.reshape(1, nx, -1))
    in_parallel(fill, blocks(len(voxels), _BLOCK))
