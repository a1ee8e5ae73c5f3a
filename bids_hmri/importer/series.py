"""A series as the scanner exported it, and what the headers say of each of its pictures."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bids_hmri.core.nifti import Header
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.scans import TR, Scan
from bids_hmri.dataset.sidecars import reconstruction

COMPLEX_PARTS = ("mag", "phase", "real", "imag")
_PARTS = {
    "magnitude": "mag",
    "phase": "phase",
    "real part": "real",
    "imaginary part": "imag",
    "flip-angle map": "famp",
    "field map": "hz",
    "computed map": "map",
}
_NAMES = ("SeriesDescription", "ProtocolName", "StudyInstanceUID")
_DAY = 24 * 3600
_FILTERS = re.compile(r"FIL|FM\d*(_\d+)?|DR[BGS]")  # Siemens' image filters and learnt reconstructions


class Reconstruction(NamedTuple):
    """The plainest sorts first."""

    normalised: bool
    filtered: bool
    distortion: str  # empty without a correction

    def distance(self, other: "Reconstruction") -> tuple:
        """Return a key that sorts the nearest to `other` first. Shape must agree before shading does."""
        return self.distortion != other.distortion, self[:2] != other[:2], self

    def label(self, usual: "Reconstruction") -> str:
        """Say how it differs from the `usual` one, for a file's name."""
        words = (
            "norm" if self.normalised else "nonorm",
            "filtered" if self.filtered else "unfiltered",
            f"dis{self.distortion.lower().removeprefix('on')}" if self.distortion else "nd",
        )
        return "".join(word for word, own, other in zip(words, self, usual, strict=True) if own != other)


@dataclass(eq=False)
class Picture:
    """One volume, with metadata in the names and units of BIDS."""

    path: Path
    header: Header
    metadata: dict[str, Any]
    index: int = 0
    given_part: str = ""  # where no header gives it

    @property
    def _scan(self) -> Scan:
        return Scan(self.path, self.path.name, {}, "", self.metadata)

    def number(self, key: str) -> float | None:
        """Return a field's value, or None if it is no number."""
        return parse_number(self.metadata.get(key))

    def text(self, *keys: str) -> str:
        """Join the values of these fields, in lower case."""
        return " ".join(str(self.metadata.get(key) or "").strip() for key in keys).strip().lower()

    def words(self, *keys: str) -> set[str]:
        """Return the entries of DICOM's coded fields. Older converters part them with underscores."""
        return self._scan.codes(*keys)

    @property
    def echo_time(self) -> float:
        """In seconds, as is `tr`, while `angle` is in degrees. Each is 0 if there is none."""
        return round(self.number("EchoTime") or 0, 7)

    @property
    def angle(self) -> float:
        return round(self.number("FlipAngle") or 0, 3)

    @property
    def tr(self) -> float:
        return round(self.number(TR) or self.number("RepetitionTime") or 0, 7)

    @property
    def part(self) -> str:
        """One of `COMPLEX_PARTS`; or `famp`, `hz` or `map`, for what the scanner computed."""
        if self.given_part:
            return self.given_part
        if reconstruction.units_of(self._scan) in ("hz", "rad/s"):
            return "hz"
        if re.search("flip.?angle.?map", self.text("ImageType", "ImageTypeText", "ImageComments")):
            return "famp"
        return _PARTS[(reconstruction.stated_kind(self._scan) or ("magnitude",))[0]]

    @property
    def reconstruction(self) -> Reconstruction:
        distortion = reconstruction.distortion_correction(self._scan)
        return Reconstruction(
            reconstruction.is_prescan_normalised(self._scan),
            any(map(_FILTERS.fullmatch, reconstruction.image_type(self._scan))),
            "" if distortion in (None, "off") else str(distortion),
        )

    @property
    def mt_state(self) -> bool | None:
        """None where the headers are silent."""
        state = self.metadata.get("MTState")
        if isinstance(state, bool):
            return state
        if self.words("ScanOptions", "SequenceVariant") & {"MT", "MTC"}:
            return True
        return {"true": True, "1": True, "false": False, "0": False}.get(str(state).lower())


@dataclass(eq=False)
class Series:
    """Its images are read by `load`, and only if they may be needed."""

    number: int
    description: str
    protocol: str  # GE gives the whole exam's name here
    study: str
    load: Callable[[], list[Picture]] = list
    seconds: float | None = None  # when it was acquired
    unwanted: str = ""  # what its first headers show it to be, if that is of no use
    pictures: list[Picture] = field(default_factory=list)  # by acquisition, then by echo
    corrections: dict[str, Any] = field(default_factory=dict)
    is_broken: bool = False
    kind: str = ""
    remarks: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"series {self.number}"

    @property
    def name(self) -> str:
        return self.description or self.protocol

    @property
    def first(self) -> Picture:
        return self.pictures[0]

    @property
    def scan_number(self) -> int:
        """Siemens XA can export each echo as a series, and then numbers those of series 9 as 9001, 9002."""
        is_siemens = self.first.text("Manufacturer")[:2] in ("si", "")
        return (
            self.number // 1000 if is_siemens and 0 < self.number % 1000 < 100 < self.number else self.number
        )

    @property
    def given_kind(self) -> str:
        return str(self.corrections.get("kind", ""))

    def remark(self, text: str) -> None:
        """Add a remark for the user, once."""
        if text not in self.remarks:
            self.remarks.append(text)

    def leave_out(self, reason: str, broken: bool = False) -> None:
        """Ignore it for a `reason` that completes "Left out: ...". It is `broken` if it is damaged."""
        self.kind, self.is_broken = "ignore", broken
        self.remark(reason)


class UnreadableSeriesError(Exception):
    """Its message completes "Left out: ...", and names no temporary file."""


class UnwantedSeriesError(Exception):
    """Likewise, for a series that is sound and of no use."""


def series_key(number: int, fields: dict[str, Any]) -> tuple[int, str, str, str]:
    """Return what all files of one series share, which are the first four fields of a `Series`."""
    description, protocol, study = (str(fields.get(key) or "").strip() for key in _NAMES)
    return number, description, protocol, study


def in_order(series: Sequence[Series]) -> list[Series]:
    """Sort by acquisition time where all have one, because a scanner numbers a late reconstruction last."""
    times = [one.seconds for one in series if one.seconds is not None]
    if len(times) < len(series) or not series:
        return sorted(series, key=lambda one: one.number)
    # A session may pass midnight, so it starts after the longest pause on the clock.
    clock = sorted(times)
    start = max(zip(clock, [clock[-1] - _DAY, *clock], strict=False), key=lambda pair: pair[0] - pair[1])[0]
    return sorted(series, key=lambda one: (((one.seconds or 0) - start) % _DAY, one.number))


def seconds_of(clock: object) -> float | None:
    """Return the seconds since midnight of dcm2niix's 13:05:01.5 or DICOM's 130501.5."""
    if isinstance(clock, int | float):  # the toolbox gives the seconds
        return float(clock)
    found = re.fullmatch(r"(\d\d):?(\d\d):?(\d\d?(?:\.\d*)?)", str(clock).strip())
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else None
