"""Listing a participant's scans, with the metadata that each scan inherits."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import BadDataError, UsageError, suggest
from bids_hmri.core.names import IMAGE_EXTENSIONS, Name, natural_key, parse_name, same_value
from bids_hmri.core.text import read_json
from bids_hmri.dataset.reconstruction import NOISE_FIELDS, PHILIPS_FIELDS
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan
from bids_hmri.quality.dataset import missing_image, unused_metadata
from bids_hmri.quality.ledger import Ledger
from bids_hmri.settings.schema import InputSettings
from bids_hmri.transmit import METHODS

UNSUPPORTED_TRANSMIT = {"TB1SRGE": "SA2RAGE"}  # found only to say so
TRANSMIT = (*METHODS, *UNSUPPORTED_TRANSMIT)
OFF_RESONANCE = ("phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2")
CALIBRATION = (*TRANSMIT, *OFF_RESONANCE, "RB1COR", "RB1map")
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_FILTER_KEYS = (
    *_LONG_NAMES,
    *_LONG_NAMES.values(),
    "run",
    "echo",
    "flip",
    "mt",
    "part",
    "task",
    "chunk",
    "suffix",
    "datatype",
    "extension",
)
FIELDS = (
    *("EchoTime", "EchoTime1", "EchoTime2", TR, "RepetitionTime", "FlipAngle", "MTState", "MixingTime"),
    *("Units", "TotalReadoutTime", "PhaseEncodingDirection", "MagneticFieldStrength", "IntendedFor"),
    *("PulseSequenceType", "SpoilingRFPhaseIncrement", "SpoilingGradientDuration", "SpoilingGradientMoment"),
    *("ImageType", "ImageTypeText", "ComplexImageComponent", "NonlinearGradientCorrection", "TxRefAmp"),
    *("Manufacturer", "ReceiveCoilName", "B0FieldIdentifier", "B0FieldSource"),
    *PHILIPS_FIELDS,
    *NOISE_FIELDS,
)

Filters = Mapping[str, Mapping[str, Any]]


def read_filters(settings: InputSettings) -> Filters:
    """{"anat" | "fmap" | a suffix: {entity: value, list of values, null for absent, or "*" for present}}."""
    if settings.filter_file is None:
        return {}
    filters, targets = {}, [name.lower() for name in ("anat", "fmap", *WEIGHTED, *CALIBRATION)]
    for target, query in read_json(Path(settings.filter_file)).items():
        if target.lower() not in targets or not isinstance(query, dict):
            raise UsageError(
                f"{settings.filter_file}: '{target}' must be anat, fmap or a suffix, with entities, as "
                f'in {{"anat": {{"run": 1}}}}.'
            )
        if unknown := [key for key in query if key not in _FILTER_KEYS]:
            raise UsageError(
                f"{settings.filter_file}: '{unknown[0]}' is no entity. {suggest(unknown[0], _FILTER_KEYS)}"
            )
        filters[target.lower()] = {_LONG_NAMES.get(key) or str(key): value for key, value in query.items()}
    return filters


def read_overrides(settings: InputSettings) -> list[tuple[str, str, Any]]:
    overrides = []
    for entry in settings.metadata:
        text, _, assignment = entry.partition(":")
        key, _, raw = assignment.partition("=")
        if key not in FIELDS:
            raise UsageError(f"--metadata {entry}: the field '{key}' is never read. {suggest(key, FIELDS)}")
        try:
            overrides.append((text, key, json.loads(raw)))
        except (ValueError, RecursionError):
            overrides.append((text, key, raw))
    return overrides


def find_scans(
    root: Path, participant: str, sessions: Sequence[str], settings: InputSettings, ledger: Ledger
) -> list[Scan]:
    filters, overrides, sidecars = read_filters(settings), read_overrides(settings), _Sidecars(root)
    scans = []
    files = list_files(root / f"sub-{participant}")
    ledger.warn(missing_image(_orphans(files)))
    for path in files:
        name, folder = parse_name(path.name), path.parent.name
        if name.extension not in IMAGE_EXTENSIONS or name.suffix not in (*WEIGHTED, *CALIBRATION):
            continue
        if folder not in ("anat", "fmap") or not passes(name, folder, filters):
            continue
        relative = path.relative_to(root)
        # Another session's field map may be intended for this one.
        if "sourcedata" in relative.parts or (
            sessions and folder == "anat" and name.entities.get("ses") not in sessions
        ):
            continue
        with ledger.collecting():
            owner = [f"{key}-{name.entities[key]}" for key in ("sub", "ses") if key in name.entities]
            if list(relative.parts[:-2]) != owner:
                raise BadDataError(
                    f"{relative}: its name and its folders disagree on participant or session. Rename it."
                )
            metadata = sidecars.inherited_by(path, name)
            for text, key, value in overrides:
                if text in path.name:
                    metadata[TR if key == "RepetitionTime" else key] = value  # that one would win
                    ledger.note(f"{key} is {value} for the files whose name holds '{text}' (--metadata).")
            angles = METHODS[name.suffix].plausible_angles if name.suffix in METHODS else None
            scans.append(Scan(path, relative.as_posix(), name.entities, name.suffix, metadata, None, angles))
    for text, key, _ in overrides:
        ledger.warn(unused_metadata(text, key, scans))
    return scans


def _orphans(files: Sequence[Path]) -> list[str]:
    """The sidecars that apply to no image."""
    names = {path: parse_name(path.name) for path in files if path.parent.name in ("anat", "fmap")}
    images = [name for name in names.values() if name.extension in IMAGE_EXTENSIONS]
    return [
        path.name
        for path, name in names.items()
        if name.extension == ".json"
        and name.suffix in (*WEIGHTED, *CALIBRATION)
        and not any(
            image.suffix == name.suffix and name.entities.items() <= image.entities.items()
            for image in images
        )
    ]


def list_files(folder: Path) -> list[Path]:
    """Of one participant alone, so that the cost does not grow with the cohort. Broken links count."""
    paths = (Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)
    return sorted((path for path in paths if path.name.startswith("sub-")), key=lambda p: natural_key(str(p)))


def passes(name: Name, folder: str, filters: Filters) -> bool:
    facts = name.entities | {"suffix": name.suffix, "datatype": folder, "extension": name.extension}
    for target in (folder, name.suffix.lower()):
        for key, wanted in filters.get(target, {}).items():
            actual, options = facts.get(key), wanted if isinstance(wanted, list) else [wanted]
            if not any(
                actual is not None
                if option == "*"
                else same_value(key, actual, None if option is None else str(option))
                for option in options
            ):
                return False
    return True


class _Sidecars:
    """Inheritance. pybids can prefer a less specific sidecar in the same folder, and reads only UTF-8."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.listings: dict[Path, list[tuple[Path, Name]]] = {}

    def inherited_by(self, image: Path, name: Name) -> dict[str, Any]:
        metadata: dict[str, Any] = {}
        for folder in reversed(image.parents[: len(image.relative_to(self.root).parts)]):
            if folder not in self.listings:
                self.listings[folder] = [
                    (path, parse_name(path.name)) for path in sorted(folder.glob("[!.]*.json"))
                ]
            applicable = [
                (len(other.entities), path)
                for path, other in self.listings[folder]
                if other.suffix == name.suffix
                and all(
                    same_value(key, value, name.entities.get(key)) for key, value in other.entities.items()
                )
            ]
            given: dict[str, tuple[int, Path, Any]] = {}
            for rank, path in sorted(applicable, reverse=True):
                for key, value in read_json(path).items():
                    best_rank, best_path, best = given.setdefault(key, (rank, path, value))
                    if key in FIELDS and best_rank == rank and best_path != path and best != value:
                        raise BadDataError(
                            f"{best_path} and {path} apply equally to {image.name}, and give {key} as "
                            f"{best!r} and {value!r}. Keep the field in one of them."
                        )
            metadata |= {key: value for key, (_, _, value) in given.items()}
        return metadata
