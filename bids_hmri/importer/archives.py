"""A session that is packed into one zip or tar file."""

import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from pathlib import Path

from bids_hmri.core.documents import writing
from bids_hmri.core.errors import BadDataError, CannotWriteError

_ENDING = re.compile(r"\.(zip|tgz|tar(\.(gz|bz2|xz))?)$", re.I)
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OSError)
_LONGEST_PADDING = 1 << 22  # bytes


def is_archive(source: Path) -> bool:
    """Tell whether `source` is named as a zip or tar file, and is no folder."""
    return bool(_ENDING.search(source.name)) and not source.is_dir()


def without_ending(name: str) -> str:
    """Return a `name` without the ending of an archive."""
    return _ENDING.sub("", name)


def unpack(source: Path, folder: Path) -> None:
    """Unpack an archive into a new `folder`. No entry can lead out of it."""
    try:
        is_zip = source.suffix.lower() == ".zip"
        with zipfile.ZipFile(source) if is_zip else tarfile.open(source) as archive:
            size = _whole_size(archive)
            with writing(folder):
                folder.mkdir()
                if size > shutil.disk_usage(folder).free:
                    raise CannotWriteError(
                        f"{source} unpacks to {size / 1e9:.1f} GB, for which the temporary folder has no "
                        "room. Set TMPDIR to a larger one."
                    )
                if isinstance(archive, tarfile.TarFile):
                    archive.extractall(folder, filter="data")
                else:
                    archive.extractall(folder)
    except _DAMAGE as error:
        cause = str(error).replace(str(folder), "its folder").partition("\n")[0]
        raise BadDataError(
            f"{source} cannot be unpacked ({cause}). Copy it again, or unpack it yourself."
        ) from None


def _whole_size(archive: zipfile.ZipFile | tarfile.TarFile) -> int:
    """tarfile takes any damaged entry for the end, and stops short of the checksum of the compression."""
    if isinstance(archive, zipfile.ZipFile):
        return sum(entry.file_size for entry in archive.infolist())
    size = sum(entry.size for entry in archive)
    archive.fileobj.seek(archive.offset)
    if set(archive.fileobj.read(_LONGEST_PADDING)) != {0}:
        raise tarfile.ReadError("it is damaged or cut short")
    return size
