"""A table's column is read as numbers or as levels. A cell that would silently change is named."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.text import parse_number

_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NEARLY_A_NUMBER = re.compile(r"[-+<>~$€£(']?\s?\d[\d\s.,'_]*[%+)]?")
_WITH_UNIT = re.compile(r"[-+]?\d+([.,]\d+)?\s?[^\W\d]+\.?")
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\3(\d\d|\d{4})"
    r"|[A-Za-z]{3,9} \d\d?, \d{4})([T ].*)?"
)
_PLACEHOLDER = re.compile(r"\?+|[-–—_]+|#[A-Z/0]+[!?]|n\.a\.?|missing|-9{2,}(\.0)?", re.I)
_AGE_COLUMN = re.compile(r"(?<![A-Za-z])(age|AGE)|Age")
_DICOM_AGE, _CAPPED_AGE = re.compile(r"(\d{1,3}(?=Y)|\d{3})([DWMY])"), re.compile(r"(89|90)\+")
_YEARS = {"D": 1 / 365.25, "W": 7 / 365.25, "M": 1 / 12, "Y": 1.0}
_CODE = re.compile(r"-?(9{2,}|8{3,}|7{3,})|-9")
_MOST_LEVELS_WITH_UNIT = 6  # as in 10mg and 20mg, or 3T and 7T
_MOST_NAMED = 8


@dataclass(frozen=True)
class Column:
    values: Mapping[str, float | str]  # by row, of those who have one
    notes: tuple[str, ...] = ()  # on cells that were read in a way of their own
    doubts: tuple[str, ...] = ()  # on cells that may be mistakes


@dataclass(frozen=True)
class _Cells:
    path: Path
    name: str
    texts: dict[str, str]

    def those(self, test: Callable[[str], object]) -> list[str]:
        return [row for row, text in self.texts.items() if test(text)]

    def about(self, rows: list[str], statement: str, file: Path | None = None) -> str:
        named = ", ".join(f"'{self.texts[row]}' ({row})" for row in rows[:_MOST_NAMED])
        more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
        return f"{file or self.path.name}, column '{self.name}': {named}{more} {statement}"

    def remarks(self, rows: list[str], statement: str) -> list[str]:
        return [self.about(rows, statement)] if rows else []

    def refuse(self, rows: list[str], statement: str) -> None:
        if rows:
            raise BadDataError(self.about(rows, statement, self.path))


def typed_column(path: Path, name: str, given: Mapping[str, str | None]) -> Column:
    """Read the present cells of a column, all as numbers or all as levels."""
    cells = _Cells(path, name, {row: text for row, text in given.items() if text is not None})
    commas = cells.those(_DECIMAL_COMMA.fullmatch)
    if commas == cells.those(_THOUSANDS.fullmatch):
        remedy = "Write the numbers with a decimal point and no separator."
        cells.refuse(commas, f"may have a decimal comma or a thousands separator. {remedy}")
    numbers = {row: _number(text, name) for row, text in cells.texts.items()}
    known = {row: number for row, number in numbers.items() if number is not None}
    if len(known) == len(numbers):
        return Column(known, tuple(_age_notes(cells)), tuple(_missing_codes(cells, known)))
    signs = bool(cells.those("+".__eq__))  # as in a test that came out + or -
    placeholders = cells.those(lambda text: _PLACEHOLDER.fullmatch(text) and not (signs and text == "-"))
    dates, others = cells.those(_DATE.fullmatch), [row for row in numbers if row not in known]
    if 4 * len({cells.texts[row] for row in dates}) > len(numbers):
        remedy = "Write dates as numbers, such as days since the first scan."
        cells.refuse(dates, f"would each become a level. {remedy}")
    numeric_looking = cells.those(lambda text: _NEARLY_A_NUMBER.fullmatch(text) and not _DATE.fullmatch(text))
    if 2 * len(known) >= len(numbers) or 2 * len(numeric_looking) > len(numbers):
        remedy = "Write a plain number, or n/a."
        cells.refuse(others, f"cannot be read as a number, though the column holds numbers. {remedy}")
    cells.refuse(placeholders, "would become a level. Write n/a where a value is missing.")
    with_unit = cells.those(_WITH_UNIT.fullmatch)
    if len({cells.texts[row] for row in with_unit}) > _MOST_LEVELS_WITH_UNIT:
        cells.refuse(with_unit, "would each become a level. Write plain numbers, all in one unit.")
    return _levels(cells, dates)


def _number(text: str, column: str) -> float | None:
    is_age = _AGE_COLUMN.search(column)
    dicom, capped = _DICOM_AGE.fullmatch(text), _CAPPED_AGE.fullmatch(text)
    if dicom and (is_age or (dicom[2] == "Y" and len(text) == 4)):
        return int(dicom[1]) * _YEARS[dicom[2]]
    if is_age and capped:
        return float(capped[1])
    return parse_number(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)


def _age_notes(cells: _Cells) -> list[str]:
    dicom, capped = cells.those(_DICOM_AGE.fullmatch), cells.those(_CAPPED_AGE.fullmatch)
    notes = cells.remarks(dicom, "read as ages in DICOM's form, in years.")
    notes += cells.remarks(capped, "read as the age before the plus sign, though the true age may be higher.")
    return notes


def _missing_codes(cells: _Cells, numbers: dict[str, float]) -> list[str]:
    """A code such as -999 gives itself away by lying far from all other values."""
    is_age = _AGE_COLUMN.search(cells.name)
    codes = [row for row, number in numbers.items() if _CODE.fullmatch(f"{number:.15g}")]
    rest = [number for row, number in numbers.items() if row not in codes]
    if not rest:
        return []
    low, high = min(rest), max(rest)
    below = [row for row in codes if numbers[row] < low - (high - low) or numbers[row] < 0 <= low]
    above = [row for row in codes if numbers[row] > high + (high - low)]
    certain = [row for row in below if numbers[row] <= -99] + [r for r in above if is_age and numbers[r] > 99]
    cells.refuse(certain, "cannot be a real value beside the others. Write n/a where a value is missing.")
    negative = [row for row, number in numbers.items() if number < 0]
    if cells.name.lower() == "age" and len(negative) < len(rest) / 4:
        below = list(dict.fromkeys(below + negative))  # a centred age has many
    return cells.remarks(below + above, "may be a code for a missing value, and is used as a number.")


def _levels(cells: _Cells, dates: list[str]) -> Column:
    """Spellings that differ only in their case are one level, written as most cells write it."""
    spellings: dict[str, str] = {}
    for text, _ in Counter(sorted(cells.texts.values())).most_common():
        spellings.setdefault(text.casefold(), text)
    values = {row: spellings[text.casefold()] for row, text in cells.texts.items()}
    notes, doubts, counts = [], [], Counter(values.values())
    for level in counts:
        rows = [row for row in values if values[row] == level]
        notes += cells.remarks([row for row in rows if cells.texts[row] != level], f"read as '{level}'.")
        twin = _commoner_twin(level, counts)
        if twin:
            doubts.append(cells.about(rows, f"may mean '{twin}', and is used as a level of its own."))
    if dates:
        doubts.append(cells.about(dates, "used as levels, though they look like dates."))
    else:
        numbers = [row for row, level in values.items() if counts[level] == 1 and _number(level, cells.name)]
        doubts += cells.remarks(numbers, "used as levels, because other cells are no numbers.")
    return Column(values, tuple(notes), tuple(doubts))


def _commoner_twin(level: str, counts: Counter[str]) -> str | None:
    if len(counts) < 3:
        return None
    own = re.sub(r"[\s_.-]", "", level.casefold())
    for other, count in counts.most_common(50):
        if (count, other) <= (counts[level], level):
            continue
        plain = re.sub(r"[\s_.-]", "", other.casefold())
        if re.findall(r"[\d.]*\d", level) != re.findall(r"[\d.]*\d", other):
            continue
        misspelt = len(own) > 3 and (
            sorted(own) == sorted(plain) or SequenceMatcher(None, own, plain).ratio() > 0.8
        )
        shortened = plain.startswith(own) or own.startswith(plain)
        if own == plain or ((misspelt or shortened) and 2 * counts[level] <= count):
            return other
    return None
