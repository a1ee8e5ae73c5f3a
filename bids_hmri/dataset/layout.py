"""A participant's scans as pybids lists them, with the metadata that each inherits."""

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

from bids_hmri.core.errors import BadDataError, HmriError, MissingInputError, UsageError, suggest
from bids_hmri.core.findings import Journal, Messages, check
from bids_hmri.core.names import IMAGE_EXTENSIONS, Name, natural_key, parse_name, same_value
from bids_hmri.core.text import read_json
from bids_hmri.dataset.decisions import Decisions
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan, group_by, require_one_grid, without
from bids_hmri.dataset.sidecars.reconstruction import philips_rescale
from bids_hmri.dataset.sidecars.vocabulary import FIELDS, PLANNED, SHARED
from bids_hmri.settings.schema import InputSettings
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

UNSUPPORTED_TRANSMIT = {"TB1SRGE": "SA2RAGE"}  # found only to say so
TRANSMIT = (*TRANSMIT_METHODS, *UNSUPPORTED_TRANSMIT)
OFF_RESONANCE = ("phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2")
CALIBRATION = (*TRANSMIT, *OFF_RESONANCE, "RB1COR", "RB1map")
SUFFIXES = (*WEIGHTED, *CALIBRATION)
UNREAD = ""
_ANY_IMAGE = re.compile(r"[^.].*\.(nii|img|mg[hz]|mnc|nrrd|dcm)(\.\w+)?", re.I)
_FOLDERS = ("anat", "fmap")
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_ENTITIES = (*_LONG_NAMES.values(), "run", "echo", "flip", "mt", "part", "task", "chunk")
_INDICES = ("run", "echo", "flip", "chunk")  # compared without their padding
# pybids' own patterns search the whole path, so that a folder above the dataset could pass for an entity.
_PATTERNS = {
    **{key: rf"[/_]{key}-{'0*' if key in _INDICES else ''}([^/_.]+)[^/]*$" for key in _ENTITIES},
    "suffix": r"[/_]([^/_.]+)\.[^/]*$",
    "datatype": r"/([^/]+)/[^/]*$",
    "extension": r"/[^/.]*(\.[^/]*)$",
}
_FILTER_KEYS = (*_LONG_NAMES, *_PATTERNS)
_NOT_UNICODE = "[\ud800-\udfff]"  # stands for a byte of another encoding, which pybids' database cannot hold
# pybids would look for this file in every folder, and fail at one that is closed to the user.
_NO_CONFIG = str(Path(os.devnull, "none"))
_TRS = (TR, "RepetitionTime")  # they must not contradict each other
_DECISIVE = {*PLANNED, *SHARED}

Filters = Mapping[str, Mapping[str, list[str | None]]]


def read_filters(settings: InputSettings) -> Filters:
    """Read `--bids-filter-file`: for anat, fmap or a suffix, the values that each entity may have.

    Among those values, None stands for an absent entity, and "*" for any value.
    """
    if settings.filter_file is None:
        return {}
    filters: dict[str, dict[str, list[str | None]]] = {}
    targets = {name.lower(): name for name in (*_FOLDERS, *SUFFIXES)}
    for target, query in read_json(Path(settings.filter_file)).items():
        if target.lower() not in targets or not isinstance(query, dict):
            raise UsageError(
                f"{settings.filter_file}: '{target}' must be anat, fmap or a suffix, with entities, as "
                f'in {{"anat": {{"run": 1}}}}.'
            )
        allowed = {}
        for key, wanted in query.items():
            if key not in _FILTER_KEYS:
                raise UsageError(
                    f"{settings.filter_file}: '{key}' is no entity. {suggest(key, _FILTER_KEYS)}"
                )
            values = wanted if isinstance(wanted, list) else [wanted]
            texts = [None if one is None else str(one).removesuffix(".0") for one in values]
            allowed[_LONG_NAMES.get(key) or key] = texts
        filters[targets[target.lower()]] = allowed
    return filters


def _read_overrides(settings: InputSettings) -> list[tuple[str, str, Any]]:
    overrides = []
    for entry in settings.metadata:
        text, _, assignment = entry.partition(":")
        key, _, raw = assignment.partition("=")
        try:
            overrides.append((text, key, json.loads(raw)))
        except (ValueError, RecursionError):
            overrides.append((text, key, raw))
    return overrides


