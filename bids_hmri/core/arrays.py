"""Grids, volumes and regions lie in world space. Their affines map voxel indices to RAS millimetres."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[Any]
_UNIT_CUBE = np.indices((2, 2, 2)).reshape(3, -1).T


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: Array

    @property
    def spacing(self) -> Array:
        """The three voxel sizes, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """In mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def centre(self) -> Array:
        return transform_points(self.affine, (np.array(self.shape) - 1) / 2)

    @property
    def extent(self) -> Array:
        """The field of view along the three axes, in mm."""
        return self.spacing * self.shape

    @property
    def corners(self) -> Array:
        """The (8, 3) centres of its corner voxels, in mm."""
        return transform_points(self.affine, _UNIT_CUBE * (np.array(self.shape) - 1))

    def matches(self, other: "Grid", tolerance: float = 0.02) -> bool:
        """Tell whether no voxel lies further from its twin than `tolerance` times its size."""
        if self.shape != other.shape:
            return False
        corners = _UNIT_CUBE * self.shape
        gaps = transform_points(self.affine, corners) - transform_points(other.affine, corners)
        return bool(np.abs(gaps).max() <= tolerance * self.spacing.min())

    def resized(self, size: float) -> "Grid":
        """Return the grid with the same first voxel and extent, and voxels of `size` mm."""
        ratios = size / self.spacing
        shape = np.floor((np.array(self.shape) - 1) / ratios + 1e-6).astype(int) + 1
        return Grid(tuple(shape.tolist()), self.affine @ np.diag([*ratios, 1]))

    def steps_for(self, spacing: float) -> Array:
        """Return the (3,) whole numbers of voxels along the axes that come nearest to `spacing` mm."""
        return np.clip(np.floor(spacing / self.spacing + 0.45).astype(int), 1, self.shape)

    def every(self, steps: Array) -> "Grid":
        """Return the grid of `data[::steps]`, for (3,) `steps` in voxels."""
        shape = tuple(int(-(-n // step)) for n, step in zip(self.shape, steps, strict=True))
        return Grid(shape, self.affine @ np.diag([*steps, 1]))

    def crop(self, box: tuple[slice, ...]) -> "Grid":
        """Return the grid of `data[box]`."""
        shift = translation([side.start for side in box])
        return Grid(tuple(side.stop - side.start for side in box), self.affine @ shift)

    def points(self) -> Array:
        """Return the world coordinates of all voxels in mm, as (voxels, 3) in C order."""
        indices = np.indices(self.shape, np.float32).reshape(3, -1).T
        return transform_points(self.affine, indices)


@dataclass(frozen=True, eq=False)
class Volume:
    """`data` is (x, y, z), or (channels, x, y, z)."""

    data: Array
    affine: Array

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[-3:], self.affine)

    def like(self, data: Array) -> "Volume":
        """Place other (x, y, z) or (channels, x, y, z) `data` on the same grid."""
        return Volume(data, self.affine)

    def as_float(self) -> "Volume":
        """Return the volume in float32, without a copy if it is so already."""
        return self.like(self.data.astype(np.float32, copy=False))

    def every(self, steps: Array) -> "Volume":
        """Keep the voxels that lie (3,) `steps` voxels apart along the axes."""
        data = self.data[..., :: steps[0], :: steps[1], :: steps[2]]
        return Volume(np.ascontiguousarray(data), self.grid.every(steps).affine)

    def crop(self, box: tuple[slice, ...]) -> "Volume":
        """Keep the voxels within the three slices of `box`."""
        data = self.data[..., box[0], box[1], box[2]]
        return Volume(np.ascontiguousarray(data), self.grid.crop(box).affine)

    def padded(self, margin: Array) -> "Volume":
        """Add a (3,) `margin` of voxels that hold 0 to both sides of each axis."""
        widths = [(0, 0)] * (self.data.ndim - 3) + [(m, m) for m in margin]
        return Volume(np.pad(self.data, widths), self.affine @ translation(-margin))

    def moved(self, to_image: Array) -> "Volume":
        """Place the same voxels in the world from which the (4, 4) `to_image` maps to theirs, in mm."""
        return Volume(self.data, np.linalg.inv(to_image) @ self.affine)


@dataclass(frozen=True, eq=False)
class Region:
    """The voxels of a mask. Keeping values as vectors over them skips the air."""

    grid: Grid
    mask: Array

    @classmethod
    def whole(cls, grid: Grid) -> "Region":
        """Make the region that holds every voxel of a `grid`."""
        return cls(grid, np.ones(grid.shape, bool))

    @cached_property
    def indices(self) -> Array:
        """The (voxels,) flat indices, in C order."""
        return np.flatnonzero(self.mask).astype(np.int32)

    @cached_property
    def voxels(self) -> Array:
        """The (voxels, 3) indices along the axes."""
        (nx, ny, nz), counts = self.grid.shape, np.count_nonzero(self.mask, axis=2)
        voxels = np.empty((counts.sum(), 3), np.int16)
        voxels[:, 0] = np.arange(nx, dtype=np.int16).repeat(counts.sum(1))
        voxels[:, 1] = np.tile(np.arange(ny, dtype=np.int16), nx).repeat(counts.ravel())
        voxels[:, 2] = np.broadcast_to(np.arange(nz, dtype=np.int16), self.grid.shape)[self.mask]
        return voxels

    def points(self, chosen: Array | slice = slice(None)) -> Array:
        """Return the (voxels, 3) world coordinates in mm, of all voxels or of those `chosen`."""
        return transform_points(self.grid.affine, self.voxels[chosen])

    def volume(self, values: Array, fill: float = 0) -> Volume:
        """Lay out (voxels,) or (channels, voxels) `values` on the grid, with `fill` around them."""
        shape = (*values.shape[:-1], *self.grid.shape)
        data = np.full(shape, fill, values.dtype) if fill else np.zeros(shape, values.dtype)
        for channel, row in zip(data.reshape(-1, *self.grid.shape), np.atleast_2d(values), strict=True):
            channel[self.mask] = row
        return Volume(data, self.grid.affine)


def transform_points(matrix: Array, points: Array) -> Array:
    """Apply a (4, 4) `matrix` to (..., 3) `points`."""
    dtype = np.float32 if points.dtype in (np.float32, np.int16) else np.float64
    moved = points.astype(dtype, copy=False) @ matrix[:3, :3].T.astype(dtype)
    for axis in range(3):  # numpy is slow to broadcast over rows of three
        moved[..., axis] += dtype(matrix[axis, 3])
    return moved


def scaling(factor: float) -> Array:
    """Return the (4, 4) matrix that multiplies all lengths by `factor`."""
    return np.diag([factor, factor, factor, 1.0])


def translation(shift: Array | list) -> Array:
    """Return the (4, 4) matrix of a (3,) `shift`, in mm or in voxels."""
    matrix = np.eye(4)
    matrix[:3, 3] = shift
    return matrix


def rigid(shift: Array | list, rotation_vector: Array | list, centre: Array | None = None) -> Array:
    """Return the (4, 4) turn by `rotation_vector` (radians) about `centre`, then `shift` (mm); all (3,)."""
    matrix = translation(shift)
    matrix[:3, :3] = Rotation.from_rotvec(rotation_vector).as_matrix()
    return matrix if centre is None else translation(centre) @ matrix @ translation(-centre)


def rotation_degrees(matrix: Array) -> float:
    """Return the angle in degrees by which a rigid (4, 4) `matrix` turns."""
    return float(np.degrees(Rotation.from_matrix(matrix[:3, :3]).magnitude()))


def mean_displacement(matrix: Array, points: Array) -> float:
    """Return how far a (4, 4) `matrix` moves (n, 3) `points` on average, in their unit."""
    return float(np.linalg.norm(transform_points(matrix, points) - points, axis=1).mean())


def bounding_box(mask: Array, margin: Array | int = 0) -> tuple[slice, ...]:
    """Return the three slices that hold an (x, y, z) `mask`, and `margin` voxels around it."""
    box = []
    for axis, pad in enumerate(np.broadcast_to(margin, 3)):
        filled = np.flatnonzero(mask.any(axis=tuple(a for a in range(3) if a != axis)))
        box.append(slice(int(max(filled[0] - pad, 0)), int(min(filled[-1] + 1 + pad, mask.shape[axis]))))
    return tuple(box)
