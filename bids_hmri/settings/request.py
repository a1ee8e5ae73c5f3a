"""What the user asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.settings.schema import Settings


@dataclass(frozen=True)
class Request:
    source: Path
    output: Path
    settings: Settings
    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    command: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        source: str | Path,
        output: str | Path,
        settings: Settings,
        participants: Sequence[str],
        sessions: Sequence[str],
        command: Sequence[str],
    ) -> "Request":
        """Make a request with absolute paths, and with labels that have no prefix."""
        labels = (
            tuple(label.removeprefix("sub-") for label in participants),
            tuple(label.removeprefix("ses-") for label in sessions),
        )
        return cls(Path(source).absolute(), Path(output).absolute(), settings, *labels, tuple(command))
