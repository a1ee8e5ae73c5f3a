"""The people's covariates."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from statistics import fmean

from bids_hmri.core.errors import BadDataError, UsageError
from bids_hmri.core.findings import listed
from bids_hmri.core.parallel import Result
from bids_hmri.dataset.columns.cells import Column
from bids_hmri.dataset.columns.reading import typed_column
from bids_hmri.derivatives.members import Member
from bids_hmri.group.design.tables import Source, Tables, as_number

Row = tuple[Member, ...]  # one scan, or the two whose difference is analysed
MOTION_CHANGE = "mdi_change"
HEAD_SIZE = "intracranial_volume"
SESSION = "session"
YEARS = "years"
_DATE_OF_SCAN = "acq_time"


class Covariates:
    """The dataset's tables and our metrics. participants.tsv and sessions.tsv win over the metrics."""

    def __init__(self, source: Path, rows: Sequence[Row]) -> None:
        self._scans = [row[0] for row in rows]
        self.tables = Tables(source, self._scans)
        self.measures = {row[0].prefix: _measures(row) for row in rows}

    @property
    def names(self) -> list[str]:
        measured = (name for measures in self.measures.values() for name in measures)
        in_tables = self.tables.columns
        return list(dict.fromkeys([*in_tables, *measured, *([YEARS] if _DATE_OF_SCAN in in_tables else [])]))

    def choose(self, among: Callable[[], Result]) -> Result:
        """Call what picks `among` the names. phenotype/ can be large, and is read only if that fails."""
        try:
            return among()
        except UsageError:
            faults = self.tables.add_phenotypes(set(self.names))
        try:
            return among()
        except UsageError as error:
            if faults:
                raise BadDataError(f"{error} It may be in a table that cannot be read: {faults[0]}") from None
            raise

    def file_of(self, name: str) -> str:
        """Say where a covariate stands."""
        return self.tables.columns[name].path.name if name in self.tables.columns else "the metrics"

    def column(self, name: str, is_transformed: bool = False) -> Column:
        """Return a covariate by prefix, for those who have a value."""
        if name in self.tables.columns:
            source = self._source(name)
            column = typed_column(source.path, source.name, source.texts, source.declared(), is_transformed)
            return replace(column, doubts=(*column.doubts, *self._not_by_visit(source)))
        if name == YEARS:
            return self._years()
        values = {prefix: found[name] for prefix, found in self.measures.items() if name in found}
        return self._for_each_person(values) if name == HEAD_SIZE else Column(values)

    def labels(self, name: str) -> dict[str, str]:
        """Return a column that only tells who belongs together, whatever the case and leading zeros."""
        texts = self._source(name).texts
        return {prefix: as_number(text.casefold()) for prefix, text in texts.items() if text is not None}

    def _source(self, name: str) -> Source:
        source = self.tables.columns[name]
        if source.fault:
            raise BadDataError(source.fault)
        return source

    def _visits(self, known: Collection[str]) -> list[list[str]]:
        """The prefixes among the `known`, by person."""
        people: dict[str, list[str]] = {}
        for scan in self._scans:
            if scan.prefix in known:
                people.setdefault(scan.person, []).append(scan.prefix)
        return list(people.values())

    def _not_by_visit(self, source: Source) -> Iterator[str]:
        """A value at baseline must not pass unnoticed for that of each visit."""
        if source.of_visits:
            others = [
                prefix for prefix, text in source.texts.items() if text and prefix not in source.of_visits
            ]
            stale = [prefix for visits in self._visits({*others}) if len(visits) > 1 for prefix in visits]
            if stale:
                yield (
                    f"Others have '{source.name}' in their sessions.tsv, but these scans have only the one "
                    f"value of participants.tsv: {listed(stale, 10)}."
                )

    def _for_each_person(self, values: dict[str, float | str]) -> Column:
        """A skull hardly changes, so what differs between visits is the error of its measurement."""
        visits = self._visits(values)
        means = {prefix: fmean(float(values[p]) for p in own) for own in visits for prefix in own}
        note = f"{HEAD_SIZE} is each person's mean over their scans."
        return Column(means, (note,) if len(visits) < len(means) else ())

    def _years(self) -> Column:
        dates: dict[str, datetime] = {}
        for prefix, cell in self._source(_DATE_OF_SCAN).texts.items():
            try:
                dates |= {prefix: datetime.fromisoformat(cell).replace(tzinfo=None)} if cell else {}
            except ValueError:
                raise BadDataError(
                    f"The {_DATE_OF_SCAN} of {prefix} in its sessions.tsv is '{cell}'. To get '{YEARS}' "
                    "from it, write dates as 2021-03-28 or 2021-03-28T14:05:00."
                ) from None
        firsts = {prefix: min(dates[p] for p in own) for own in self._visits(dates) for prefix in own}
        years = {prefix: (date - firsts[prefix]) / timedelta(days=365.25) for prefix, date in dates.items()}
        note = f"{YEARS} counts from the {_DATE_OF_SCAN} of each person's first scan."
        return Column(years, (note,))


def _measures(row: Row) -> dict[str, float | str]:
    """The first scan's, with its session; for two sessions, also by how much the mean motion index rose."""
    first, *later = (member.measures() for member in row)
    if later and "mdi_mean" in first and "mdi_mean" in later[0]:
        first[MOTION_CHANGE] = later[0]["mdi_mean"] - first["mdi_mean"]
    session = {SESSION: row[0].entities["ses"]} if "ses" in row[0].entities else {}
    return {**first, **session}
