"""The record that a participant's latest run has failed."""

from collections.abc import Collection
from pathlib import Path

from pydantic import Field

from bids_hmri.core.documents import Document, write_json, writing
from bids_hmri.core.names import output_path, parse_name
from bids_hmri.core.privacy import without_paths
from bids_hmri.derivatives.members import metrics_files

Sessions = Collection[str | None]  # none at all stands for all


class Failure(Document):
    message: str = ""
    exit_code: int = 1
    sessions: list[str | None] = Field(default_factory=list)

    def concerns(self, session: str | None) -> bool:
        """Tell whether the latest run of this `session` is the one that failed."""
        return not self.sessions or session in self.sessions


def _path(output: Path, label: str) -> Path:
    return output / output_path({"sub": label}, "log", "failure.json")


def read_failure(output: Path, label: str) -> Failure | None:
    """Return why a participant's latest run failed, if it did."""
    path = _path(output, label)
    return Failure.read(path) if path.exists() else None


def record_run(output: Path, label: str, tried: Sessions, failure: Failure | None) -> None:
    """Record how a run of the sessions that were `tried` has ended. The others stay as they were."""
    earlier = read_failure(output, label)
    finished = [parse_name(path.name).entities.get("ses") for path in metrics_files(output, label)]
    others = [s for s in earlier.sessions or finished if s not in tried] if earlier and tried else []
    if failure:
        own = failure.sessions or list(tried)
        sessions = list(dict.fromkeys([*own, *others]))
        write_json(
            _path(output, label), failure.updated(message=without_paths(failure.message), sessions=sessions)
        )
    elif earlier and others:
        write_json(_path(output, label), earlier.updated(sessions=others))
    elif earlier:
        with writing(_path(output, label)):
            _path(output, label).unlink()
