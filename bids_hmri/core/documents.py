"""Typed JSON documents, and writing files so that a final name never holds a partial one."""

import json
import math
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator
from pydantic.alias_generators import to_pascal

from bids_hmri.core.errors import BadDataError, CannotWriteError
from bids_hmri.core.text import parse_number, read_json


def _finite_or_none(value: Any) -> float | None:
    value = value.item() if isinstance(value, np.generic) else value
    number = parse_number(value)
    return value if number is not None and isinstance(value, int) else number


# Other tools write these files too. What is no finite number counts as not measured.
Number = Annotated[float | None, PlainValidator(_finite_or_none)]


class Document(BaseModel):
    """A field `motion_index` is stored as `MotionIndex`, and only if it was given. Unknown keys are kept."""

    model_config = ConfigDict(
        frozen=True,
        extra="allow",
        alias_generator=to_pascal,
        validate_by_name=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the document from its file."""
        return cls.parse(read_json(path), path)

    @classmethod
    def parse(cls, content: dict[str, Any], path: Path) -> Self:
        """Read the document from the `content` of the file `path`."""
        try:
            return cls.model_validate(content, by_name=False)
        except ValidationError as invalid:
            key = invalid.errors()[0]["loc"][0]
            raise BadDataError(
                f"{path}: {key} does not have the form that bids-hmri writes. Remove or rename that key."
            ) from None

    def stored(self) -> dict[str, Any]:
        """Return the content under its keys in the file."""
        return self.model_dump(by_alias=True, exclude_unset=True, warnings=False)

    def updated(self, **changes: Any) -> Self:
        """Return a copy in which these fields are changed."""
        return self.model_copy(update=changes)


class Measured(Document):
    """A group of numbers within a document. In any other form, none of them was measured."""

    @model_validator(mode="before")
    @classmethod
    def _as_mapping(cls, value: Any) -> Any:
        return value if isinstance(value, dict | cls) else {}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors in writing to `path` into one that gives the remedy."""
    try:
        yield
    except OSError as error:
        raise CannotWriteError(
            f"{path} cannot be written: {error.strerror or error}. Free some space or choose a writable "
            "folder, and run again."
        ) from None


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Make a folder within `parent`, and remove it at the end."""
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory(prefix="bids-hmri-", dir=parent, ignore_cleanup_errors=True)
    with folder as name:
        yield Path(name)


def write_file(path: Path, content: str | bytes) -> None:
    """Write a file under another name first, so that its own never holds a part of it."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def write_json(path: Path, content: Any) -> None:
    """Write `content` as JSON, all at once."""
    write_file(path, to_json(content))


def to_json(content: Any) -> str:
    """Return `content`, which may hold documents, paths and arrays, as the text of a JSON file."""
    return json.dumps(plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """Return `value` in built-in types only, with None for what is not a finite number."""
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
