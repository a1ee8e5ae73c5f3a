"""What the JSON file beside a table declares of its columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.text import parse_number, read_json

_YEARS = {
    r"y|yrs?|years?": 1.0,
    r"m|mos?|months?": 1 / 12,
    r"w|wks?|weeks?": 7 / 365.25,
    r"d|days?": 1 / 365.25,
}
_NO_VALUE = re.compile(
    r"(?i)(missing|unknown|n/?a|refused|declined|no (data|answer|response)|do(n't| not) know"
    r"|not (available|applicable|known|recorded|measured|assessed|reported|collected|tested|done|completed)"
    r"|did not (complete|answer|attend|respond))( (value|data))?\.?"
)


def spelling_of(text: str) -> str:
    """Return what the spellings of one level share: 01 is 1.0, and case does not count."""
    number = parse_number(text)
    return text.strip().casefold() if number is None else f"{number:.15g}"


@dataclass(frozen=True)
class Declared:
    file: str = "participants.json"  # in which it is, or should be, declared
    levels: Mapping[str, str] = field(default_factory=dict)  # the meanings, by `spelling_of` their codes
    units: str = ""
    minimum: float | None = None
    maximum: float | None = None

    @property
    def years(self) -> float | None:
        """The years in one unit, if that is a time."""
        words = re.findall(r"[a-z]+", self.units.lower())
        found = {years for pattern, years in _YEARS.items() for word in words if re.fullmatch(pattern, word)}
        return found.pop() if len(found) == 1 else None

    def means_no_value(self, text: str) -> bool:
        """Tell whether a cell is a number that is declared to stand for a missing value."""
        meaning = self.levels.get(spelling_of(text), "")
        return parse_number(text) is not None and bool(_NO_VALUE.fullmatch(meaning))

    def vouches_for(self, number: float) -> bool:
        """Tell whether a number lies in a range that is declared in full."""
        return (
            self.minimum is not None and self.maximum is not None and self.minimum <= number <= self.maximum
        )


def read_declared(paths: Sequence[Path], column: str) -> Declared:
    """Read a column's entry from those of the `paths` that exist. Of two that give a key, the later wins."""
    entry: dict[str, Any] = {}
    file = paths[0].name
    for path in (path for path in paths if path.exists() or path.is_symlink()):
        content = read_json(path)
        own = content.get(column, _in_lower_case(content).get(column.lower()))
        if isinstance(own, dict):
            entry, file = entry | _in_lower_case(own), path.name
    entry = {key: value for key, value in entry.items() if str(value).lower() != "n/a"}
    levels = entry.get("levels") or {}
    if isinstance(levels, list):
        levels = dict.fromkeys(map(str, levels), "")
    if not isinstance(levels, dict):
        raise BadDataError(
            f"{file}: the Levels of '{column}' must pair each code with its meaning, as in "
            '{"1": "control", "2": "patient"}.'
        )
    meanings = {spelling_of(code): _meaning(value) for code, value in levels.items()}
    units = entry.get("units") or entry.get("unit")
    limits = (parse_number(entry.get(key)) for key in ("minimum", "maximum"))
    return Declared(file, meanings, _meaning(units), *limits)


def _in_lower_case(content: Mapping[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in content.items()}


def _meaning(value: Any) -> str:
    text = _in_lower_case(value).get("description") if isinstance(value, dict) else value
    return " ".join(str("" if text is None else text).split())[:80]
