"""A warp maps a template to a head. It is a diffeomorphism, composed of small smooth demons steps.

A displacement field is (3, x, y, z), in voxels of its grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume, transform_points
from bids_hmri.core.compiled import inlined, kernel, lean_kernel
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.spatial.filters import apply_separable, gaussian_matrix
from bids_hmri.numerics.spatial.interpolation import blend, cell
from bids_hmri.numerics.spatial.masks import enlarge
from bids_hmri.numerics.spatial.quads import LANES, between, load, store
from bids_hmri.numerics.spatial.resampling import sample

_LEAST_JACOBIAN = 0.05
_STEP_SIGMA = 1.1  # voxels, by which each step is blurred
_FIELD_SIGMA = 0.6  # voxels, by which the whole field is blurred after it
_STEP_GAIN = 2.0
_SLAB = 12  # planes for one thread


@dataclass(frozen=True, eq=False)
class Warp:
    """A template point x lies at affine(x + field(x)) in the head. `field` is in voxels of its grid."""

    affine: Array
    field: Volume

    @cached_property
    def inverse_field(self) -> Volume:
        """(3, x, y, z), in voxels."""
        return self.field.like(invert_field(self.field.data))

    def to_head(self, points: Array) -> Array:
        """Take (n, 3) `points` of the template to those of the head, in mm."""
        return transform_points(self.affine, _displace(self.field, points))

    def to_template(self, points: Array) -> Array:
        """Take (n, 3) `points` of the head to those of the template, in mm."""
        return _displace(self.inverse_field, transform_points(np.linalg.inv(self.affine), points))

    def jacobian(self) -> Volume:
        """Return the head's volume per template volume, as (x, y, z) means over the cells at each node."""
        (a, b, c), (d, e, f), (g, h, i) = (np.gradient(component) for component in self.field.data)
        a, e, i = a + 1, e + 1, i + 1
        local = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
        return self.field.like(local * np.float32(np.linalg.det(self.affine)))


def _displace(field: Volume, points: Array) -> Array:
    return points + sample(field, points).T @ field.affine[:3, :3].T.astype(np.float32)


def register_tissues(fixed: Array, moving: Array, iterations: tuple[int, ...], start: Array | None) -> Array:
    """Return the field u for which moving(x + u) resembles fixed(x), beginning at the field `start`.

    `fixed` is (channels, x, y, z). `moving` has one more channel, last: 1 where it has data. `iterations` run
    from the coarsest level to the grid's own, each twice as fine as the one before.
    """
    field = None
    for level, count in zip(range(len(iterations) - 1, -1, -1), iterations, strict=True):
        step = 2**level
        target, source = (_blur(image, 0.45 * step if level else 0, step) for image in (fixed, moving))
        if field is not None:
            field = 2 * enlarge(field, np.full(3, 2), Grid(target.shape[1:], np.eye(4)))
        elif start is not None:
            field = np.ascontiguousarray(start[:, ::step, ::step, ::step]) / step
        else:
            field = np.zeros((3, *target.shape[1:]), np.float32)
        quads, force = _as_quads(source), np.zeros_like(field)
        for _ in range(count):
            warped = _pull_quads(quads, len(source), field)
            _over_slabs(_demons_force, target, warped, force)
            update = _blur(force, _STEP_SIGMA)
            update += pull(field, update)
            field = _pinned(_blur(update, _FIELD_SIGMA))
        field = unfold(field)
    assert field is not None
    return field


def pull(data: Array, field: Array) -> Array:
    """Read up to four channels of (channels, x, y, z) `data` at x + `field`, (3, x, y, z) in voxels."""
    return _pull_quads(_as_quads(data), len(data), field)


def _as_quads(data: Array) -> Array:
    """As (x, y, z, LANES), so that the channels share their loads and weights."""
    if len(data) > LANES:
        raise ValueError(f"{len(data)} channels do not fit into {LANES} lanes.")
    quads = np.empty((*data.shape[1:], LANES), np.float32)
    _interleave(np.ascontiguousarray(data, np.float32).reshape(len(data), -1), quads.reshape(-1))
    return quads


def _pull_quads(quads: Array, channels: int, field: Array) -> Array:
    if quads.shape[:3] != field.shape[1:]:  # the kernel checks no bounds
        raise ValueError(f"A field of {field.shape[1:]} cannot move an image of {quads.shape[:3]}.")
    out, nz = np.empty((channels, *field.shape[1:]), np.float32), field.shape[3]

    def fill(slab: slice) -> None:
        scratch = np.empty(nz, np.uint32), np.empty((3, nz), np.float32), np.empty(LANES * nz, np.float32)
        _pull(quads.reshape(-1), field, *scratch, out, slab.start, slab.stop)

    in_parallel(fill, slices(field.shape[1], _SLAB))
    return out


