"""Writing files so that a final name never holds a partial one."""

import json
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.derivatives.document import Document
from bids_hmri.errors import CannotWriteError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CannotWriteError(
            f"{path} cannot be written: {error.strerror or error}. Free some space or choose a writable "
            "folder, and run again."
        ) from None


def write_file(path: Path, content: str | bytes | Sequence[bytes]) -> None:
    content = content.encode(errors="replace") if isinstance(content, str) else content
    parts = [content] if isinstance(content, bytes) else content
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.writelines(parts)
            os.replace(partial, path)  # noqa: PTH105
        finally:
            with suppress(OSError):
                partial.unlink()


def write_json(path: Path, content: Any) -> None:
    write_file(path, to_json(content))


def to_json(content: Any) -> str:
    return json.dumps(plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """Built-in types only, with null for what is not a finite number."""
    if isinstance(value, Document):
        value = value.stored()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.9g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value
