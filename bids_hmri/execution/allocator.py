"""How glibc's allocator treats large arrays. Other C libraries are left as they are."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # glibc's numbers for these options
_LARGE_JOB = 3e9  # bytes


def tune_allocator(needed: float = 0) -> None:
    """Let all threads keep freed arrays in one heap, in a job that has `needed` few bytes.

    The system would clear each new array first. In a larger job, the gaps between kept arrays would add up to
    gigabytes. A thread that has started before the first call keeps a heap of its own.
    """
    if platform.libc_ver()[0] == "glibc":
        mapped_from, kept_free = (8e6, 64e6) if needed > _LARGE_JOB else (100e6, 400e6)
        for option, value in ((_ARENA_MAX, 1), (_MMAP_THRESHOLD, mapped_from), (_TRIM_THRESHOLD, kept_free)):
            ctypes.CDLL(None).mallopt(option, int(value))