def find_scans(
    root: Path,
    participant: str,
    sessions: Sequence[str],
    settings: InputSettings,
    decisions: Decisions,
    journal: Journal,
) -> list[Scan]:
    """List a participant's chosen scans, as magnitudes and phases on their true scale.

    Last come the images that may be calibration scans and that we cannot read. Their suffix is `UNREAD`.
    """
    filters, overrides = read_filters(settings), _read_overrides(settings)
    passes = _list_files(root / f"sub-{participant}", filters)
    names = {path: name for path in passes if (name := parse_name(path.name)).suffix in SUFFIXES}
    images = {path: name for path, name in names.items() if _is_scan(path)}
    sidecars = {path: name for path, name in names.items() if name.extension == ".json"}
    wanted = {
        path: name for path, name in sidecars.items() if not decisions.excluding(str(path.relative_to(root)))
    }
    journal.warn(missing_image(wanted, images))
    at_top = {path: parse_name(path.name) for path in sorted(root.glob("*.json"))}
    sidecars |= {path: name for path, name in at_top.items() if name.extension == ".json"}
    scans, stated = [], set(FIELDS)
    for path, name in images.items():
        of_other_session = sessions and name.entities.get("ses") not in sessions
        # Another session's field map may be intended for this one.
        if not passes[path] or (of_other_session and path.parent.name == "anat"):
            continue
        relative = path.relative_to(root)
        decision = decisions.excluding(relative.as_posix())
        if decision:
            journal.note(f"{decision.pattern} is excluded ({decision.reason}).")
            continue
        with journal.collecting():
            owner = [f"{key}-{name.entities[key]}" for key in ("sub", "ses") if key in name.entities]
            if list(relative.parts[:-2]) != owner:
                raise BadDataError(
                    f"{relative}: its name and its folders disagree on participant or session. Rename it."
                )
            metadata = _inherited_by(path, name, sidecars)
            stated.update(metadata)
            for text, key, value in overrides:
                if text in path.name:
                    metadata |= dict.fromkeys(_TRS if key in _TRS and value else [key], value)
                    journal.note(f"{key} is {value} for the files whose name holds '{text}' (--metadata).")
            scans.append(
                _on_true_scale(Scan(path, relative.as_posix(), name.entities, name.suffix, metadata))
            )
    for text, key, value in overrides:
        journal.warn(unused_metadata(text, key, scans))
        if key not in stated and value is not None and any(text in scan.path.name for scan in scans):
            raise UsageError(
                f"--metadata {text}:{key}: the field '{key}' is never read, and no sidecar of "
                f"sub-{participant} has it. {suggest(key, FIELDS)}"
            )
    parts = group_by(scans, lambda scan: (scan.suffix, *sorted(without(scan.entities, "part").items())))
    scans = [scan for joined in journal.each(parts, _magnitude_and_phase) for scan in joined]
    unread = _unread(root, [path for path in passes if passes[path]])
    return scans + [scan for scan in unread if not decisions.excluding(scan.relative)]


def described_scans(root: Path, names: Sequence[str], sidecars: Sequence[str]) -> list[Scan]:
    """Return the files of these `names` with what they inherit from the `sidecars`. No image is opened."""
    parsed = {root / name: parse_name(Path(name).name) for name in (*names, *sidecars)}
    inherited = {root / name: parsed[root / name] for name in sidecars}
    own = {name: parsed[root / name] for name in names}
    return [
        Scan(root / n, n, o.entities, o.suffix, _inherited_by(root / n, o, inherited)) for n, o in own.items()
    ]


def _unread(root: Path, paths: Sequence[Path]) -> Iterator[Scan]:
    """Their names may say anything, so their folders tell whose they are."""
    for path in paths:
        is_placed = path.parent.name == "fmap" or "B1" in parse_name(path.name).suffix
        if is_placed and _ANY_IMAGE.fullmatch(path.name) and not _is_scan(path):
            relative = path.relative_to(root)
            yield Scan(
                path, relative.as_posix(), parse_name("_".join(relative.parent.parts)).entities, UNREAD, {}
            )


def _is_scan(path: Path) -> bool:
    name = parse_name(path.name)
    is_ours = path.name.startswith("sub-") and name.suffix in SUFFIXES
    return is_ours and path.parent.name in _FOLDERS and name.extension in IMAGE_EXTENSIONS


def _list_files(folder: Path, filters: Filters) -> dict[Path, bool]:
    """The files, and whether each passes the `filters`."""
    for path in (*folder.glob(f"*/*{_NOT_UNICODE}*"), *folder.glob(f"ses-*/*/*{_NOT_UNICODE}*")):
        if _is_scan(path):
            raise BadDataError(f"{path.parent} holds {path.name!a}, whose name is not UTF-8. Rename it.")
    layout = _index(folder)

    def having(key: str, value: str | None) -> set[str]:
        if value and key in _INDICES:
            value = value.lstrip("0") or "0"
        wanted = {None: Query.NONE, "*": Query.ANY}.get(value, value)
        return set(layout.get(return_type="filename", **{key: wanted}))

    excluded: set[str] = set()
    for target, query in filters.items():
        concerned = having("datatype" if target in _FOLDERS else "suffix", target)
        for key, values in query.items():
            excluded |= concerned.difference(*(having(key, value) for value in values))
    files = sorted(layout.get(return_type="filename"), key=natural_key)
    return {folder / Path(file).relative_to(layout.root): file not in excluded for file in files}


