"""Separable filters of a few taps, applied plane by plane so that the image passes the cache only once."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import lean_kernel

_REACH = 4


def diagonals(matrices: Sequence[Array]) -> list[Array] | None:
    """Of square matrices, as (taps, size) weights of the samples around each; None if one reaches too far."""
    bands = []
    for matrix in matrices:
        rows, columns = np.nonzero(matrix)
        if (reach := int(np.abs(columns - rows).max(initial=0))) > _REACH:
            return None
        reach += (1 - reach) % 3  # to a multiple of three taps
        bands.append(np.zeros((2 * reach + 1, len(matrix)), np.float32))
        bands[-1][columns - rows + reach, rows] = matrix[rows, columns]
    return bands


def filter_narrow(data: Array, bands: Sequence[Array], out: Array) -> None:
    """`bands` are the result of `diagonals`."""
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
