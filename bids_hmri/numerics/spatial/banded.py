"""LAPACK's solver for banded systems. scipy's own wrapper of it stops all other threads while it runs."""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address

from bids_hmri.core.arrays import Array

_NUMBER, _VALUES = ctypes.POINTER(ctypes.c_int), np.ctypeslib.ndpointer(float, flags=("C", "W"))
_dpbsv = ctypes.CFUNCTYPE(
    None, ctypes.c_char_p, _NUMBER, _NUMBER, _NUMBER, _VALUES, _NUMBER, _VALUES, _NUMBER, _NUMBER
)(get_cython_function_address("scipy.linalg.cython_lapack", "dpbsv"))


def solve_banded(band: Array, target: Array) -> Array:
    """The x of A·x = `target`, for a positive definite A. Both arguments are overwritten.

    Row n of the (size, width) `band` holds column n of A, from the diagonal downwards.
    """
    if target.shape != band.shape[:1]:  # LAPACK checks no bounds
        raise ValueError(f"{target.shape} values do not fit a system of {len(band)} equations.")
    size, width, fault = *map(ctypes.c_int, band.shape), ctypes.c_int()
    _dpbsv(b"L", size, ctypes.c_int(width.value - 1), ctypes.c_int(1), band, width, target, size, fault)
    if fault.value:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return target
