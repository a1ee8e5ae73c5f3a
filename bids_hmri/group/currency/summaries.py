"""Where a selection's tables, masks and mean maps go, and whether those that are stored still hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.core.errors import HmriError
from bids_hmri.core.findings import logger
from bids_hmri.core.migrations import with_selection
from bids_hmri.core.stamps import digest
from bids_hmri.core.tables import read_own_table
from bids_hmri.derivatives.models import QUALITY_TEXTS, Selection, SummaryRecord
from bids_hmri.derivatives.store import move_aside, read_record
from bids_hmri.group.admission import Roster
from bids_hmri.group.currency.basis import (
    basis_of,
    change_of_basis,
    remade_since,
    renewing_command,
)
from bids_hmri.settings.group import GroupSettings

COHORT_FILE, QUALITY_FILE = Path("group", "cohort.json"), Path("group", "desc-qc_metrics.tsv")
_LOG = Path("group", "log")


@dataclass(frozen=True)
class Shelf:
    """The usual places, or the one folder of a subset."""

    subset: str | None = None

    @classmethod
    def of(cls, selection: Selection) -> "Shelf":
        """Return a subset's own place."""
        return cls(f"subset-{digest([selection.participants, selection.sessions, selection.filters])[:8]}")

    @property
    def folder(self) -> Path | None:
        return Path("group", self.subset) if self.subset else None

    def place(self, usual: Path) -> Path:
        """Return where a file lies whose `usual` path in the output folder is given."""
        return self.folder / usual.name if self.folder else usual

    def record(self, name: str) -> Path:
        """Return the path of a record, whose `name` is `cohort` or a template's entities."""
        return _LOG / "_".join(filter(None, (self.subset, name, "record.json")))


def read_cohort_record(output: Path) -> SummaryRecord:
    """Read what the tables in the usual place were made from."""
    return SummaryRecord.parse(with_selection(read_record(output / COHORT_FILE)), output / COHORT_FILE)


def claim_shelf(roster: Roster, selection: Selection, overwrite: bool) -> Shelf:
    """Choose where a selection's summaries go. The whole cohort's push those of a subset aside."""
    output, holder = roster.study.output, read_cohort_record(roster.study.output).selection
    if overwrite or not (output / COHORT_FILE).exists() or roster.is_same(holder, selection):
        return Shelf()
    is_whole = roster.is_same(selection, Selection())
    aside = Shelf.of(holder if is_whole else selection)
    logger.info(
        "The tables and mean maps of %s subset lie in %s", "the earlier" if is_whole else "this", aside.folder
    )
    if not is_whole:
        return aside
    for path in (*(output / _LOG).glob("tpl-*_record.json"), output / Shelf().record("cohort")):
        name = path.name.removesuffix("_record.json")
        move_aside(output, Shelf().record(name), aside.record(name), Path("group", str(aside.subset)))
    return Shelf()


def summary_records(output: Path) -> list[Path]:
    """List the records of all stored tables and mean maps, within the output folder."""
    paths = (
        path
        for pattern in ("cohort", "tpl-*", "subset-*")
        for path in (output / _LOG).glob(f"{pattern}_record.json")
    )
    return sorted(path.relative_to(output) for path in paths)


def outdated_summaries(roster: Roster) -> Iterator[tuple[Path, str, str]]:
    """Yield the record of each that is out of date, with the reason and the command that renews it."""
    output = roster.study.output
    for path in summary_records(output):
        content = read_record(output / path)
        record = (
            SummaryRecord.parse(content, output / path) if "Basis" in content else read_cohort_record(output)
        )
        is_there = any((output / name).exists() for name in content.get("Files", []))
        reason = _change_since(record, roster) if is_there else None
        if reason:
            yield path, reason, renewing_command(roster, record.selection, record.space, GroupSettings())


def _change_since(record: SummaryRecord, roster: Roster) -> str | None:
    members = roster.admitted(record.selection)
    if record.basis is not None:
        return change_of_basis(record.basis, basis_of(members, record.space))
    try:
        scans = read_own_table(roster.study.output / QUALITY_FILE, QUALITY_TEXTS)["scan"]
    except HmriError:
        return "the quality table is gone"
    prefixes = [
        member.prefix for member in members if member.prefix in {*scans} or not record.selection.filter_file
    ]
    return remade_since(record.version, members) or change_of_basis(
        dict.fromkeys(scans, ""), dict.fromkeys(prefixes, "")
    )
