"""The dataset's tables, joined to the scans by their ids: participants.tsv, sessions.tsv and phenotype/."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_hmri.core.errors import BadDataError, HmriError
from bids_hmri.core.findings import listed
from bids_hmri.core.tables import Table, read_table
from bids_hmri.dataset.columns.dictionary import Declared, read_declared
from bids_hmri.derivatives.members import Member

Row = dict[str, str | None]
_PERSON, _SESSION = "participant_id", "session_id"


@dataclass
class Source:
    """One column: where it stands, and its cells by prefix."""

    name: str  # in its table
    path: Path
    texts: dict[str, str | None] = field(default_factory=dict)
    of_visits: set[str] = field(default_factory=set)  # the scans whose cell is their session's own
    dictionaries: dict[tuple[Path, ...], None] = field(default_factory=dict)  # for each table, its JSON files
    fault: str = ""  # why it cannot be used

    def declared(self) -> Declared:
        """Read what the JSON files say of it. One that says nothing follows the others."""
        entries = [read_declared(paths, self.name) for paths in self.dictionaries] or [Declared()]
        units = {entry.years or entry.units.casefold(): entry for entry in entries if entry.units}
        if len(units) > 1:
            stated = " but ".join(f"in {entry.units} in {entry.file}" for entry in units.values())
            raise BadDataError(f"The column '{self.name}' is {stated}. Give all its values in one unit.")
        return max(
            entries, key=lambda entry: (bool(entry.levels), bool(entry.units), entry.maximum is not None)
        )


class _Labels:
    """Labels, which can also be looked up without their leading zeros. Spreadsheets drop those."""

    def __init__(self, labels: Iterable[str]) -> None:
        self._by_number: dict[str, set[str]] = {}
        for label in labels:
            self._by_number.setdefault(as_number(label), set()).add(label)

    @classmethod
    def of_folders(cls, roots: Sequence[Path], prefix: str) -> "_Labels":
        paths = (path for root in roots for path in root.glob(f"{prefix}*") if path.is_dir())
        return cls(path.name[len(prefix) :] for path in paths)

    def like(self, label: str) -> set[str]:
        return self._by_number.get(as_number(label), set())


class Tables:
    """A session's own cell overrules its person's."""

    def __init__(self, source: Path, scans: Sequence[Member]) -> None:
        self._source, self._scans = source, scans
        self._everyone = _Labels.of_folders([source, scans[0].root], "sub-")
        self._respelt: dict[str, str] = {}
        self.columns: dict[str, Source] = {}
        people = self._read(source / "participants.tsv", _PERSON)
        rows = _once_each(people, _PERSON, "sub-") if people else {}
        labels = _Labels(rows)
        for scan in scans:
            row = rows.get(self._match(labels, scan.entities["sub"], self._everyone, "sub-"), {})
            self._enter(row, scan, source / "participants.json")
            self._enter_session(scan)

    @property
    def notes(self) -> list[str]:
        pairs = [f"'{given}' as {folder}" for folder, given in self._respelt.items()]
        note = f"Ids whose leading zeros differ from the folders' were read so: {listed(pairs, 10)}."
        return [note] if pairs else []

    def add_phenotypes(self, taken: Collection[str]) -> list[str]:
        """Add the columns of phenotype/, also as FILE.COLUMN, and return why any table could not be read.

        A name that is `taken` keeps its meaning.
        """
        faults, found = [], dict[str, list[tuple[str, Source]]]()
        for path in sorted((self._source / "phenotype").glob("[!.]*.tsv")):
            try:
                for column in self._phenotype(read_table(path, _PERSON)):
                    found.setdefault(column.name, []).append((f"{path.stem}.{column.name}", column))
            except HmriError as error:
                faults.append(str(error))
        for name, columns in found.items():
            (_, first), *others = columns
            if any(other.texts != first.texts for _, other in others):
                names = " or ".join(f"`{full}`" for full, _ in columns)
                first = replace(
                    first,
                    fault=f"Several tables in {first.path.parent} have a column '{name}'. Write {names}, "
                    "with the backticks.",
                )
            self.columns |= {key: column for key, column in ((name, first), *columns) if key not in taken}
        return faults

    def _phenotype(self, table: Table) -> list[Source]:
        """Its rows are for people, or with a session_id for their sessions."""
        session = next((name for name in table.columns if name.lower() == _SESSION), None)
        by_person: dict[str, list[Row]] = {}
        for row in table.rows:
            by_person.setdefault(_label(str(row[_PERSON]), "sub-"), []).append(row)
        labels, dictionary = _Labels(by_person), (table.path.with_suffix(".json"),)
        names = [name for name in table.columns if name not in (_PERSON, session)]
        columns = [Source(name, table.path, dictionaries={dictionary: None}) for name in names]
        for scan in self._scans:
            rows = by_person.get(self._match(labels, scan.entities["sub"], self._everyone, "sub-"), [])
            own = self._rows_of_session(rows, session, scan) if session and "ses" in scan.entities else rows
            for column in columns:
                texts = {row[column.name] for row in own} - {None}
                column.texts[scan.prefix] = min(texts, default=None, key=str)
                if len(texts) > 1 and not column.fault:
                    column.fault = (
                        f"{table.path} gives {scan.prefix} several values of '{column.name}'. Keep one row "
                        f"for each person, or for each {_SESSION}."
                    )
        return columns

    def _rows_of_session(self, rows: list[Row], key: str, scan: Member) -> list[Row]:
        """A row without a session holds for those that have none of their own."""
        labels = [_label(row[key] or "", "ses-") for row in rows]
        match = self._match_session(labels, scan)
        return [row for row, label in zip(rows, labels, strict=True) if label == match]

    def _read(self, path: Path, key: str) -> Table | None:
        if not path.exists() and not path.is_symlink():
            return None
        table = read_table(path, key)
        self.columns |= {n: Source(n, path) for n in table.columns if n != key and n not in self.columns}
        return table

    def _enter(self, row: Row, scan: Member, *dictionaries: Path) -> None:
        for name, text in row.items():
            self.columns[name].texts[scan.prefix] = text
            self.columns[name].dictionaries[dictionaries] = None

    def _enter_session(self, scan: Member) -> None:
        table = self._read(self._source / scan.person / f"{scan.person}_sessions.tsv", _SESSION)
        if not table or not table.rows or "ses" not in scan.entities:
            return
        rows = _once_each(table, _SESSION, "ses-")
        row = rows.get(self._match_session(rows, scan))
        if row is None:
            raise BadDataError(
                f"{scan.person}_sessions.tsv has no row for ses-{scan.entities['ses']}. Add it, spelt as the "
                "folder is."
            )
        own = [path for path in [table.path.with_suffix(".json")] if path.exists()]
        self._enter(row, scan, self._source / "sessions.json", *own)
        for name in row:
            self.columns[name].of_visits.add(scan.prefix)

    def _match_session(self, labels: Iterable[str], scan: Member) -> str:
        folders = _Labels.of_folders([self._source / scan.person, scan.root / scan.person], "ses-")
        return self._match(_Labels(labels), scan.entities["ses"], folders, "ses-")

    def _match(self, rows: _Labels, label: str, folders: _Labels, prefix: str) -> str:
        """The id of a label's row, or nothing. One with other zeros counts if it can mean no other folder."""
        alike = rows.like(label)
        if label in alike:
            return label
        if len(alike) != 1 or folders.like(label) - {label}:
            return ""
        self._respelt[prefix + label] = min(alike)
        return min(alike)


def _once_each(table: Table, key: str, prefix: str) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for cells in table.rows:
        label, row = _label(str(cells[key]), prefix), {n: text for n, text in cells.items() if n != key}
        if rows.setdefault(label, row) != row:
            raise BadDataError(
                f"{table.path} lists {prefix}{label} twice, with different values. Keep one row; per-session "
                "values belong in sessions.tsv."
            )
    return rows


def _label(given: str, prefix: str) -> str:
    return given[len(prefix) :] if given.lower().startswith(prefix) else given


def as_number(label: str) -> str:
    """Return a label without what a spreadsheet takes from a number or adds to it."""
    number = re.fullmatch(r"0*([0-9]+)(\.0)?", label)
    return number[1] if number else label
