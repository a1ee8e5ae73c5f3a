"""How glibc's allocator treats large arrays. Other C libraries are left as they are."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # glibc's numbers for these options


def tune_allocator(for_large_job: bool = False) -> None:
    """Let all threads keep freed arrays in one heap, unless it is `for_large_job`.

    The system would clear each new array first, which makes a 1 mm job 12% longer. In a large job, the gaps
    between kept arrays would add up to gigabytes. Threads that began earlier keep their own heaps.
    """
    if platform.libc_ver()[0] == "glibc":
        mapped_from, kept_free = (8e6, 64e6) if for_large_job else (100e6, 400e6)
        for option, value in ((_ARENA_MAX, 1), (_MMAP_THRESHOLD, mapped_from), (_TRIM_THRESHOLD, kept_free)):
            ctypes.CDLL(None).mallopt(option, int(value))
