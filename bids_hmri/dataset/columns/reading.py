"""Telling a column of numbers from one of levels."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from bids_hmri.dataset.columns.cells import Cells, Column
from bids_hmri.dataset.columns.dictionary import Declared, spelling_of
from bids_hmri.dataset.columns.levels import as_codes, as_levels
from bids_hmri.dataset.columns.numbers import DECIMAL_COMMA, as_numbers, number_in

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NEARLY_A_NUMBER = re.compile(r"[-+<>~$€£(']?\s?\d[\d\s.,'_]*[%+)]?")
_WITH_UNIT = re.compile(r"[-+]?\d+([.,]\d+)?\s?[^\W\d]+\.?")
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\3(\d\d|\d{4})"
    r"|[A-Za-z]{3,9} \d\d?, \d{4})([T ].*)?"
)
_PLACEHOLDER = re.compile(r"\?+|[-–—_]+|#[A-Z/0]+[!?]|n\.a\.?|missing|-9{2,}(\.0)?", re.I)
_MOST_LEVELS_WITH_UNIT = 6  # as in 10mg and 20mg, or 3T and 7T


def typed_column(
    path: Path,
    name: str,
    given: Mapping[str, str | None],
    declared: Declared | None = None,
    is_tamed: bool = False,
) -> Column:
    """Read the present cells of a column, all as numbers or all as levels.

    It `is_tamed` if the model takes its logarithm, its root or its levels.
    """
    texts = {row: text for row, text in given.items() if text is not None}
    cells, notes = _as_declared(Cells(path, name, texts, declared or Declared()))
    column = _typed(cells, is_tamed)
    return replace(column, notes=(*notes, *column.notes))


def _as_declared(cells: Cells) -> tuple[Cells, list[str]]:
    """Codes for a missing value go. Where codes and their meanings are mixed, the codes stand for both."""
    declared = cells.declared
    missing = cells.those(declared.means_no_value)
    notes = cells.remarks(missing, f"read as missing, as {declared.file} declares.")
    texts = {row: text for row, text in cells.texts.items() if not declared.means_no_value(text)}
    uses = Counter(meaning.casefold() for meaning in declared.levels.values())
    codes = {
        meaning.casefold(): code for code, meaning in declared.levels.items() if uses[meaning.casefold()] == 1
    }
    written = {spelling_of(text): text for text in texts.values()}
    for meaning, code in codes.items():
        if meaning in written and meaning not in declared.levels and code in written:
            rows = [row for row, text in texts.items() if text.casefold() == meaning]
            notes += cells.remarks(rows, f"read as '{written[code]}', as {declared.file} declares.")
            texts |= dict.fromkeys(rows, written[code])
    levels = dict(declared.levels) | {
        m: m for m, code in codes.items() if m in written and code not in written
    }
    return replace(cells, texts=texts, declared=replace(declared, levels=levels)), notes


def _typed(cells: Cells, is_tamed: bool) -> Column:
    commas = cells.those(DECIMAL_COMMA.fullmatch)
    if commas == cells.those(_THOUSANDS.fullmatch):
        remedy = "Write the numbers with a decimal point and no separator."
        cells.refuse(commas, f"may have a decimal comma or a thousands separator. {remedy}")
    numbers = {row: number_in(text, cells) for row, text in cells.texts.items()}
    known = {row: number for row, number in numbers.items() if number is not None}
    if len(known) == len(numbers):
        return as_codes(cells, known) or as_numbers(cells, known, is_tamed)
    if all(spelling_of(text) in cells.declared.levels for text in cells.texts.values()):
        return as_levels(cells, [])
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
    return as_levels(cells, dates)
