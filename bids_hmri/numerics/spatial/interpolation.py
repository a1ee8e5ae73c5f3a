"""These compiled kernels interpolate. In each, a (4, 4) `matrix` takes the `points` to voxel indices."""

from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import inlined, lean_kernel
from bids_hmri.numerics.spatial.quads import LANES, dot, load, store, weighted

_POLE, _HORIZON = np.sqrt(3) - 2, 14  # of the cubic B-spline's prefilter, and how many of its powers count
_BATCH = 1000  # points whose cells stay in the cache


@inlined
def _rows(m: Array) -> tuple:
    """As numbers, which stay in registers."""
    return (
        (m[0, 0], m[0, 1], m[0, 2], m[0, 3]),
        (m[1, 0], m[1, 1], m[1, 2], m[1, 3]),
        (m[2, 0], m[2, 1], m[2, 2], m[2, 3]),
    )


@inlined
def _transformed(rows: tuple, points: Array, n: int) -> tuple[float, float, float]:
    first, (a, b, c) = np.uint64(3 * n), rows
    x, y, z = points[first], points[first + np.uint64(1)], points[first + np.uint64(2)]
    return (
        a[0] * x + a[1] * y + a[2] * z + a[3],
        b[0] * x + b[1] * y + b[2] * z + b[3],
        c[0] * x + c[1] * y + c[2] * z + c[3],
    )


@inlined
def _inside(x: float, size: int) -> bool:
    return (x >= -0.501) & (x <= size - 0.499)


@inlined
def cell(x: float, size: int) -> tuple[np.uint32, np.uint32, np.float32]:
    """Return the neighbours of `x` and its distance from the first, in voxels. The edge continues outwards.

    Unsigned indices spare numba its test for negative ones.
    """
    x = min(max(x, 0.0), size - 1.0)
    low = np.int32(x if x > 0 else 0.0)  # NaN must not become an index
    return np.uint32(low), np.uint32(min(int(low) + 1, size - 1)), np.float32(x - low)


@inlined
def blend(data: Array, xs: tuple, ys: tuple, zs: tuple) -> float:
    """Interpolate (x, y, z) `data` linearly within a `cell` for each axis."""
    (x0, x1, u), (y0, y1, v), (z0, z1, w) = xs, ys, zs
    a = data[x0, y0, z0] + w * (data[x0, y0, z1] - data[x0, y0, z0])
    b = data[x0, y1, z0] + w * (data[x0, y1, z1] - data[x0, y1, z0])
    d = data[x1, y0, z0] + w * (data[x1, y0, z1] - data[x1, y0, z0])
    e = data[x1, y1, z0] + w * (data[x1, y1, z1] - data[x1, y1, z0])
    near, far = a + v * (b - a), d + v * (e - d)
    return near + u * (far - near)


def linear(data: Array, points: Array, matrix: Array, outside: float | None, out: Array, start: int) -> None:
    """Write trilinear values of (channels, x, y, z) `data` into the rows of `out`, from column `start`.

    `matrix` takes the (n, 3) `points` to voxels. Beyond the image they are `outside`, or else its edge's.
    """
    flat, coordinates = data.reshape(len(data), -1), points.ravel().astype(np.float32, copy=False)
    scratch = np.empty((4, _BATCH), np.int32), np.empty((3, _BATCH), np.float32)
    beyond = outside is None, np.float32(outside or 0)
    _linear(flat, data.shape[1:], coordinates, matrix, *beyond, *scratch, out, start)