def invert_field(field: Array) -> Array:
    """Return v with v(y) + u(y + v(y)) = 0 for the `field` u. Both are (3, x, y, z), in voxels."""
    inverse = np.empty_like(field)
    _over_slabs(_invert, field, inverse)
    return inverse


def least_jacobian(field: Array) -> Array:
    """Return the least Jacobian determinant of the interpolated `field` over each cell's eight corners."""
    out = np.ones((1, *field.shape[1:]), np.float32)
    _over_slabs(_least_jacobian, field, out)
    return out[0]


def unfold(field: Array) -> Array:
    """Smooth a (3, x, y, z) `field` in voxels wherever it comes near to folding, until it does so nowhere."""
    for attempt in range(200):
        folding = least_jacobian(_pinned(field)) < _LEAST_JACOBIAN
        if not folding.any():
            break
        near = np.minimum(30 * _blur(folding[None].astype(np.float32), 1 + attempt / 10), 1)
        field = field + near * (_blur(field, 0.8) - field)
    return field


def _pinned(field: Array) -> Array:
    """Zero at the grid's faces, in place: ITK sees no displacement beyond, and a step would be a fold."""
    field[:, [0, -1]] = field[:, :, [0, -1]] = field[:, :, :, [0, -1]] = 0
    return field


def _blur(data: Array, sigma: float, step: int = 1) -> Array:
    matrices = [gaussian_matrix(size, sigma, step, keep_mean=True) for size in data.shape[1:]]
    out = np.empty((len(data), *map(len, matrices)), np.float32)
    in_parallel(lambda c: apply_separable(data[c], matrices, out[c]), range(len(data)))
    return out


def _over_slabs(function: Callable[..., None], *arrays: Array) -> None:
    in_parallel(lambda slab: function(*arrays, slab.start, slab.stop), slices(arrays[-1].shape[1], _SLAB))


@lean_kernel
def _interleave(rows: Array, out: Array) -> None:
    """Spare lanes repeat the last row."""
    last = len(rows) - 1
    a, b, c, d = rows[0], rows[min(1, last)], rows[min(2, last)], rows[min(3, last)]
    for n in range(len(a)):
        out[4 * n], out[4 * n + 1], out[4 * n + 2], out[4 * n + 3] = a[n], b[n], c[n], d[n]


@inlined
def _corner(x: np.float32, size: int) -> tuple[np.int32, np.float32]:
    """The first node of the cell around `x`, and the distance from it. The edge continues outwards."""
    x = min(max(x, np.float32(0)), np.float32(size - 1))
    low = min(np.int32(x if x > 0 else np.float32(0)), np.int32(max(size - 2, 0)))  # NaN is no index
    return low, x - np.float32(low)


@lean_kernel
def _pull(
    quads: Array, field: Array, cells: Array, shares: Array, line: Array, out: Array, start: int, stop: int
) -> None:
    """A line's cells are found in a loop of their own, which can use vector instructions."""
    channels, nx, ny, nz = out.shape
    dx, dy, dz = LANES * ny * nz * (nx > 1), LANES * nz * (ny > 1), LANES * (nz > 1)
    for x in range(start, stop):
        for y in range(ny):
            for z in range(nz):
                i, shares[0, z] = _corner(np.float32(x) + field[0, x, y, z], nx)
                j, shares[1, z] = _corner(np.float32(y) + field[1, x, y, z], ny)
                k, shares[2, z] = _corner(np.float32(z) + field[2, x, y, z], nz)
                cells[z] = (i * ny + j) * nz + k
            for z in range(nz):
                near, u, v, w = LANES * cells[z], shares[0, z], shares[1, z], shares[2, z]
                far = near + dx
                a = between(load(quads, near), load(quads, near + dz), w)
                b = between(load(quads, near + dy), load(quads, near + dy + dz), w)
                c = between(load(quads, far), load(quads, far + dz), w)
                d = between(load(quads, far + dy), load(quads, far + dy + dz), w)
                store(line, LANES * z, between(between(a, b, v), between(c, d, v), u))
            for channel in range(channels):
                for z in range(nz):
                    out[channel, x, y, z] = line[LANES * z + channel]


