"""The people's covariates."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from statistics import fmean

from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import listed
from bids_hmri.core.tables import read_table
from bids_hmri.dataset.columns import Column, typed_column
from bids_hmri.derivatives.members import Member

Row = tuple[Member, ...]  # one scan, or the two whose difference is analysed
Cells = dict[str, str | None]
MOTION_CHANGE = "mdi_change"
HEAD_SIZE = "intracranial_volume"
SESSION = "session"
YEARS = "years"
_DATE_OF_SCAN = "acq_time"


class Covariates:
    """participants.tsv, each sessions.tsv and our metrics, joined by id. The tables win over the metrics."""

    def __init__(self, source: Path, rows: Sequence[Row]) -> None:
        self._cells: dict[str, Cells] = {}  # by prefix, and then by column
        self.files: dict[str, Path] = {}
        self._respelt: dict[str, str] = {}
        self._of_visits: dict[str, set[str]] = {}  # by prefix, the columns that came from a sessions.tsv
        self._scans = [row[0] for row in rows]
        people = self._rows(source / "participants.tsv", "participant_id", "sub-")
        everyone = _labels([source, rows[0][0].root], "sub-")
        for member, *_ in rows:
            row = self._find(people, member.entities["sub"], everyone, "sub-") or {}
            visit = self._session_row(source, member)
            self._of_visits[member.prefix] = set(visit)
            self._cells[member.prefix] = row | visit
        self.measures = {row[0].prefix: _measures(row) for row in rows}

    def _session_row(self, source: Path, member: Member) -> Cells:
        sessions = self._rows(source / member.person / f"{member.person}_sessions.tsv", "session_id", "ses-")
        if not sessions or "ses" not in member.entities:
            return {}
        all_sessions = _labels([source / member.person, member.root / member.person], "ses-")
        row = self._find(sessions, member.entities["ses"], all_sessions, "ses-")
        if row is None:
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
        measured = (name for measures in self.measures.values() for name in measures)
        return list(
            dict.fromkeys([*self.files, *measured, *([YEARS] if _DATE_OF_SCAN in self.files else [])])
        )

    @property
    def notes(self) -> list[str]:
        pairs = [f"'{given}' as {folder}" for folder, given in self._respelt.items()]
        note = f"Ids whose leading zeros differ from the folders' were read so: {listed(pairs, 10)}."
        return [note] if pairs else []

    def column(self, name: str) -> Column:
        """Return a covariate by prefix, for those who have a value."""
        if name in self.files:
            column = typed_column(self.files[name], name, self._texts(name))
            return replace(column, doubts=(*column.doubts, *self._not_by_visit(name)))
        if name == YEARS:
            return self._years()
        values = {prefix: found[name] for prefix, found in self.measures.items() if name in found}
        return self._for_each_person(values) if name == HEAD_SIZE else Column(values)

    def labels(self, name: str) -> dict[str, str]:
        """Return a column that only tells who belongs together, whatever the case and leading zeros."""
        cells = self._texts(name)
        return {prefix: _as_number(cell.casefold()) for prefix, cell in cells.items() if cell is not None}

    def _texts(self, name: str) -> Cells:
        """A column's cells, by prefix."""
        return {prefix: row.get(name) for prefix, row in self._cells.items()}

    def _visits(self, known: Collection[str]) -> list[list[str]]:
        """The prefixes among the `known`, by person."""
        people: dict[str, list[str]] = {}
        for scan in self._scans:
            if scan.prefix in known:
                people.setdefault(scan.person, []).append(scan.prefix)
        return list(people.values())

    def _not_by_visit(self, name: str) -> Iterator[str]:
        """A value at baseline must not pass unnoticed for that of each visit."""
        if any(name in names for names in self._of_visits.values()):
            others = [p for p, cell in self._texts(name).items() if cell and name not in self._of_visits[p]]
            stale = [prefix for visits in self._visits({*others}) if len(visits) > 1 for prefix in visits]
            if stale:
                yield (
                    f"Others have '{name}' in their sessions.tsv, but these scans have only the one value of "
                    f"participants.tsv: {listed(stale, 10)}."
                )

    def _for_each_person(self, values: dict[str, float | str]) -> Column:
        """A skull hardly changes, so what differs between visits is the error of its measurement."""
        visits = self._visits(values)
        means = {prefix: fmean(float(values[p]) for p in own) for own in visits for prefix in own}
        note = f"{HEAD_SIZE} is each person's mean over their scans."
        return Column(means, (note,) if len(visits) < len(means) else ())

    def _years(self) -> Column:
        dates: dict[str, datetime] = {}
        for prefix, cell in self._texts(_DATE_OF_SCAN).items():
            try:
                dates |= {prefix: datetime.fromisoformat(cell).replace(tzinfo=None)} if cell else {}
            except ValueError:
                raise BadDataError(
                    f"The {_DATE_OF_SCAN} of {prefix} in its sessions.tsv is '{cell}'. To get '{YEARS}' "
                    "from it, write dates as 2021-03-28 or 2021-03-28T14:05:00."
                ) from None
        firsts = {prefix: min(dates[p] for p in own) for own in self._visits(dates) for prefix in own}
        years = {prefix: (date - firsts[prefix]) / timedelta(days=365.25) for prefix, date in dates.items()}
        return Column(years, (f"{YEARS} counts from the {_DATE_OF_SCAN} of each person's first scan.",))


def _labels(roots: Sequence[Path], prefix: str) -> set[str]:
    return {path.name[len(prefix) :] for root in roots for path in root.glob(f"{prefix}*") if path.is_dir()}


def _as_number(label: str) -> str:
    number = re.fullmatch(r"0*([0-9]+)(\.0)?", label)
    return number[1] if number else label


def _measures(row: Row) -> dict[str, float | str]:
    """The first scan's, with its session; for two sessions, also by how much the mean motion index rose."""
    first, *later = (member.measures() for member in row)
    if later and "mdi_mean" in first and "mdi_mean" in later[0]:
        first[MOTION_CHANGE] = later[0]["mdi_mean"] - first["mdi_mean"]
    session = {SESSION: row[0].entities["ses"]} if "ses" in row[0].entities else {}
    return {**first, **session}
