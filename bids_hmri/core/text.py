"""Text files: their characters, numbers, JSON and TOML."""

import codecs
import json
import math
import re
import tomllib
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import BadDataError, MissingInputError

MEGABYTE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_POINTERS = (b"/annex/objects/", b"../.git/annex/", b"../../.git/annex/", b"version https://git-lfs")


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    """Read a byte that is not UTF-8 as Windows-1252.

    Legacy code pages agree on ASCII, which holds every key and number. Going byte by byte keeps a word the
    same in a file that two editors have touched.
    """
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("bids_hmri.legacy", _as_legacy)


def check_fetched(path: Path) -> None:
    """Stop at a file that is absent, or that only stands in for its content."""
    fetch = "Fetch its content, for example with `datalad get`, `git annex get` or `git lfs pull`."
    if path.is_symlink() and not path.exists():
        raise MissingInputError(f"{path} is a link to a file that is not there. {fetch}")
    if not path.is_file():
        raise MissingInputError(f"{path} does not exist, or is not a file. Check the path.")
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise MissingInputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None
    if start.startswith(_POINTERS):
        raise MissingInputError(f"{path} is a pointer, not the file itself. {fetch}")


def read_text(path: Path, limit: int = 10 * MEGABYTE) -> str:
    """Text in any encoding that editors and spreadsheets write, with Unix line ends."""
    check_fetched(path)
    if (size := path.stat().st_size) > limit:
        raise BadDataError(
            f"{path} holds {size / MEGABYTE:.0f} MB; the limit for such a file is {limit // MEGABYTE} MB. "
            "Check that it is the right file."
        )
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, "bids_hmri.legacy" if encoding == "utf-8" else "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise BadDataError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text)


def parse_number(value: object) -> float | None:
    """A finite number, given as such or in plain decimal notation; not all that `float` would take."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    if isinstance(value, str) and not _NUMBER.fullmatch(value := value.strip().replace("\u2212", "-")):
        return None
    try:
        return number if math.isfinite(number := float(value)) else None
    except OverflowError:
        return None


def read_json(path: Path) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key.strip(), value) is not value and found[key.strip()] != value:
                raise BadDataError(
                    f"{path} gives {key} twice, as {found[key.strip()]!r} and {value!r}. Remove one."
                )
        return found

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_conflicts, strict=False)
    except (ValueError, RecursionError) as error:
        raise BadDataError(
            f"{path} is not valid JSON: {error}. Mend it there; look for a stray comma, a comment or curly "
            "quotes."
        ) from None
    if not isinstance(content, dict):
        raise BadDataError(f'{path} must hold one JSON object, such as {{"Key": 1}}.')
    return content


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise BadDataError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal point, "
            "and a path with backslashes 'single quotes'."
        ) from None
