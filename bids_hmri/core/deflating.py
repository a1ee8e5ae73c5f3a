"""Fast compression that gives the same bytes every time."""

import zlib
from collections.abc import Iterable
from typing import Any

from isal import isal_zlib

GZIP, ZLIB = 31, 15  # the wrappers, as zlib's `wbits`


def deflate(start: bytes, rest: Iterable[Any], wrapper: int) -> list[bytes]:
    """The parts of one stream, which holds `start` and then each buffer of the `rest`."""
    compressor = isal_zlib.compressobj(2, wbits=wrapper)
    # Unless its first block is tiny, isal's choice of matches depends on where it lies in memory.
    parts = [compressor.compress(start[:16]), compressor.flush(zlib.Z_SYNC_FLUSH)]
    parts += [compressor.compress(start[16:]), *map(compressor.compress, rest)]
    return [*parts, compressor.flush()]
