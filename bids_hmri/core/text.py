"""Text files: their characters, numbers, JSON and TOML."""

import json
import math
import re
import tomllib
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import BadDataError, MissingInputError

MEGABYTE = 1_000_000
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_LARGEST_TOML = 2 * MEGABYTE
_DEEPEST_KEY = 50  # parts; tomllib's memory grows with the square of their number
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_DEEPEST_KEY}}}"""
)
_POINTERS = (b"/annex/objects/", b"../.git/annex/", b"../../.git/annex/", b"version https://git-lfs")
# In Western text, an accented letter stands in a Latin word, and a sign such as ° or µ stands alone.
_WESTERN = re.compile(
    rb"(?<=[A-Za-z])([\xc0-\xff]{1,2}|\x92)|[\xc0-\xff]{1,2}(?=[A-Za-z])"
    rb"|(?<![\x80-\xff])[\x80\x85\x91\x93-\x97\xa0\xa9\xae\xb0-\xb5\xd7](?![\x80-\xff])"
)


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
    """Read a file of at most `limit` bytes in Unicode or Windows-1252, and give it Unix line ends."""
    check_fetched(path)
    size = path.stat().st_size
    if size > limit:
        raise BadDataError(
            f"{path} holds {size / MEGABYTE:.0f} MB; the limit for such a file is {limit // MEGABYTE} MB. "
            "Check that it is the right file."
        )
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # A few words do not reveal their code page, so a guess would turn them into other letters.
        if not _WESTERN.sub(b"", raw).isascii():
            raise BadDataError(
                f"{path} is not text in UTF-8, UTF-16 or Windows-1252. It may have another encoding, such as "
                'a Cyrillic or Japanese one. Save it as plain text in UTF-8, which Excel calls "CSV UTF-8".'
            ) from None
        text = raw.decode("cp1252")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise BadDataError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text)


def parse_number(value: object) -> float | None:
    """Return a finite number that is given as such or in plain decimal notation, and else None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    text = str(value).strip().replace("\u2212", "-")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object, and refuse a key with two different values."""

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
    """Read a TOML file."""
    try:
        return parse_toml(read_text(path, _LARGEST_TOML))
    except ValueError as error:
        raise BadDataError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal point, "
            "and a path with backslashes 'single quotes'."
        ) from None


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, or raise ValueError."""
    if _DEEP_KEY.search(text):
        raise ValueError(f"a key has more parts than the limit of {_DEEPEST_KEY}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its lists or tables lie too deep in each other") from None