def _index(folder: Path) -> BIDSLayout:
    """Of one participant's folder, so that the cost does not grow with the cohort."""
    entities = [{"name": key, "pattern": pattern} for key, pattern in _PATTERNS.items()]
    config = [{"name": "mpm", "entities": entities}]
    ignored = [re.compile("/sourcedata(/|$)"), re.compile(_NOT_UNICODE)]
    indexer = BIDSLayoutIndexer(ignore=ignored, index_metadata=False, config_filename=_NO_CONFIG)
    with ExitStack() as stack:
        if re.search(_NOT_UNICODE, str(folder)):
            link = Path(stack.enter_context(tempfile.TemporaryDirectory()), "participant")
            link.symlink_to(folder.absolute())
            folder = link
        try:
            return BIDSLayout(folder, validate=False, config=config, indexer=indexer)
        except OSError as error:
            raise MissingInputError(
                f"{error.filename} cannot be read ({error.strerror}). Check its permissions."
            ) from None


def _inherited_by(image: Path, name: Name, sidecars: Mapping[Path, Name]) -> dict[str, Any]:
    """The deepest sidecar wins, and then the one with most entities. pybids would take the first by name."""
    ranks = {
        path: (len(path.parts), len(other.entities))
        for path, other in sidecars.items()
        if _applies(other, name) and path.parent in image.parents
    }
    given: dict[str, tuple[Path, Any]] = {}
    for path in sorted(ranks, key=lambda path: (ranks[path], path), reverse=True):
        for key, value in read_json(path).items():
            winner, best = given.setdefault(key, (path, value))
            if key in _DECISIVE and winner != path and ranks[winner] == ranks[path] and best != value:
                raise BadDataError(
                    f"{winner} and {path} apply equally to {image.name}, and give {key} as {best!r} and "
                    f"{value!r}. Keep the field in one of them."
                )
    return {key: value for key, (_, value) in given.items()}


def _applies(sidecar: Name, image: Name) -> bool:
    shared = (same_value(key, value, image.entities.get(key)) for key, value in sidecar.entities.items())
    return sidecar.suffix == image.suffix and all(shared)


def _on_true_scale(scan: Scan) -> Scan:
    """Phase and maps have units. Only what counts in proportion to another image needs its true scale."""
    method = TRANSMIT_METHODS.get(scan.suffix)
    is_signal = method.compares_signals if method else scan.suffix in (*WEIGHTED, "RB1COR")
    if is_signal and scan.entities.get("part") != "phase":
        return replace(scan, rescale=philips_rescale(scan) or scan.rescale)
    return scan


def _magnitude_and_phase(scans: Sequence[Scan]) -> list[Scan]:
    """Real and imaginary parts, in two files or one, supply the magnitude and phase that are not stored."""
    stored = [s for s in scans if s.entities.get("part", "mag") in ("mag", "phase") and not _is_complex(s)]
    others = {scan.entities.get("part"): scan for scan in scans if scan not in stored}
    lacking = {"mag", "phase"} - {scan.entities.get("part", "mag") for scan in stored}
    source = next((scan for scan in others.values() if _is_complex(scan)), None)
    if source is None and lacking and {"real", "imag"} <= others.keys():
        require_one_grid([others["real"], others["imag"]], "Real and imaginary parts")
        source = replace(others["real"], imaginary=others["imag"])
    if source is not None:
        return stored + [replace(source, entities=source.entities | {"part": p}) for p in sorted(lacking)]
    if "mag" in lacking and others and scans[0].suffix in WEIGHTED:
        raise BadDataError(
            f"{scans[0].relative} has no magnitude image. Add it, or both its part-real and part-imag."
        )
    return list(scans)


def _is_complex(scan: Scan) -> bool:
    with suppress(HmriError):  # it is reported if the image is used
        return scan.header.is_complex
    return False


@check(
    "missing-image",
    limit="A sidecar in `anat` or `fmap` applies to no image.",
    reason="An echo or a calibration scan was probably lost in copying.",
    remedy="Restore the images, or remove the sidecars.",
)
def missing_image(sidecars: Mapping[Path, Name], images: Mapping[Path, Name]) -> Messages:
    orphans = [
        path.name
        for path, name in sidecars.items()
        if path.parent.name in _FOLDERS and not any(_applies(name, image) for image in images.values())
    ]
    if orphans:
        yield f"{len(orphans)} sidecar(s), such as {orphans[0]}, have no image."


@check(
    "unused-metadata",
    limit="The TEXT of an option `--metadata TEXT:Key=value` is in none of a participant's file names.",
    reason="A misspelt correction would leave the wrong value in use.",
    remedy="Check its spelling.",
)
def unused_metadata(text: str, key: str, scans: Sequence[Scan]) -> Messages:
    if scans and not any(text in scan.path.name for scan in scans):
        yield f"--metadata {text}:{key} matches no file of this participant."
