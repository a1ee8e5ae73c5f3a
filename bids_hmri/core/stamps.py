"""Short stamps of facts and of files, by which a result knows what it was made from."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path

from isal import isal_zlib

from bids_hmri.core.documents import plain

_GZIP_TRAILER = 8  # bytes, which hold the checksum and the length of what was compressed


def digest(facts: object) -> str:
    """Return a stamp of `facts` that JSON can hold."""
    return hashlib.sha256(json.dumps(plain(facts), sort_keys=True).encode()).hexdigest()[:16]


def content_stamp(path: Path) -> str:
    """Return a stamp of a file's content, which copying keeps. Of a .gz file it reads only the end."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if path.suffix == ".gz":
            file.seek(max(size - _GZIP_TRAILER, 0))
        checksum = 0
        while block := file.read(1 << 20):
            checksum = isal_zlib.crc32(block, checksum)
    return f"{size}-{checksum:08x}"


def status_stamp(path: Path) -> str:
    """Return a stamp that costs no reading. While it stays the same, so does the file's content."""
    status = path.stat()
    return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"


def readable_stamp(stamp_of: Callable[[Path], str], path: Path) -> str:
    """Return a file's stamp, or nothing if it cannot be read. Whoever needs the file says why."""
    try:
        return stamp_of(path)
    except OSError:
        return ""
