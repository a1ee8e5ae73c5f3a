"""Separable filters of a few taps, applied plane by plane so that the image passes the cache only once."""

from collections.abc import Sequence

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import inlined, kernel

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


@inlined
def _mix_lines(lines: Array, band: Array, index: int, out: Array) -> None:
    """The weighted sum of the (n, length) `lines` around line `index`."""
    reach, last = len(band) // 2, len(lines) - 1
    for tap in range(0, len(band), 3):
        n = index + tap - reach
        a, b, c = min(max(n, 0), last), min(max(n + 1, 0), last), min(max(n + 2, 0), last)
        u, v, w = band[tap, index], band[tap + 1, index], band[tap + 2, index]
        for k in range(lines.shape[1]):
            total = u * lines[a, k] + v * lines[b, k] + w * lines[c, k]
            out[k] = out[k] + total if tap else total


@kernel
def filter_narrow(data: Array, along_x: Array, along_y: Array, along_z: Array, out: Array) -> None:
    nx, ny, nz = data.shape
    reach, one, two = len(along_z) // 2, np.uint64(1), np.uint64(2)
    plane, padded = np.empty(ny * nz, np.float32), np.zeros(nz + 2 * reach, np.float32)
    planes, lines, line = data.reshape(nx, ny * nz), plane.reshape(ny, nz), padded[reach : reach + nz]
    for x in range(nx):
        _mix_lines(planes, along_x, x, plane)
        for y in range(ny):
            _mix_lines(lines, along_y, y, line)
            for tap in range(0, len(along_z), 3):
                first = np.uint64(tap)
                for z in range(np.uint64(nz)):
                    total = (
                        along_z[tap, z] * padded[first + z]
                        + along_z[tap + 1, z] * padded[first + z + one]
                        + along_z[tap + 2, z] * padded[first + z + two]
                    )
                    out[x, y, z] = out[x, y, z] + total if tap else total
