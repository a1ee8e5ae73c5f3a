"""The scans on which a group result rests, and the command that makes it again."""

import fnmatch
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from bids_hmri.core.findings import listed
from bids_hmri.core.names import format_entities, natural_key
from bids_hmri.core.privacy import public_command
from bids_hmri.core.stamps import content_stamp, digest, readable_stamp
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.models import Selection
from bids_hmri.derivatives.store import read_record
from bids_hmri.group.admission import Roster
from bids_hmri.group.cohort import space_of
from bids_hmri.settings.group import GroupSettings
from bids_hmri.settings.loading import takes_list
from bids_hmri.settings.reference import option_of
from bids_hmri.settings.schema import DEFAULT_TEMPLATE

Basis = dict[str, str]  # a stamp of each scan's files, by its prefix


def basis_of(
    members: Sequence[Member], space: Mapping[str, str] | None, maps: Sequence[str] = ("*",), atlas: str = "*"
) -> Basis:
    """Stamp the members' metrics, and either their tissues and `maps` in a `space`, or their tables."""
    endings = [f"seg-{atlas}_regions.tsv"]
    if space:
        place = format_entities(space)
        endings = [
            f"{place}_label-*_desc-modulated_probseg.nii*",
            *(f"{place}_desc-smooth?M_{m}.nii*" for m in maps),
        ]
    return stamps_of_files(members, endings)


def stamps_of_files(members: Sequence[Member], endings: Sequence[str]) -> Basis:
    """Stamp the members' metrics, and their files whose names end as one of these patterns says."""

    def stamp(member: Member) -> str:
        names = sorted(path.name for path in member.folder.iterdir())
        patterns = (f"{member.prefix}_{ending}" for ending in ("desc-qc_metrics.json", *endings))
        return digest(
            {
                n: readable_stamp(content_stamp, member.folder / n)
                for p in patterns
                for n in fnmatch.filter(names, p)
            }
        )

    return {member.prefix: stamp(member) for member in members}


def change_of_basis(earlier: Basis, present: Basis) -> str | None:
    """Say how the scans differ from those on which a result rests."""
    changes = {
        "may no longer be used": [prefix for prefix in earlier if prefix not in present],
        "came later": [prefix for prefix in present if prefix not in earlier],
        "have other maps now": [p for p in present if earlier.get(p, present[p]) != present[p]],
    }
    found = [f"these scans {what}: {listed(prefixes, 5)}" for what, prefixes in changes.items() if prefixes]
    return "; ".join(found) or None


def remade_since(version: str, members: Sequence[Member]) -> str | None:
    """A result from before 0.8.0 has no stamps, but it cannot rest on the maps of a later `version`."""
    later = [
        member.prefix for member in members if natural_key(member.metrics.version) > natural_key(version)
    ]
    return f"these scans have other maps now: {listed(later, 5)}" if later else None


def lost_files(output: Path, record: Path) -> str | None:
    """Say which of the files on a `record` are gone."""
    gone = [
        Path(name).name
        for name in read_record(output / record).get("Files", [])
        if not (output / name).exists()
    ]
    return f"some of its files are gone: {listed(gone, 2)}" if gone else None


def renewing_command(
    roster: Roster,
    selection: Selection,
    space: Mapping[str, str] | None,
    settings: GroupSettings,
    *options: str,
) -> str:
    """Return the command that asks a stored result's question again, or nothing if it has no maps left."""
    members = roster.admitted(selection)
    if not roster.left_out(selection) and not (space_of(members, dict(space)) if space else members):
        return ""
    words = ["bids-hmri", "BIDS_DIR", "OUTPUT_DIR", "group", *_options_for(settings), *options]
    labels = roster.labels_in(selection)
    words += ["--participant-label", *labels] if labels else []
    words += ["--session-label", *selection.sessions] if selection.sessions else []
    words += ["--bids-filter-file", selection.filter_file] if selection.filter_file else []
    if space and space != {"space": DEFAULT_TEMPLATE}:
        resolution = f":res-{space['res'].replace('p', '.')}" if "res" in space else ""
        words += ["--output-spaces", space["space"] + resolution]
    return public_command(words)


def _options_for(settings: GroupSettings) -> Iterator[str]:
    for name, field in GroupSettings.model_fields.items():
        value, flag = getattr(settings, name), option_of(field)["flag"]
        if value == field.default and not (name == "criterion" and settings.tfce):
            continue
        if not flag:
            yield from (
                "--set",
                f"group.{name}={value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}",
            )
        elif isinstance(value, bool):
            yield flag
        elif not any(str(part).startswith("-") for part in (value if takes_list(field) else [value])):
            yield from (flag, *(value if takes_list(field) else [str(value)]))
        else:  # it would be taken for an option
            yield from (f"{flag}={part}" for part in (value if takes_list(field) else [value]))
