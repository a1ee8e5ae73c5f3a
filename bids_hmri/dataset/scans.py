"""An input image with its metadata, and the one place for units and plausible ranges."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_hmri.core.arrays import Volume
from bids_hmri.core.errors import BadDataError, HmriError, gather
from bids_hmri.core.findings import Journal
from bids_hmri.core.names import parse_name
from bids_hmri.core.nifti import Header, read_complex, read_header, read_volume
from bids_hmri.core.text import parse_number
from bids_hmri.numerics.likeness.lines import Rearrangement
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

Item = TypeVar("Item")

WEIGHTED = ("MPM", "MTS", "VFA", "MEGRE")
TR = "RepetitionTimeExcitation"
GRID_TOLERANCE = 0.1  # voxels; converters round each series' orientation anew
_PER_VOLUME = ("EchoTime", "FlipAngle", TR, "RepetitionTime")

# (low, high, unit), by field.
_RANGES = {
    "EchoTime": (1e-5, 0.3, "seconds"),
    "EchoTime1": (1e-5, 0.3, "seconds"),
    "EchoTime2": (1e-5, 0.3, "seconds"),
    TR: (1e-3, 2.5, "seconds"),
    "MixingTime": (1e-3, 0.5, "seconds"),
    "TotalReadoutTime": (1e-4, 0.3, "seconds"),
    "FlipAngle": (0.9, 90.0, "degrees"),
    "MagneticFieldStrength": (0.01, 25.0, "tesla"),
    "SpoilingRFPhaseIncrement": (0.0, 360.0, "degrees"),
    "SpoilingGradientDuration": (1e-5, 0.1, "seconds"),
    "SpoilingGradientMoment": (1e-4, 5.0, "mT·s/m"),
}
_ANY_NUMBER = (-np.inf, np.inf, "value")  # a field that one method alone reads, and checks for itself


class MetadataError(BadDataError):
    """A wrong or missing sidecar field. The same fault in many files is reported once."""

    def __init__(self, file: str, key: str, problem: str, value: str, condition: str = "Mend") -> None:
        self.file, self.key, self.problem, self.value, self.condition = file, key, problem, value, condition
        super().__init__(self.describe(file, Path(file).name.partition(".")[0]))

    def describe(self, files: str, text: str) -> str:
        """Return the message for several `files`, whose names all hold the `text`."""
        option = f"--metadata {text}:{self.key}={self.value}"
        return f"{files}: {self.key} {self.problem}. {self.condition} the sidecar, or pass {option}"

    def __reduce__(self) -> tuple:
        return BadDataError, (str(self),)


@dataclass(frozen=True, eq=False)
class Scan:
    path: Path
    relative: str  # to the dataset
    entities: dict[str, str]
    suffix: str
    metadata: dict[str, Any]
    index: int | None = None  # within a 4D file
    rescale: tuple[float, float] = (1.0, 0.0)  # a slope and an intercept that undo the scanner's own
    imaginary: "Scan | None" = None  # with it, `path` holds the real part, and `part` says what is read
    order: Rearrangement | None = None  # mends the order of its slices

    @cached_property
    def header(self) -> Header:
        return read_header(self.path)

    @property
    def stem(self) -> str:
        return self.path.name.partition(".")[0]

    @property
    def uri(self) -> str:
        return f"bids:raw:{self.relative}"

    @property
    def files(self) -> tuple["Scan", ...]:
        """One scan for each file that is read."""
        return (self, self.imaginary) if self.imaginary else (self,)

    @property
    def is_complex(self) -> bool:
        """Whether magnitude and phase are computed from real and imaginary parts."""
        return self.imaginary is not None or self.header.is_complex

    def read(self, compact: bool = False) -> Volume:
        """Read the image with its own scale undone. `compact` keeps unscaled 16-bit integers."""
        image = self._as_stored(compact)
        return image.like(self.order(image.data)) if self.order else image

    def _as_stored(self, compact: bool) -> Volume:
        if not self.is_complex:
            return self._rescaled(read_volume(self.path, self.index, compact))
        if self.imaginary is None:
            real, imaginary = map(self._rescaled, read_complex(self.path, self.index))
        else:
            real, imaginary = (scan._rescaled(read_volume(scan.path, self.index)) for scan in self.files)
        combine = np.arctan2 if self.entities.get("part") == "phase" else np.hypot
        return real.like(combine(imaginary.data, real.data))

    def _rescaled(self, image: Volume) -> Volume:
        slope, intercept = map(np.float32, self.rescale)
        return image if (slope, intercept) == (1, 0) else image.like(image.data * slope + intercept)

    def fault(self, key: str, problem: str, value: str = "") -> MetadataError:
        """Return the error for a field with this `problem`, and with the `value` that would mend it."""
        unit = _RANGES.get(key, _ANY_NUMBER)[2]
        return MetadataError(self.relative, key, problem, value or unit.upper())

    def optional(self, key: str) -> float | None:
        """Return a field's checked value in BIDS's unit, but an angle in radians; or None."""
        stored = "RepetitionTime" if key == TR and self.metadata.get(TR) is None else key
        raw = self.metadata.get(stored)
        if raw is None:
            return None
        shown = f"is {repr(raw)[:60]}" + (f" (as {stored})" if stored != key else "")
        low, high, unit = _RANGES.get(key, _ANY_NUMBER)
        if key == "FlipAngle" and self.suffix in TRANSMIT_METHODS:
            low, high = TRANSMIT_METHODS[self.suffix].plausible_angles
        if key == TR and self.suffix in TRANSMIT_METHODS:
            high = TRANSMIT_METHODS[self.suffix].longest_tr
        value = parse_number(raw)
        if value is None:
            raise self.fault(key, f"{shown}, which is not a plain number")
        if low <= value <= high:
            return float(np.radians(value)) if unit == "degrees" else value
        problem = f"{shown}, outside the plausible {low:g} to {high:g} {unit}"
        if unit == "seconds" and low <= value / 1000 <= high:
            raise MetadataError(
                self.relative, key, problem, f"{value / 1000:g}", "If these are milliseconds, mend"
            )
        raise self.fault(key, problem)

    def number(self, key: str) -> float:
        """Return what `optional` does, and stop if the field is missing."""
        value = self.optional(key)
        if value is None:
            raise self.fault(key, "is missing")
        return value

    def mt_state(self) -> bool:
        """Tell whether the scan had an MT pulse, by its sidecar and its name."""
        raw, entity = self.metadata.get("MTState"), self.entities.get("mt")
        named = {"on": True, "off": False}.get(entity or "")
        if raw is None:
            if named is None and self.suffix in ("MPM", "MTS"):
                raise self.fault(
                    "MTState", "is missing, and the name has neither mt-on nor mt-off", "true|false"
                )
            return bool(named)
        state = {"true": True, "1": True, "false": False, "0": False}.get(str(raw).strip().lower())
        if state is None:
            raise self.fault("MTState", f"is {repr(raw)[:60]}, which is neither true nor false", "true|false")
        if named is not None and state != named:
            raise self.fault(
                "MTState", f"is {raw!r}, which contradicts mt-{entity} in the name", str(named).lower()
            )
        return state

    def words(self, key: str) -> set[str]:
        """Return the upper-case entries of a field that is a list, or text with DICOM's backslashes."""
        raw = self.metadata.get(key) or []
        parts = raw if isinstance(raw, list) else str(raw).split("\\")
        return {str(part).strip().upper() for part in parts}

    def codes(self, *keys: str) -> set[str]:
        """Return the single words of DICOM's coded fields, which converters part in several ways."""
        text = " ".join(str(self.metadata.get(key) or "") for key in keys)
        return set(re.findall(r"[A-Z0-9]+", text.upper()))

    def volumes(self, listed: str) -> list["Scan"]:
        """Return a scan for each volume, with its entry of each list. A 4D file must list `listed`."""
        count = self.header.volumes
        lists = {key: self.metadata[key] for key in _PER_VOLUME if isinstance(self.metadata.get(key), list)}
        if count > 1 and not any(len(values) == count for values in lists.values()):
            raise self.fault(
                listed, f"must list a value for each of the file's {count} volumes", "[FIRST,SECOND,...]"
            )
        for key, values in lists.items():
            if len(values) not in (1, count):
                raise self.fault(key, f"lists {len(values)} values for {count} volume(s)")
        if not lists:
            return [self]
        return [
            replace(self, metadata=self.metadata | {k: v[n % len(v)] for k, v in lists.items()}, index=n)
            for n in range(count)
        ]


