"""The base of the typed JSON documents, and their one reader."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator
from pydantic.alias_generators import to_pascal

from bids_hmri.errors import BadDataError
from bids_hmri.text.decoding import parse_number
from bids_hmri.text.documents import read_json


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
        return cls.parse(read_json(path), path)

    @classmethod
    def parse(cls, content: dict[str, Any], path: Path) -> Self:
        try:
            return cls.model_validate(content, by_name=False)
        except ValidationError as invalid:
            key = invalid.errors()[0]["loc"][0]
            raise BadDataError(
                f"{path}: {key} does not have the form that bids-hmri writes. Remove or rename that key."
            ) from None

    def stored(self) -> dict[str, Any]:
        """The content under its keys in the file."""
        return self.model_dump(by_alias=True, exclude_unset=True, warnings=False)

    def updated(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class Measured(Document):
    """A group of numbers within a document. In any other form, none of them was measured."""

    @model_validator(mode="before")
    @classmethod
    def _as_mapping(cls, value: Any) -> Any:
        return value if isinstance(value, dict | cls) else {}
