"""The user's corrections: what a series is, and the values that converters lose."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import UsageError, suggest
from bids_hmri.core.text import read_toml
from bids_hmri.dataset.scans import TR, WEIGHTED
from bids_hmri.dataset.sidecars.vocabulary import LISTS, TECHNICAL
from bids_hmri.importer.archives import without_ending
from bids_hmri.importer.series import COMPLEX_PARTS, Series

TRANSMIT_KINDS = ("TB1EPI", "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM", "TB1map")
KINDS = (*WEIGHTED, *TRANSMIT_KINDS, "B0", "head", "body", "ignore")
_CHOICES = {"kind": KINDS, "part": (*COMPLEX_PARTS, "famp")}
_SESSION_KEYS = ("participant", "session", "series")

Tables = dict[str, dict[str, Any]]  # by a series' number or name


@dataclass(frozen=True)
class Corrections:
    path: Path | None = None
    series: Tables = field(default_factory=dict)
    sessions: dict[str, dict[str, Any]] = field(default_factory=dict)  # by the name of a folder or archive

    def of_session(self, name: str) -> dict[str, Any]:
        """Return the table of the session that a folder or archive of this `name` holds."""
        return self.sessions.get(name) or self.sessions.get(without_ending(name), {})

    def as_text(self, session: str) -> str:
        """Return all that applies to the series of one session, which is empty if there is nothing."""
        tables = [self.series, self.of_session(session).get("series", {})]
        return json.dumps(tables, sort_keys=True) if any(tables) else ""

    def attach(self, series: Sequence[Series], session: str, in_study: bool) -> list[str]:
        """Hand each series its table, a number's after a name's. Return the shared tables that fit none."""
        unused = []
        for tables in (self.series, self.of_session(session).get("series", {})):
            for selector in sorted(tables, key=lambda selector: selector.strip()[:1].isdecimal()):
                chosen = _select(series, selector.strip())
                if not chosen and in_study and tables is self.series:
                    unused.append(selector)
                elif not chosen:
                    names = [*(one.name for one in series), *(str(one.number) for one in series)]
                    raise UsageError(
                        f"{self.path}: there is no series '{selector}'. {suggest(selector, names)}"
                    )
                for one in chosen:
                    one.corrections |= tables[selector]
        return unused


def read_corrections(path: Path | None) -> Corrections:
    """Read and check a TOML file of corrections. Without a `path`, there are none."""
    if path is None:
        return Corrections()
    document = read_toml(path)
    series, sessions = document.pop("series", {}), document.pop("session", {})
    wrong_form = UsageError(
        f'{path} may hold only tables such as [series.5], [series."its name"] or [session."its folder"].'
    )
    if document or not _holds_tables(sessions):
        raise wrong_form
    for table in sessions.values():
        for key in table.keys() - _SESSION_KEYS:
            raise UsageError(f"{path}: a session has no '{key}'. {suggest(key, _SESSION_KEYS)}")
    for tables in (series, *(table.get("series", {}) for table in sessions.values())):
        if not _holds_tables(tables):
            raise wrong_form
        for table in tables.values():
            for key, value in table.items():
                _check(path, key, value)
    return Corrections(path, series, sessions)


def _holds_tables(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(table, dict) for table in value.values())


def _check(path: Path, key: str, value: Any) -> None:
    known = (*_CHOICES, *TECHNICAL)
    if key not in known:
        raise UsageError(f"{path}: '{key}' is no field that can be corrected. {suggest(key, known)}")
    for entry in value if isinstance(value, list) and key != "kind" else [value]:
        if key in _CHOICES and entry not in _CHOICES[key]:
            hint = suggest(str(entry), _CHOICES[key])
            raise UsageError(f"{path}: '{entry}' is no {key} of a series. {hint}")
        if not isinstance(entry, str | int | float):
            raise UsageError(f"{path}: {key} must be a number, true or false, text, or a list of these.")


def _select(series: Sequence[Series], selector: str) -> list[Series]:
    own = [
        one for one in series if selector in (str(one.number), one.description, f"{one.number} {one.name}")
    ]
    by_protocol = [one for one in series if selector == one.protocol]
    # Siemens' further series extend the protocol's name. GE's protocol is the whole exam.
    return own + [one for one in by_protocol if not own or one.name.startswith(selector)]


def table_header(selector: str, session: str | None) -> str:
    """Return the header of a series' table: for one `session` of a study, or else for all."""
    return f"[{f'session.{_quoted(session)}.' if session else ''}series.{selector}]"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def header_for(one: Series, series: Sequence[Series], session: str | None) -> str:
    """Return the header of a table for this series. Numbers differ between the sessions of a study."""
    namesakes = _select(series, one.name)
    # Repeats of these kinds need the same values. AFI's two series do not.
    is_alike = one.kind in ("TB1EPI", "TB1TFL") and all(other.kind == one.kind for other in namesakes)
    if session and one.name and (is_alike or namesakes == [one]):
        return table_header(_quoted(one.name), None)
    is_unique = _select(series, str(one.number)) == [one]
    return table_header(str(one.number) if is_unique else _quoted(f"{one.number} {one.name}"), session)


def apply_corrections(series: Series) -> None:
    """Correct the pictures. A list has a value for each picture, or for each acquisition of all echoes."""
    count = len(series.pictures)
    echoes = {(picture.echo_time, picture.number("EchoNumber")) for picture in series.pictures}
    for key, value in series.corrections.items():
        if key == "kind" or not count:
            continue
        values = value if isinstance(value, list) and key not in LISTS else [value]
        if len(values) not in (1, count, count / len(echoes), count / len({time for time, _ in echoes})):
            raise UsageError(
                f"In the corrections, {key} lists {len(values)} values for {series}. Give one, or one for "
                f"each of its {count} images or for each acquisition."
            )
        for n, picture in enumerate(series.pictures):
            if key == "part":
                picture.given_part = values[n * len(values) // count]
            else:
                picture.metadata[TR if key == "RepetitionTime" else key] = values[n * len(values) // count]
