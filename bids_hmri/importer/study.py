"""The sessions to import, and the labels that they get."""

import re
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.derivatives.names import as_label, format_entities, natural_key
from bids_hmri.errors import MissingInputError, UsageError, suggest
from bids_hmri.importer.corrections import Corrections
from bids_hmri.importer.sources import is_hidden, is_zip


@dataclass(frozen=True)
class Visit:
    source: Path  # a folder or a zip file
    name: str  # by which the corrections know it
    participant: str
    session: str | None = None

    @classmethod
    def of(cls, source: Path, name: str, participant: str, session: str | None) -> "Visit":
        visit = cls(
            source, name, participant.removeprefix("sub-"), session.removeprefix("ses-") if session else None
        )
        for label in visit.entities.values():
            if not label or as_label(label) != label:
                raise UsageError(
                    f"The label '{label}' for {source} may hold only letters and digits, and needs one."
                )
        return visit

    def __str__(self) -> str:
        return format_entities(self.entities)

    @property
    def entities(self) -> dict[str, str]:
        return {"sub": self.participant} | ({"ses": self.session} if self.session is not None else {})

    @property
    def folder(self) -> Path:
        return Path(*(f"{key}-{label}" for key, label in self.entities.items()))


def find_visits(study: Path, corrections: Corrections, session: str | None) -> list[Visit]:
    """Each folder or zip file in `study` is a session, unless it holds `ses-` folders or zip files."""
    if not study.is_dir():
        raise MissingInputError(
            f"{study} is not a folder. Give the one that holds a folder or zip for each session."
        )
    sources = [
        source
        for entry in _entries(study)
        for source in [inner for inner in _entries(entry) if inner.name.startswith("ses-")] or [entry]
    ]
    if not sources:
        raise MissingInputError(f"{study} holds no folder and no zip file. For one session, drop --study.")
    names = [source.relative_to(study).as_posix() for source in sources]
    for name in corrections.sessions.keys() - {*names, *(name.removesuffix(".zip") for name in names)}:
        raise UsageError(f"{corrections.path}: {study} has no session '{name}'. {suggest(name, names)}")
    visits: dict[str, Visit] = {}
    for source, name in zip(sources, names, strict=True):
        labels = {"session": session} | _labels_in(name) | corrections.of_session(name)
        visit = Visit.of(
            source, name, str(labels["participant"]), labels["session"] and str(labels["session"])
        )
        if (other := visits.setdefault(str(visit).lower(), visit)) is not visit:
            raise UsageError(
                f"{other.source} and {source} would both become {visit}. Rename one, or give it a "
                f'participant or session under [session."{name}"] in a corrections file.'
            )
    return list(visits.values())


def _entries(folder: Path) -> list[Path]:
    entries = (path for path in folder.iterdir() if not is_hidden(path.name)) if folder.is_dir() else ()
    # A link to nowhere fails later, as a session of its own.
    found = (path for path in entries if path.is_dir() or is_zip(path) or not path.exists())
    return sorted(found, key=lambda path: natural_key(path.name))


def _labels_in(name: str) -> dict[str, str]:
    """From `sub-01_ses-pre.zip`, `P01/ses-pre` or `P-01`."""
    person, *visit = re.split(r"[/_ .-]ses-", re.sub(r"(?i)\.zip$", "", name), maxsplit=1)
    labels = {"participant": as_label(person.removeprefix("sub-"))}
    return labels | ({"session": as_label(visit[0])} if visit else {})