def group_by(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Gather the `items` that share a `key`, in the order in which they come."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def without(entities: dict[str, str], *keys: str) -> dict[str, str]:
    """Return the `entities` without these `keys`."""
    return {key: value for key, value in entities.items() if key not in keys}


def require_one_grid(scans: Sequence[Scan], what: str) -> None:
    """Stop unless the `scans` lie on one grid. The message calls them `what`."""
    for scan in scans[1:]:
        if not scan.header.grid.matches(scans[0].header.grid, GRID_TOLERANCE):
            raise BadDataError(
                f"{scan.relative} lies on another grid than {scans[0].relative} (shape {scan.header.shape} "
                f"against {scans[0].header.shape}, or another position). {what} must share one: convert the "
                "series again."
            )


def only_image(scans: Sequence[Scan]) -> Scan:
    """Return the one 3D image among the `scans`, and stop if there are more."""
    if len(scans) > 1:
        raise BadDataError(
            f"{scans[0].relative} and {scans[1].relative} are the same image twice. Remove one."
        )
    count = scans[0].header.volumes
    if count > 1:
        raise BadDataError(f"{scans[0].relative} holds {count} volumes, where one is needed. Split it.")
    return scans[0]


def require_numbers(scans: Sequence[Scan], keys: Iterable[str], journal: Journal) -> None:
    """Record a fault for each of these numeric fields that is missing or implausible in a scan."""
    for key in keys:
        journal.each(scans, partial(Scan.number, key=key))


def raise_faults(faults: Sequence[HmriError], scans: Sequence[Scan]) -> None:
    """Raise one error for all `faults`, in which the same fault in many of the `scans` stands once."""
    alike = group_by(faults, lambda f: (f.key, f.problem, f.value) if isinstance(f, MetadataError) else f)
    if alike:
        raise gather([merged for same in alike for merged in _merge(same, scans)])


def _merge(faults: list[HmriError], scans: Sequence[Scan]) -> list[HmriError]:
    """One message, if a piece of a name selects these files and no other."""
    first = faults[0]
    if not isinstance(first, MetadataError):
        return faults
    files = {fault.file for fault in faults if isinstance(fault, MetadataError)}
    if first.key in ("EchoTime", "FlipAngle") and first.value.isupper():  # the values to supply differ
        keys = ["echo"] if first.key == "EchoTime" else ["acq", "flip"]
        if len({tuple(map(parse_name(Path(file).name).entities.get, keys)) for file in files}) > 1:
            return faults
    parts = Path(first.file).name.partition(".")[0].split("_")
    pieces = ["_".join(parts[a:b]) for a in range(1, len(parts)) for b in range(a + 1, len(parts) + 1)]
    for piece in sorted(pieces, key=lambda piece: (piece != parts[-1], len(piece))):
        if {scan.relative for scan in scans if piece in scan.path.name} == files:
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            return [BadDataError(first.describe(first.file + more, piece))]
    return faults
