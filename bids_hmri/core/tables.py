"""Tables as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.text import MEGABYTE, parse_number, read_text

MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "."}
_LARGEST_TABLE = 50 * MEGABYTE
_MOST_COLUMNS, _MOST_CELLS = 50_000, 10_000_000
Records = list[dict[str, Any]]  # the rows of a table that we write


@dataclass(frozen=True)
class Table:
    path: Path
    columns: tuple[str, ...]
    rows: tuple[dict[str, str | None], ...]  # None is a missing value


def read_table(path: Path, key: str) -> Table:
    """Read a user's table. The column `key` tells the header's line and the delimiter."""
    lines = read_text(path, _LARGEST_TABLE).split("\n")
    for number, line in enumerate(lines[:20]):
        for delimiter in "\t;,| ":
            header = [_clean(cell) for cell in _split(path, [line], delimiter)[0]] if line.strip() else []
            names = [name.lower() for name in header]
            if key in names and (len(header) > 1 or delimiter == "\t"):
                header[names.index(key)] = key
                return _parse(path, header, _split(path, lines[number + 1 :], delimiter), number + 2, key)
    raise BadDataError(f"{path} has no column '{key}'. Put a header line with that name first.")


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).strip()


def _split(path: Path, lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """pandas would fill up a row that is too short, and so hide that its cells are shifted."""
    try:
        return list(csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise BadDataError(
            f"{path} cannot be split into cells ({error}). Check its quotation marks."
        ) from None


def _parse(path: Path, header: list[str], records: list[list[str]], first_line: int, key: str) -> Table:
    while not header[-1]:
        header.pop()
    records_with_text = sum(map(any, records))
    if len(header) > _MOST_COLUMNS or len(header) * records_with_text > _MOST_CELLS:
        raise BadDataError(
            f"{path} has {len(header):,} columns and {records_with_text:,} rows; the limits are "
            f"{_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells. Keep only the columns that you need."
        )
    named = [name for name in header if name]
    twice = [name for name, count in Counter(named).items() if count > 1]
    if twice:
        raise BadDataError(f"{path} has the column '{min(twice)}' twice. Rename or remove one.")
    rows = []
    for number, record in enumerate(records, first_line):
        cells = [_clean(cell) for cell in record]
        if not any(cells) or cells[: len(header)] == header:
            continue
        if any(cells[len(header) :]):
            raise BadDataError(
                f"{path}, line {number}, has more cells than the header's {len(header)}. "
                "Remove the extra delimiter, or quote the cell that holds it."
            )
        if any("\n" in cell and "\t" in cell for cell in cells):
            raise BadDataError(f"{path}, line {number}, opens a quotation mark that swallows rows. Close it.")
        if len(cells) < len(header) and any(cells[1:]):
            raise BadDataError(
                f"{path}, line {number}, has fewer cells than the header's {len(header)}, so they may be "
                "shifted. Write n/a where a value is missing."
            )
        cells += [""] * (len(header) - len(cells))
        row = {n: None if c.lower() in MISSING else c for n, c in zip(header, cells, strict=False) if n}
        if row[key] is not None:
            rows.append(row)
    return Table(path, tuple(named), tuple(rows))


def format_table(rows: Iterable[Mapping[str, object]], columns: Sequence[str] = ()) -> str:
    """Return tab-separated text in which no cell is taken for a formula by a spreadsheet."""
    records = list(rows)
    names = list(columns) or list(dict.fromkeys(name for row in records for name in row))
    lines = [[_cell(name) for name in names], *([_cell(row.get(name)) for name in names] for row in records)]
    return "".join("\t".join(line) + "\n" for line in lines)


def _cell(value: object) -> str:
    if value is None or value != value or value == "":
        return "n/a"
    if not isinstance(value, str):
        return f"{value:.7g}" if isinstance(value, float) else str(value)
    text = re.sub(r"\s", " ", value).strip().replace('"', "'")
    return "'" + text if text.startswith(("=", "+", "-", "@")) and parse_number(text) is None else text


def read_own_table(path: Path, texts: Sequence[str] = ()) -> pd.DataFrame:
    """Read a table that `format_table` wrote. The columns `texts` hold text, and all others numbers."""
    types = defaultdict(lambda: "float64", dict.fromkeys(texts, "str"))
    content = io.StringIO(read_text(path, _LARGEST_TABLE))
    try:
        table = pd.read_csv(content, sep="\t", dtype=types, na_values="n/a", keep_default_na=False)
    except ValueError as error:
        raise BadDataError(f"{path} is not as bids-hmri wrote it ({error}). Run its level again.") from None
    return table.fillna(dict.fromkeys(texts, ""))
