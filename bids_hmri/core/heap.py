"""How glibc's allocator treats large arrays. Other C libraries are left as they are."""

import ctypes
import os
import sys
from contextlib import suppress

# By environment variable, with the number that `mallopt` has for each.
_ARENAS, _MAPPED_FROM, _KEPT_FREE = "MALLOC_ARENA_MAX", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"
_NUMBERS = {_ARENAS: -8, _MAPPED_FROM: -3, _KEPT_FREE: -1}
_FEW_VOXELS = 3_200_000  # up to here it would save under 50 MB, and taking the pages back costs a second


def reuse_freed_memory() -> None:
    """All threads share one heap, in which images stay too. The system would clear each new one first."""
    for name, value in ((_ARENAS, 1), (_MAPPED_FROM, 200_000_000), (_KEPT_FREE, 400_000_000)):
        if name not in os.environ:
            os.environ[name] = str(value)  # for the participants' processes
            _set(name, value)


def return_freed_memory() -> None:
    """For large images, where the heap's gaps would add up to gigabytes."""
    _set(_MAPPED_FROM, 8_000_000)
    _set(_KEPT_FREE, 64_000_000)


def release_gaps(voxels: int) -> None:
    """Give back what is free now, before a step whose arrays of so many `voxels` would not fit the gaps."""
    if voxels > _FEW_VOXELS:
        _call("malloc_trim", 0)


def _set(name: str, value: int) -> None:
    _call("mallopt", _NUMBERS[name], value)


def _call(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):
            getattr(ctypes.CDLL(None), function)(*arguments)
