"""The people's covariates."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from bids_hmri.derivatives.members import Member
from bids_hmri.errors import BadDataError
from bids_hmri.quality.check import listed
from bids_hmri.results.group import Row
from bids_hmri.text.columns import Column, typed_column
from bids_hmri.text.tables import read_table

Cells = dict[str, str | None]
MOTION_CHANGE = "mdi_change"


class Covariates:
    """participants.tsv, each sessions.tsv and our metrics, joined by id. The tables win over the metrics."""

    def __init__(self, source: Path, rows: Sequence[Row]) -> None:
        self.cells: dict[str, Cells] = {}
        self.files: dict[str, Path] = {}
        self._respelt: dict[str, str] = {}
        people = self._rows(source / "participants.tsv", "participant_id", "sub-")
        everyone = _labels([source, rows[0][0].root], "sub-")
        for member, *_ in rows:
            row = self._find(people, member.entities["sub"], everyone, "sub-") or {}
            row = row | self._session_row(source, member)
            for name in self.files:
                self.cells.setdefault(name, {})[member.prefix] = row.get(name)
        self.measures = {row[0].prefix: _measures(row) for row in rows}

    def _session_row(self, source: Path, member: Member) -> Cells:
        sessions = self._rows(source / member.person / f"{member.person}_sessions.tsv", "session_id", "ses-")
        if not sessions or "ses" not in member.entities:
            return {}
        all_sessions = _labels([source / member.person, member.root / member.person], "ses-")
        if (row := self._find(sessions, member.entities["ses"], all_sessions, "ses-")) is None:
            raise BadDataError(
                f"{member.person}_sessions.tsv has no row for ses-{member.entities['ses']}. Add it, spelt as "
                "the folder is."
            )
        return row

    def _find(
        self, rows: dict[str, Cells], label: str, folders: Collection[str], prefix: str
    ) -> Cells | None:
        """Spreadsheets drop leading zeros. A row still counts if it can mean no other folder."""
        if label in rows:
            return rows[label]
        alike = [given for given in rows if _as_number(given) == _as_number(label)]
        if len(alike) != 1 or any(_as_number(other) == _as_number(label) for other in {*folders} - {label}):
            return None
        self._respelt[prefix + label] = alike[0]
        return rows[alike[0]]

    def _rows(self, path: Path, key: str, prefix: str) -> dict[str, Cells]:
        if not path.exists() and not path.is_symlink():
            return {}
        table = read_table(path, key)
        rows: dict[str, Cells] = {}
        self.files |= {name: path for name in table.columns if name != key and name not in self.files}
        for row in table.rows:
            label = str(row.pop(key))
            label = label[4:] if label.lower().startswith(prefix) else label
            if rows.setdefault(label, row) != row:
                raise BadDataError(
                    f"{path} lists {prefix}{label} twice, with different values. Keep one row; per-session "
                    "values belong in sessions.tsv."
                )
        return rows

    @property
    def names(self) -> list[str]:
        return list(
            dict.fromkeys([*self.files, *(name for measures in self.measures.values() for name in measures)])
        )

    @property
    def notes(self) -> list[str]:
        pairs = [f"'{given}' as {folder}" for folder, given in self._respelt.items()]
        return [
            f"Ids whose leading zeros differ from the folders' were read so: {listed(pairs, 10)}."
        ] * bool(pairs)

    def column(self, name: str) -> Column:
        """By prefix, for those who have a value."""
        if name in self.files:
            return typed_column(self.files[name], name, self.cells.get(name, {}))
        return Column({prefix: found[name] for prefix, found in self.measures.items() if name in found})


def _labels(roots: Sequence[Path], prefix: str) -> set[str]:
    return {path.name[len(prefix) :] for root in roots for path in root.glob(f"{prefix}*") if path.is_dir()}


def _as_number(label: str) -> str:
    number = re.fullmatch(r"0*([0-9]+)(\.0)?", label)
    return number[1] if number else label


def _measures(row: Row) -> dict[str, float]:
    """The first scan's; for two sessions, also by how much the mean motion index rose."""
    first, *later = (member.measures() for member in row)
    if later and "mdi_mean" in first and "mdi_mean" in later[0]:
        first[MOTION_CHANGE] = later[0]["mdi_mean"] - first["mdi_mean"]
    return first
