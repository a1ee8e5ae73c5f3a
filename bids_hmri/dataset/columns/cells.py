"""The cells of a column, the messages that name some of them, and what is read from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.columns.dictionary import Declared

_MOST_NAMED = 8


@dataclass(frozen=True)
class Column:
    values: Mapping[str, float | str]  # by row, of those who have one
    notes: tuple[str, ...] = ()  # on cells that were read in a way of their own
    doubts: tuple[str, ...] = ()  # on cells that may be mistakes
    units: str = ""
    legend: str = ""  # what the numbers stand for, if they are only the codes of levels


@dataclass(frozen=True)
class Cells:
    path: Path
    name: str
    texts: dict[str, str]  # by row
    declared: Declared

    def those(self, test: Callable[[str], object]) -> list[str]:
        """List the rows whose text passes a `test`."""
        return [row for row, text in self.texts.items() if test(text)]

    def remarks(self, rows: list[str], statement: str) -> list[str]:
        """Return a sentence that makes a `statement` of some `rows`, if there are any."""
        return [self._about(rows, statement, self.path.name)] if rows else []

    def refuse(self, rows: list[str], statement: str) -> None:
        """Stop with such a sentence, if there are any `rows`."""
        if rows:
            raise BadDataError(self._about(rows, statement, str(self.path)))

    def _about(self, rows: list[str], statement: str, file: str) -> str:
        named = ", ".join(f"'{self.texts[row]}' ({row})" for row in rows[:_MOST_NAMED])
        more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
        return f"{file}, column '{self.name}': {named}{more} {statement}"
