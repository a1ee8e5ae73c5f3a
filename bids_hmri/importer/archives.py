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
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, RuntimeError)


def is_archive(source: Path) -> bool:
    """Tell whether `source` is named as a zip or tar file, and is no folder."""
    return bool(_ENDING.search(source.name)) and not source.is_dir()


def without_ending(name: str) -> str:
    """Return a `name` without the ending of an archive."""
    return _ENDING.sub("", name)


def unpack(source: Path, folder: Path) -> None:
    """Unpack an archive into a new `folder`. No entry can lead out of it."""

    def require_room(size: int) -> None:
        if size > shutil.disk_usage(folder).free:
            raise CannotWriteError(
                f"{source} unpacks to {size / 1e9:.1f} GB, for which the temporary folder has no room. "
                "Set TMPDIR to a larger one."
            )

    try:
        with writing(folder):
            folder.mkdir()
            if source.suffix.lower() == ".zip":
                with zipfile.ZipFile(source) as zipped:
                    require_room(sum(entry.file_size for entry in zipped.infolist()))
                    zipped.extractall(folder)
            else:
                with tarfile.open(source) as tarred:
                    require_room(sum(entry.size for entry in tarred))
                    tarred.extractall(folder, filter="data")
    except _DAMAGE as error:
        cause = str(error).replace(str(folder), "its folder").partition("\n")[0]
        raise BadDataError(
            f"{source} cannot be unpacked ({cause}). Copy it again, or unpack it yourself."
        ) from None
