"""A lab's decisions to exclude or keep people, sessions, scans and echoes."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bids_hmri.core.errors import BadDataError, suggest
from bids_hmri.core.names import split_hint
from bids_hmri.core.tables import read_table

DECISIONS_FILE = Path("code", "decisions.tsv")
_CHOICES = ("exclude", "keep")
_OTHER_ENDINGS = (".tsv", ".csv", ".txt", ".xlsx", ".xls", ".ods")
_MOST_ROWS = 5000

Words = frozenset[str]


def words_of(name: str) -> Words:
    """Split a pattern, or a file's name with its folders, into its entities and other words."""
    stem = re.sub(r"\.(nii|nii\.gz|json)$", "", name.casefold().replace("\u2013", "-"))
    words = set(re.findall(r"[^_/\\\s]+", stem)) - {"sub-*", "*"}
    return frozenset(re.sub(r"^(run|echo|flip|chunk)-0+(?=\d)", r"\1-", word) for word in words)


def _with_set_label(name: str) -> Words:
    """The maps of `acq-T1wFast` are named `acq-Fast`, so a pattern may give either."""
    labels = [split_hint(label)[1] for label in re.findall(r"_acq-([^_.]+)", name)]
    return words_of(name) | {f"acq-{label.casefold()}" for label in labels if label}


@dataclass(frozen=True)
class Decision:
    pattern: str
    excludes: bool
    reason: str

    @cached_property
    def words(self) -> Words:
        return words_of(self.pattern)

    @property
    def keys(self) -> set[str]:
        """The kinds of entities that it names, and its other words."""
        return {word.partition("-")[0] for word in self.words}

    def matches(self, name: str) -> bool:
        """Tell whether it applies to the file, folder or job of this `name`."""
        return self.words <= _with_set_label(name)


@dataclass(frozen=True)
class Decisions:
    rows: tuple[Decision, ...] = ()  # the broadest first

    def excluding(self, name: str) -> Decision | None:
        """Return the broadest decision that excludes the file, folder or job of this `name`."""
        words = _with_set_label(name) if self.rows else frozenset()
        return next((row for row in self.rows if row.excludes and row.words <= words), None)

    def keeping(self, names: Collection[str]) -> Decision | None:
        """Return the decision that keeps a job, given the `names` of the job and of its scans."""
        return next((row for row in self.rows if not row.excludes and any(map(row.matches, names))), None)


def read_decisions(output: Path) -> Decisions:
    """Read the decisions of an output folder, which need not have any."""
    path = output / DECISIONS_FILE
    if not path.exists() and not path.is_symlink():
        _refuse_other_names(path)
        return Decisions()
    table = read_table(path, "pattern")
    if "decision" not in map(str.lower, table.columns):
        raise BadDataError(f"{path} has no column 'decision'. Its columns are pattern, decision and reason.")
    if len(table.rows) > _MOST_ROWS:
        raise BadDataError(
            f"{path} has {len(table.rows)} rows; the limit is {_MOST_ROWS}. Use broader patterns."
        )
    cells = [{name.lower(): cell or "" for name, cell in row.items()} for row in table.rows]
    rows = [_decision(path, row) for row in cells if not row["pattern"].startswith("#")]
    decisions = Decisions(tuple(sorted(rows, key=lambda row: len(row.words))))
    for row in rows:
        rival = None if row.excludes else decisions.excluding(row.pattern)
        if rival:
            raise BadDataError(f"{path} keeps {row.pattern}, but excludes {rival.pattern}. Remove one row.")
    return decisions


def _decision(path: Path, cells: dict[str, str]) -> Decision:
    pattern, choice = cells["pattern"], cells["decision"]
    if choice.lower() not in _CHOICES:
        raise BadDataError(f"{path}: the decision for {pattern} is '{choice}'. {suggest(choice, _CHOICES)}")
    reason = " ".join(cells.get("reason", "").split())
    return Decision(pattern, choice.lower() == "exclude", reason or "no reason given")


def _refuse_other_names(path: Path) -> None:
    """Decisions that were saved under a slightly different name must not be passed over."""
    for other in sorted(path.parent.glob("*")):
        if other.name.lower().partition(".")[0] == path.stem and other.suffix.lower() in _OTHER_ENDINGS:
            raise BadDataError(f"{other} is not read under that name. Save it as text, named {path.name}.")