@lean_kernel
def _invert(field: Array, out: Array, start: int, stop: int) -> None:
    """Damped fixed-point iteration, from the neighbour's solution."""
    _, nx, ny, nz = field.shape
    u, v, w = field[0], field[1], field[2]
    for x in range(start, stop):
        for y in range(ny):
            a = b = c = 0.0
            for z in range(nz):
                damping, last = 0.8, np.inf
                for _ in range(200):
                    xs, ys, zs = cell(x + a, nx), cell(y + b, ny), cell(z + c, nz)
                    da, db = a + blend(u, xs, ys, zs), b + blend(v, xs, ys, zs)
                    dc = c + blend(w, xs, ys, zs)
                    miss = da * da + db * db + dc * dc
                    if miss < 1e-5:
                        break
                    if miss > 0.95 * last:
                        damping = max(0.7 * damping, 0.15)
                    a, b, c, last = a - damping * da, b - damping * db, c - damping * dc, miss
                out[0, x, y, z], out[1, x, y, z], out[2, x, y, z] = a, b, c


@inlined
def _gap_and_slopes(fixed: Array, warped: Array, c: int, x: int, y: int, z: np.uint64) -> tuple:
    """With the sum of both images' central differences."""
    above, below = z + np.uint64(1), z - np.uint64(1)
    return (
        fixed[c, x, y, z] - warped[c, x, y, z],
        fixed[c, x + 1, y, z] - fixed[c, x - 1, y, z] + warped[c, x + 1, y, z] - warped[c, x - 1, y, z],
        fixed[c, x, y + 1, z] - fixed[c, x, y - 1, z] + warped[c, x, y + 1, z] - warped[c, x, y - 1, z],
        fixed[c, x, y, above] - fixed[c, x, y, below] + warped[c, x, y, above] - warped[c, x, y, below],
    )


@kernel
def _demons_force(fixed: Array, warped: Array, out: Array, start: int, stop: int) -> None:
    """The innermost loops run along z and write to scratch lines, so that they use vector instructions."""
    channels, nx, ny, nz = fixed.shape
    quarter, inner = np.float32(0.25), (np.uint64(1), np.uint64(max(nz - 1, 1)))
    fx, fy, fz = np.empty(nz, np.float32), np.empty(nz, np.float32), np.empty(nz, np.float32)
    norm = np.empty(nz, np.float32)
    for x in range(max(start, 1), min(stop, nx - 1)):
        for y in range(1, ny - 1):
            for z in range(nz):
                fx[z] = fy[z] = fz[z] = 0
                norm[z] = 0.01
            for c in range(channels):
                for k in range(*inner):
                    gap, gx, gy, gz = _gap_and_slopes(fixed, warped, c, x, y, k)
                    fx[k] += gap * gx
                    fy[k] += gap * gy
                    fz[k] += gap * gz
                    norm[k] += quarter * quarter * (gx * gx + gy * gy + gz * gz) + gap * gap
            for z in range(nz):
                known = max(np.float32(5) * warped[channels, x, y, z] - np.float32(4), np.float32(0))
                scale = np.float32(_STEP_GAIN) * quarter * known / norm[z]
                dx, dy, dz = scale * fx[z], scale * fy[z], scale * fz[z]
                out[0, x, y, z], out[1, x, y, z], out[2, x, y, z] = dx, dy, dz


@inlined
def _edges(u: Array, c: int, x: int, y: int, z: np.uint64, i: int, j: int, k: np.uint64) -> tuple:
    """How component `c` changes along the edges of cell (x, y, z) that meet at its corner (i, j, k)."""
    return (
        u[c, x + 1, j, k] - u[c, x, j, k],
        u[c, i, y + 1, k] - u[c, i, y, k],
        u[c, i, j, z + np.uint64(1)] - u[c, i, j, z],
    )


@kernel
def _least_jacobian(u: Array, out: Array, start: int, stop: int) -> None:
    _, nx, ny, nz = u.shape
    line, one = np.empty(nz, np.float32), np.float32(1)
    for x in range(start, min(stop, nx - 1)):
        for y in range(ny - 1):
            for corner in range(8):
                i, j, up = x + (corner & 1), y + (corner >> 1 & 1), np.uint64(corner >> 2)
                for z in range(np.uint64(nz - 1)):
                    a, b, c = _edges(u, 0, x, y, z, i, j, z + up)
                    d, e, f = _edges(u, 1, x, y, z, i, j, z + up)
                    g, h, m = _edges(u, 2, x, y, z, i, j, z + up)
                    a, e, m = a + one, e + one, m + one
                    line[z] = a * (e * m - f * h) - b * (d * m - f * g) + c * (d * h - e * g)
                for z in range(np.uint64(nz - 1)):
                    out[0, x, y, z] = min(out[0, x, y, z], line[z]) if corner else line[z]
