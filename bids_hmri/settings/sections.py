"""What the sections of the settings tree are made of."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool) or (isinstance(value, str) and "_" in value):
        raise ValueError("a plain number is needed")
    return value


FiniteNumber = Annotated[float, BeforeValidator(_not_boolean)]
Count = Annotated[int, BeforeValidator(_not_boolean)]
Limits = tuple[FiniteNumber, FiniteNumber]


def setting(
    default: Any, description: str, flag: str = "", metavar: str = "", flag_help: str = "", **bounds: Any
) -> Any:
    """Declare a setting. `flag_help` is for a flag that switches it off, and so does the opposite."""
    option: dict[str, Any] = {"flag": flag, "metavar": metavar, "help": flag_help or description}
    return Field(default, description=description, json_schema_extra=option, **bounds)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
