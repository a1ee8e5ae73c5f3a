"""Compiled interpolation. `matrix` takes each of the (n, 3) `points` to voxel indices of `data`."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import inlined, kernel, lean_kernel
from bids_hmri.spatial.quads import dot, load, weighted

_POLE = np.sqrt(3) - 2


@inlined
def _coordinate(matrix: Array, points: Array, n: int, axis: int) -> float:
    return (
        matrix[axis, 0] * points[n, 0]
        + matrix[axis, 1] * points[n, 1]
        + matrix[axis, 2] * points[n, 2]
        + matrix[axis, 3]
    )


@inlined
def _inside(x: float, size: int) -> bool:
    return (x >= -0.501) & (x <= size - 0.499)


@inlined
def cell(x: float, size: int) -> tuple[np.uint32, np.uint32, np.float32]:
    """The neighbours of `x` and its distance from the first; the edge value continues outwards.

    Unsigned indices spare numba its test for negative ones.
    """
    x = min(max(x, 0.0), size - 1.0)
    low = np.uint32(x)
    return low, np.uint32(min(int(low) + 1, size - 1)), np.float32(x - low)


@inlined
def blend(data: Array, c: int, xs: tuple, ys: tuple, zs: tuple) -> float:
    """Channel `c` within the three `cell`s."""
    (x0, x1, u), (y0, y1, v), (z0, z1, w) = xs, ys, zs
    a = data[c, x0, y0, z0] + w * (data[c, x0, y0, z1] - data[c, x0, y0, z0])
    b = data[c, x0, y1, z0] + w * (data[c, x0, y1, z1] - data[c, x0, y1, z0])
    d = data[c, x1, y0, z0] + w * (data[c, x1, y0, z1] - data[c, x1, y0, z0])
    e = data[c, x1, y1, z0] + w * (data[c, x1, y1, z1] - data[c, x1, y1, z0])
    near, far = a + v * (b - a), d + v * (e - d)
    return near + u * (far - near)


@lean_kernel
def linear(
    data: Array, points: Array, matrix: Array, outside: float, extend: bool, out: Array, start: int, stop: int
) -> None:
    """Trilinear values of (channels, x, y, z) `data` into (channels, n) `out`."""
    channels, nx, ny, nz = data.shape
    for n in range(np.uint32(start), np.uint32(stop)):
        x, y = _coordinate(matrix, points, n, 0), _coordinate(matrix, points, n, 1)
        z = _coordinate(matrix, points, n, 2)
        inside = extend | (_inside(x, nx) & _inside(y, ny) & _inside(z, nz))
        xs, ys, zs = cell(x, nx), cell(y, ny), cell(z, nz)
        for c in range(channels):
            value = blend(data, c, xs, ys, zs)
            out[c, n] = value if inside else outside


@inlined
def _mirrored(place: int, size: int) -> np.uint32:
    return np.uint32(max(min(abs(place), 2 * size - 2 - abs(place)), 0))


@inlined
def _spline_weights(t: np.float32) -> tuple[tuple, tuple]:
    """The weights and slopes of the four cubic B-spline taps, at `t` beyond the second."""
    single = np.float32
    s, half, sixth = single(1) - t, single(0.5), single(1 / 6)
    tt, ss = t * t, s * s
    return (
        (
            sixth * ss * s,
            single(2 / 3) - tt * (single(1) - half * t),
            single(2 / 3) - ss * (single(1) - half * s),
            sixth * tt * t,
        ),
        (-half * ss, single(1.5) * tt - t - t, s + s - single(1.5) * ss, half * tt),
    )


@inlined
def _spline_taps(x: float, size: int) -> tuple[tuple, tuple, tuple]:
    """The places, weights and slopes of the four taps around `x`, mirrored at the edges."""
    low = int(np.floor(x))
    weights, slopes = _spline_weights(np.float32(x - low))
    return (
        (_mirrored(low - 1, size), _mirrored(low, size), _mirrored(low + 1, size), _mirrored(low + 2, size)),
        weights,
        slopes,
    )


@inlined
def _along(line: Array, places: tuple, weights: tuple, lane: np.uint64) -> float:
    return (
        weights[0] * line[places[0] + lane]
        + weights[1] * line[places[1] + lane]
        + weights[2] * line[places[2] + lane]
        + weights[3] * line[places[3] + lane]
    )


@lean_kernel
def cubic_echoes(
    flat: Array, missing: Array, points: Array, matrix: Array, sums: Array, out: Array, start: int, stop: int
) -> None:
    """Cubic values of `flat` (x, y, z, lanes) spline coefficients into (echoes, n) `out`.

    The echoes lie side by side and share their weights. A sample is NaN outside the image, and where the
    bit of its echo is set in the nearest voxel of `missing`. `sums` is scratch space for four taps.
    """
    (nx, ny, nz), lanes = missing.shape, len(sums) // 4
    width = np.uint64(lanes)
    for n in range(start, stop):
        x, y = _coordinate(matrix, points, n, 0), _coordinate(matrix, points, n, 1)
        z = _coordinate(matrix, points, n, 2)
        if not (_inside(x, nx) & _inside(y, ny) & _inside(z, nz)):
            for e in range(len(out)):
                out[e, n] = np.nan
            continue
        xs, x_weights, _ = _spline_taps(x, nx)
        ys, y_weights, _ = _spline_taps(y, ny)
        zs, z_weights, _ = _spline_taps(z, nz)
        # The four taps along z, mirrored or not, lie in one run of memory.
        first = max(min(int(np.floor(z)) - 1, nz - 4), 0)
        run = np.uint64(min(nz, 4) * lanes)
        for e in range(run):
            sums[e] = 0
        for i in range(4):
            row, share = xs[i] * ny * nz + first, x_weights[i]
            lines = (
                np.uint64(row + ys[0] * nz) * width,
                np.uint64(row + ys[1] * nz) * width,
                np.uint64(row + ys[2] * nz) * width,
                np.uint64(row + ys[3] * nz) * width,
            )
            for e in range(run):
                sums[e] += share * _along(flat, lines, y_weights, e)
        taps = (
            np.uint64(zs[0] - first) * width,
            np.uint64(zs[1] - first) * width,
            np.uint64(zs[2] - first) * width,
            np.uint64(zs[3] - first) * width,
        )
        gaps = missing[cell(x + 0.5, nx)[0], cell(y + 0.5, ny)[0], cell(z + 0.5, nz)[0]]
        for e in range(len(out)):
            value = _along(sums, taps, z_weights, np.uint64(e))
            out[e, n] = np.nan if gaps >> e & 1 else value


def smooth_with_gradient(data: Array, points: Array, matrix: Array) -> Array:
    """The B-spline that has `data` as its coefficients, and its gradient by voxel index, as (4, n).

    Unlike an interpolant it damps noise almost alike between and on voxels, which keeps a registration
    from drifting towards half-voxel shifts.
    """
    out = np.full((4, len(points)), np.nan, np.float32)
    _smooth_with_gradient(np.ascontiguousarray(data, np.float32).reshape(-1), data.shape, points, matrix, out)
    return out


@inlined
def _across_lines(flat: Array, start: int, stride: int, weights: tuple, slopes: tuple) -> tuple:
    """The value and the slope across four lines, for four taps along them."""
    a, b = load(flat, start), load(flat, start + stride)
    c, d = load(flat, start + 2 * stride), load(flat, start + 3 * stride)
    return weighted(weights, a, b, c, d), weighted(slopes, a, b, c, d)


@lean_kernel
def _smooth_with_gradient(flat: Array, shape: tuple, points: Array, matrix: Array, out: Array) -> None:
    nx, ny, nz = shape
    for n in range(len(points)):
        x, y = _coordinate(matrix, points, n, 0), _coordinate(matrix, points, n, 1)
        z = _coordinate(matrix, points, n, 2)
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


@kernel
def prefilter(data: Array) -> None:
    """Turn samples into cubic B-spline coefficients along axis 1 of (outer, size, inner) `data`, in place."""
    outer, size, inner = data.shape
    if size < 2:
        return
    pole, first = np.float32(_POLE), np.empty(inner, np.float32)
    for o in range(outer):
        line = data[o]
        first[:] = 0
        power = np.float32(6)
        for k in range(14):  # the pole's later powers are below float32's precision
            place = k % (2 * size - 2)
            source = line[min(place, 2 * size - 2 - place)]
            for i in range(inner):
                first[i] += power * source[i]
            power *= pole
        line[0] = first
        for k in range(1, size):
            for i in range(inner):
                line[k, i] = np.float32(6) * line[k, i] + pole * line[k - 1, i]
        for i in range(inner):
            line[size - 1, i] = pole / (pole * pole - 1) * (line[size - 1, i] + pole * line[size - 2, i])
        for k in range(size - 2, -1, -1):
            for i in range(inner):
                line[k, i] = pole * (line[k + 1, i] - line[k, i])


@lean_kernel
def interleave(echo: Array, lane: int, x: int, stack: Array, missing: Array) -> None:
    """Copy plane `x` of an echo into its lane of `stack`.

    A zero or non-finite sample would ring into its neighbours. It is replaced by their mean, and flagged.
    """
    nx, ny, nz = echo.shape
    for y in range(ny):
        for z in range(nz):
            value = echo[x, y, z]
            if not 0 < abs(value) < np.inf:
                missing[x, y, z] |= 1 << lane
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
            stack[x, y, z, lane] = value
