"""Small cubes of a masked image, and their cosine transforms."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import fft

from bids_hmri.arrays import Array

Shape = tuple[int, ...]


def voxel_numbers(mask: Array, known: Array) -> Array:
    """Each voxel's place in a vector over the (x, y, z) `mask`, and -1 where it is not `known`."""
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.where(known, np.arange(len(known), dtype=np.int32), -1)
    return numbers


def cube_shape(width: int, image: Sequence[int]) -> Shape:
    """A thin slab gets flat cubes."""
    return tuple(min(width, n) for n in image)


def tile(numbers: Array, shape: Shape) -> Array:
    """The image cut into whole cubes, as (x, y, z, voxels of a cube)."""
    (nx, ny, nz), (wx, wy, wz) = np.array(numbers.shape) // shape, shape
    cubes = numbers[: nx * wx, : ny * wy, : nz * wz].reshape(nx, wx, ny, wy, nz, wz)
    return cubes.transpose(0, 2, 4, 1, 3, 5).reshape(nx, ny, nz, -1)


def frequencies(shape: Shape) -> Array:
    """Each coefficient's index along the three axes, as (3, voxels of a cube)."""
    return np.indices(shape).reshape(3, -1)


@cache
def cosines(*widths: int) -> Array:
    """The matrix of the orthonormal DCT-II over these axes."""
    matrix = fft.dct(np.eye(widths[0], dtype=np.float32), norm="ortho", axis=0)
    return np.kron(matrix, cosines(*widths[1:])) if widths[1:] else matrix


def transform(cubes: Array, shape: Shape, inverse: bool = False) -> Array:
    """The DCT along the last axis of `cubes`, which holds their voxels. BLAS beats an FFT at this size."""
    whole = np.prod(shape) <= 64
    inner = cosines(*(shape if whole else shape[1:]))
    result = cubes.reshape(-1, len(inner)) @ (inner if inverse else inner.T)
    if not whole:
        outer = cosines(shape[0])
        result = (outer.T if inverse else outer) @ result.reshape(-1, shape[0], len(inner))
    return result.reshape(cubes.shape)
