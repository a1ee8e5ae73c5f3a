"""The people's covariates."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_hmri.derivatives.members import Member
from bids_hmri.errors import BadDataError
from bids_hmri.text.tables import read_table, typed_column


class Covariates:
    """participants.tsv, each sessions.tsv and our metrics, joined by id. The tables win over the metrics."""

    def __init__(self, source: Path, members: Sequence[Member]) -> None:
        self.members, self.path = members, source / "participants.tsv"
        self.cells: dict[str, dict[str, str | None]] = {}
        self.files: dict[str, Path] = {}
        people = self._rows(self.path, "participant_id", "sub-")
        for member in members:
            sessions = self._rows(
                source / member.person / f"{member.person}_sessions.tsv", "session_id", "ses-"
            )
            if sessions and member.entities.get("ses") not in (None, *sessions):
                raise BadDataError(
                    f"{member.person}_sessions.tsv has no row for ses-{member.entities['ses']}. Add it, "
                    "spelt as the folder is."
                )
            row = people.get(member.entities["sub"], {}) | sessions.get(member.entities.get("ses", ""), {})
            for name in self.files:
                self.cells.setdefault(name, {})[member.prefix] = row.get(name)

        self.measures = {member.prefix: member.measures() for member in members}

    def _rows(self, path: Path, key: str, prefix: str) -> dict[str, dict[str, str | None]]:
        if not path.exists() and not path.is_symlink():
            return {}
        table = read_table(path, key)
        rows: dict[str, dict[str, str | None]] = {}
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

    def column(self, name: str) -> Mapping[str, float | str | None]:
        """By prefix, for those who have a value."""
        if name in self.files:
            return typed_column(self.files[name], name, self.cells.get(name, {}))
        return {prefix: measures[name] for prefix, measures in self.measures.items() if name in measures}