@lean_kernel
def _linear(
    flat: Array,
    shape: tuple,
    points: Array,
    matrix: Array,
    extend: bool,
    outside: np.float32,
    cells: Array,
    shares: Array,
    out: Array,
    start: int,
) -> None:
    """The cells are found in a loop of their own, which can use vector instructions."""
    for first in range(0, len(points) // 3, _BATCH):
        count = min(_BATCH, len(points) // 3 - first)
        _locate(points[3 * first : 3 * (first + count)], matrix, shape, extend, cells, shares)
        for c in range(len(flat)):
            _blend_cells(flat[c], cells, shares, outside, out[c, start + first : start + first + count])


@inlined
def _locate(points: Array, matrix: Array, shape: tuple, extend: bool, cells: Array, shares: Array) -> None:
    """A cell is its first flat index, or -1 outside the image, and the steps to its three neighbours."""
    nx, ny, nz = shape
    rows = _rows(matrix)
    for n in range(len(points) // 3):
        x, y, z = _transformed(rows, points, n)
        inside = extend | (_inside(x, nx) & _inside(y, ny) & _inside(z, nz))
        (x0, x1, u), (y0, y1, v), (z0, z1, w) = cell(x, nx), cell(y, ny), cell(z, nz)
        cells[0, n] = (x0 * ny + y0) * nz + z0 if inside else -1
        cells[1, n], cells[2, n], cells[3, n] = (x1 - x0) * ny * nz, (y1 - y0) * nz, z1 - z0
        shares[0, n], shares[1, n], shares[2, n] = u, v, w


@inlined
def _between(flat: Array, first: np.uint64, step: np.uint64, share: np.float32) -> float:
    return flat[first] + share * (flat[first + step] - flat[first])


@inlined
def _blend_cells(flat: Array, cells: Array, shares: Array, outside: np.float32, out: Array) -> None:
    for n in range(len(out)):
        if cells[0, n] < 0:
            out[n] = outside
            continue
        first, dx = np.uint64(cells[0, n]), np.uint64(cells[1, n])
        dy, dz = np.uint64(cells[2, n]), np.uint64(cells[3, n])
        u, v, w = shares[0, n], shares[1, n], shares[2, n]
        a, b = _between(flat, first, dz, w), _between(flat, first + dy, dz, w)
        d, e = _between(flat, first + dx, dz, w), _between(flat, first + dx + dy, dz, w)
        near, far = a + v * (b - a), d + v * (e - d)
        out[n] = near + u * (far - near)


@inlined
def _mirrored(place: int, size: int) -> np.uint32:
    return np.uint32(max(min(abs(place), 2 * size - 2 - abs(place)), 0))


@inlined
def _spline_weights(t: np.float32) -> tuple[tuple, tuple]:
    """The weights and slopes of the four cubic B-spline taps, at `t` beyond the second."""
    single = np.float32
    s, half, sixth = single(1) - t, single(0.5), single(1 / 6)
    tt, ss = t * t, s * s
    first = sixth * ss * s
    second = single(2 / 3) - tt * (single(1) - half * t)
    third = single(2 / 3) - ss * (single(1) - half * s)
    weights = first, second, third, sixth * tt * t
    return weights, (-half * ss, single(1.5) * tt - t - t, s + s - single(1.5) * ss, half * tt)


@inlined
def _spline_taps(x: float, size: int) -> tuple[tuple, tuple, tuple]:
    """The places, weights and slopes of the four taps around `x`, mirrored at the edges."""
    low = int(x + 1) - 1
    weights, slopes = _spline_weights(np.float32(x - low))
    if 1 <= low < size - 2:
        return (np.uint32(low - 1), np.uint32(low), np.uint32(low + 1), np.uint32(low + 2)), weights, slopes
    taps = _mirrored(low - 1, size), _mirrored(low, size), _mirrored(low + 1, size), _mirrored(low + 2, size)
    return taps, weights, slopes


@inlined
def _along(line: Array, places: tuple, weights: tuple, start: np.uint64) -> float:
    return (
        weights[0] * line[places[0] + start]
        + weights[1] * line[places[1] + start]
        + weights[2] * line[places[2] + start]
        + weights[3] * line[places[3] + start]
    )


@inlined
def _echoes_along(flat: Array, start: int, places: tuple, weights: tuple) -> Any:
    a, b = load(flat, start + LANES * places[0]), load(flat, start + LANES * places[1])
    c, d = load(flat, start + LANES * places[2]), load(flat, start + LANES * places[3])
    return weighted(weights, a, b, c, d)


@inlined
def _echoes_in_plane(flat: Array, start: int, stride: int, ys: tuple, zs: tuple) -> Any:
    (rows, y_weights, _), (places, z_weights, _) = ys, zs
    return weighted(
        y_weights,
        _echoes_along(flat, start + stride * rows[0], places, z_weights),
        _echoes_along(flat, start + stride * rows[1], places, z_weights),
        _echoes_along(flat, start + stride * rows[2], places, z_weights),
        _echoes_along(flat, start + stride * rows[3], places, z_weights),
    )


@lean_kernel
def cubic_echoes(flat: Array, missing: Array, points: Array, matrix: Array, out: Array) -> None:
    """Write the values of `flat` (x, y, z, LANES) spline coefficients into a flattened (n, LANES) `out`.

    `matrix` takes the flattened (n, 3) `points` to voxels. The echoes lie side by side and share weights. A
    sample is NaN outside the image, and where its echo's bit is set in the nearest voxel of `missing`.
    """
    (nx, ny, nz), rows = missing.shape, _rows(matrix)
    line, plane = LANES * nz, LANES * ny * nz
    for n in range(len(points) // 3):
        x, y, z = _transformed(rows, points, n)
        if not (_inside(x, nx) & _inside(y, ny) & _inside(z, nz)):
            for e in range(LANES):
                out[LANES * n + e] = np.nan
            continue
        (xs, x_weights, _), ys, zs = _spline_taps(x, nx), _spline_taps(y, ny), _spline_taps(z, nz)
        values = weighted(
            x_weights,
            _echoes_in_plane(flat, plane * xs[0], line, ys, zs),
            _echoes_in_plane(flat, plane * xs[1], line, ys, zs),
            _echoes_in_plane(flat, plane * xs[2], line, ys, zs),
            _echoes_in_plane(flat, plane * xs[3], line, ys, zs),
        )
        store(out, LANES * n, values)
        gaps = missing[cell(x + 0.5, nx)[0], cell(y + 0.5, ny)[0], cell(z + 0.5, nz)[0]]
        if gaps:
            for e in range(LANES):
                if gaps >> e & 1:
                    out[LANES * n + e] = np.nan


def smooth_with_gradient(data: Array, points: Array, matrix: Array) -> Array:
    """Return the (4, n) values and gradients, by voxel index, of the B-spline with coefficients `data`.

    `matrix` takes the (n, 3) `points` to the (x, y, z) voxels. Unlike an interpolant, the spline damps noise
    almost alike between and on voxels, which keeps a registration from drifting towards half-voxel shifts.
    """
    out = np.full((4, len(points)), np.nan, np.float32)
    flat = np.ascontiguousarray(data, np.float32).reshape(-1)
    _smooth_with_gradient(flat, data.shape, points.ravel(), matrix, out)
    return out


@inlined
def _across_lines(flat: Array, start: int, stride: int, weights: tuple, slopes: tuple) -> tuple:
    """The value and the slope across four lines, for four taps along them."""
    a, b = load(flat, start), load(flat, start + stride)
    c, d = load(flat, start + 2 * stride), load(flat, start + 3 * stride)
    return weighted(weights, a, b, c, d), weighted(slopes, a, b, c, d)


@lean_kernel
def _smooth_with_gradient(flat: Array, shape: tuple, points: Array, matrix: Array, out: Array) -> None:
    (nx, ny, nz), rows = shape, _rows(matrix)
    for n in range(len(points) // 3):
        x, y, z = _transformed(rows, points, n)
        if (1 <= x < nx - 2) & (1 <= y < ny - 2) & (1 <= z < nz - 2):  # no tap is mirrored
            x_weights, x_slopes = _spline_weights(np.float32(x - int(x)))
            y_weights, y_slopes = _spline_weights(np.float32(y - int(y)))
            z_weights, z_slopes = _spline_weights(np.float32(z - int(z)))
            first, plane = ((int(x) - 1) * ny + int(y) - 1) * nz + int(z) - 1, ny * nz
            a, a_rise = _across_lines(flat, first, nz, y_weights, y_slopes)
            b, b_rise = _across_lines(flat, first + plane, nz, y_weights, y_slopes)
            c, c_rise = _across_lines(flat, first + 2 * plane, nz, y_weights, y_slopes)
            d, d_rise = _across_lines(flat, first + 3 * plane, nz, y_weights, y_slopes)
            level = weighted(x_weights, a, b, c, d)
            out[0, n], out[3, n] = dot(z_weights, level), dot(z_slopes, level)
            out[1, n] = dot(z_weights, weighted(x_slopes, a, b, c, d))
            out[2, n] = dot(z_weights, weighted(x_weights, a_rise, b_rise, c_rise, d_rise))
        elif _inside(x, nx) & _inside(y, ny) & _inside(z, nz):
            xs, x_weights, x_slopes = _spline_taps(x, nx)
            ys, y_weights, y_slopes = _spline_taps(y, ny)
            zs, z_weights, z_slopes = _spline_taps(z, nz)
            value = dx = dy = dz = np.float32(0)
            for i in range(4):
                for j in range(4):
                    line = np.uint64((xs[i] * ny + ys[j]) * nz)
                    along, rise = _along(flat, zs, z_weights, line), _along(flat, zs, z_slopes, line)
                    value += x_weights[i] * y_weights[j] * along
                    dx += x_slopes[i] * y_weights[j] * along
                    dy += x_weights[i] * y_slopes[j] * along
                    dz += x_weights[i] * y_weights[j] * rise
            out[0, n], out[1, n], out[2, n], out[3, n] = value, dx, dy, dz


@lean_kernel
def prefilter(data: Array) -> None:
    """Turn samples into cubic B-spline coefficients along axis 1 of (outer, size, inner) `data`, in place."""
    outer, size, inner = data.shape
    if size < 2:
        return
    pole, six = np.float32(_POLE), np.float32(6)
    # The mirrored samples before the first. The pole's later powers are below float32's precision.
    own = power = six
    for k in range(1, _HORIZON):
        power *= pole
        own += np.float32(0) if k % (2 * size - 2) else power
    for o in range(outer):
        line, power = data[o], six
        for i in range(inner):
            line[0, i] *= own
        for k in range(1, _HORIZON):
            place, power = k % (2 * size - 2), power * pole
            for i in range(inner if place else 0):
                line[0, i] += power * line[min(place, 2 * size - 2 - place), i]
        for k in range(1, size):
            for i in range(inner):
                line[k, i] = six * line[k, i] + pole * line[k - 1, i]
        for i in range(inner):
            line[size - 1, i] = pole / (pole * pole - 1) * (line[size - 1, i] + pole * line[size - 2, i])
        for k in range(size - 2, -1, -1):
            for i in range(inner):
                line[k, i] = pole * (line[k + 1, i] - line[k, i])


@lean_kernel
def mend_plane(echo: Array, x: int, bit: int, plane: Array, missing: Array) -> None:
    """Copy plane `x` of an (x, y, z) `echo` into lane `bit` of a (z, y, LANES) `plane`, and flag `missing`.


    A zero or non-finite sample would ring into its neighbours. It is replaced by their mean.
    """
    nx, ny, nz = echo.shape
    for y in range(ny):
        for z in range(nz):
            value = echo[x, y, z]
            if not 0 < abs(value) < np.inf:
                missing[x, y, z] |= 1 << bit
                total, count = np.float32(0), 0
                for neighbour in (
                    echo[max(x - 1, 0), y, z],
                    echo[min(x + 1, nx - 1), y, z],
                    echo[x, max(y - 1, 0), z],
                    echo[x, min(y + 1, ny - 1), z],
                    echo[x, y, max(z - 1, 0)],
                    echo[x, y, min(z + 1, nz - 1)],
                ):
                    if 0 < abs(neighbour) < np.inf:
                        total, count = total + neighbour, count + 1
                value = total / np.float32(max(count, 1))
            plane[z, y, bit] = value
