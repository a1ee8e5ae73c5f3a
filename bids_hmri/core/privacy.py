"""Keeping the names of the user's folders out of what gets published."""

import os
import re
import shlex
from collections.abc import Sequence

_START = re.compile(r"""(?<![^\s='"(\[])(?:file://)?(?=/[^\s/])""")
_PLAIN_FOLDERS = re.compile(r"""(?:/[^\s/'"]+(?=/))*""")
_WORD = re.compile(r"""/[^\s/'",;)]+""")
_LONGEST_PATH = 4096


def without_paths(text: str) -> str:
    """Shorten each absolute path in a `text` to its last part, as in …/sub-01_R1map.nii.gz."""
    parts, position = [], 0
    for start in _START.finditer(text):
        if start.start() >= position:
            length = _length_of_folders(text[start.end() : start.end() + _LONGEST_PATH].partition("\n")[0])
            if length is not None:
                parts += [text[position : start.start()], "…"]
                position = start.end() + length
    return "".join([*parts, text[position:]])


def public_command(words: Sequence[str]) -> str:
    """Join the `words` of a command, without the folders of its absolute paths."""
    return shlex.join(map(without_paths, words))


def _length_of_folders(line: str) -> int | None:
    """Of the path that starts a `line`, without its last part; None if it is no path, such as "/s".

    A folder's name may hold spaces, which only the file system can tell from the text that follows.
    """
    slashes = [n for n, character in enumerate(line) if character == "/"]
    real = next((n for n in reversed(slashes) if n and os.path.lexists(line[: n + 1])), 0)
    rest = _PLAIN_FOLDERS.match(line, real)
    first = _WORD.match(line)
    assert rest is not None
    is_path = real or rest[0].count("/") > 1 or (first and os.path.lexists(first[0]))
    return rest.end() if is_path else None
