"""The traits of a scan that its sidecar tells in several spellings, and how two scans differ in one."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

import dateutil.parser
import numpy as np

from bids_hmri.core.text import parse_number
from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars import reconstruction
from bids_hmri.dataset.sidecars.vocabulary import DATES, PERSON, SWITCHES, TECHNICAL

SAME_NUMBER = 0.01  # relative; sidecars round
_IMAGE_TYPE = ("ImageType", "ImageTypeText")
_FAT = r"S?FS|FS[AILS]|FATSAT|SPIR|SPAIR|WS|WE"  # or water; and exciting it alone changes the angle
_BANDS = r"SP|SAT\d*"
# The words of coded fields that a sound protocol varies, or that one of the traits below stands for.
_HARMLESS = {
    "ScanOptions": rf"MTC?|PF[FP]|OTHER|NONE|GEMS|EDR|ACC|FAST|SEQ|VB|NPW|EPI|ZIP\d*|FC|PER|{_FAT}|{_BANDS}",
    "SequenceVariant": r"MTC|OSP|SK|SS|NONE|OTHER",
    **dict.fromkeys(
        _IMAGE_TYPE,
        r"ORIGINAL|PRIMARY|OTHER|NONE|M|MAGNITUDE|FFE|T[12]|STAR|PROTON|DENSITY|MIXED|MTC?|TE\d+|NORM|ND|DIS[23]D",
    ),
    "ScanningSequence": "",
}


@dataclass(frozen=True)
class Trait:
    name: str  # completes "They differ in ..."
    fields: tuple[str, ...]
    of: Callable[[Scan], Any]  # None where the sidecar is silent

    def difference(self, scans: Iterable[Scan]) -> str | None:
        """Put the first difference among the `scans` into a sentence."""
        known = [(scan, value) for scan in scans if (value := self.of(scan)) is not None]
        for scan, value in known[1:]:
            first, expected = known[0]
            if not is_same(value, expected):
                keys = [k for k in self.fields if scan.metadata.get(k) != first.metadata.get(k)]
                stated = "; ".join(_both(key, scan, first) for key in keys)
                return f"{scan.relative} and {first.relative} differ in {self.name} ({stated})."
        return None


def _both(key: str, one: Scan, other: Scan) -> str:
    """Messages go into the outputs, so they quote only what cannot name a person or a date."""
    values = [scan.metadata.get(key) for scan in (one, other)]
    if key not in TECHNICAL:
        return key[:60]
    shown = ("absent" if value is None else str(value)[:60] for value in values)
    return f"{key[:60]}: {' against '.join(shown)}"


def is_same(one: Any, other: Any) -> bool:
    """Tell whether two values of a field mean the same."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(is_same, one, other))
    if isinstance(one, set | frozenset | tuple):
        return bool(one == other)
    numbers = parse_number(one), parse_number(other)
    if numbers[0] is not None and numbers[1] is not None:
        return bool(np.isclose(numbers[0], numbers[1], rtol=SAME_NUMBER, atol=0))
    return str(one).strip().casefold() == str(other).strip().casefold()


def _matching(pattern: str, words: set[str]) -> frozenset[str]:
    return frozenset(word for word in words if re.fullmatch(pattern, word))


def is_set(value: Any) -> bool:
    """Tell whether a field's value says more than its absence would."""
    return bool(value) and str(value).strip().lower() not in ("", "false", "no", "none", "off", "n/a", "0")


def _name(key: str) -> Callable[[Scan], tuple[str] | None]:
    """A name is no number, and converters differ in its spaces and its case."""

    def of(scan: Scan) -> tuple[str] | None:
        value = scan.metadata.get(key)
        return (re.sub(r"[\W_]", "", str(value)).casefold(),) if is_set(value) else None

    return of


def _elements(scan: Scan) -> frozenset[str] | None:
    """Siemens lists them as in `HC1-7;NC1,2`, in any order."""
    found = set()
    for group in re.split(r"[;\s]+", str(scan.metadata.get("ReceiveCoilActiveElements") or "").upper()):
        name = ""
        for prefix, first, last in re.findall(r"([A-Z]*)(\d{0,3})(?:-(\d{1,3}))?", group.rpartition(":")[2]):
            name = prefix or name
            numbers = range(int(first), int(last or first) + 1) if first else [""] * bool(prefix)
            found |= {f"{name}{number}" for number in numbers}
    return frozenset(found) or None


def coil_of(scans: Sequence[Scan]) -> Trait:
    """Return the best evidence on the receive coil that all `scans` give: one coil can have two names."""
    if all(map(_elements, scans)):
        return Trait("the receive coil's elements", ("ReceiveCoilActiveElements",), _elements)
    key = "CoilString" if all(map(_name("CoilString"), scans)) else "ReceiveCoilName"
    return Trait("the receive coil", (key,), _name(key))


def fat_saturation(scan: Scan) -> tuple[bool, bool]:
    """Tell whether fat or water is saturated, and whether water alone is excited."""
    words = _matching(_FAT, scan.codes("ScanOptions"))
    is_flagged = any(is_set(scan.metadata.get(key)) for key in ("FatSaturation", "WaterSuppressed"))
    return is_flagged or bool(words - {"WE"}), "WE" in words


def has_bands(scan: Scan) -> bool:
    """Tell whether a region is saturated."""
    return bool(_matching(_BANDS, scan.codes("ScanOptions")))


def is_saturated(scan: Scan) -> bool:
    """Tell whether a pulse saturates fat or a region in each TR."""
    return fat_saturation(scan)[0] or has_bands(scan)


def _has_agent(scan: Scan) -> bool:
    return any(is_set(value) for key, value in scan.metadata.items() if key.startswith("ContrastBolus"))


def tesla_of(scan: Scan) -> float | None:
    """Return the nominal field strength."""
    value = reconstruction.positive_field(scan, "MagneticFieldStrength")
    return value and float(np.round(2 * min(value, 1e3)) / 2)  # a scanner of 3 T may say 2.89


def _is_undistorted(scan: Scan) -> bool | None:
    state = reconstruction.distortion_correction(scan)
    return None if state is None else state != "off"


def _undistorted_axes(scan: Scan) -> str | None:
    state = reconstruction.distortion_correction(scan)
    return state if state in ("2D", "3D") else None


def _vendor(scan: Scan) -> str | None:
    return str(scan.metadata.get("Manufacturer") or "").strip()[:2].upper() or None


NORMALISATION = Trait("prescan normalisation, NORM", _IMAGE_TYPE, reconstruction.is_prescan_normalised)
VOLTAGE = Trait("the reference voltage", ("TxRefAmp",), reconstruction.reference_voltage)
DISTORTION = Trait("distortion correction", (*_IMAGE_TYPE, "NonlinearGradientCorrection"), _is_undistorted)
# Images that differ in one of these have no meaningful ratio.
OF_SIGNAL = (
    DISTORTION,
    Trait(DISTORTION.name, _IMAGE_TYPE, _undistorted_axes),
    Trait("fat saturation", ("ScanOptions", "FatSaturation", "WaterSuppressed"), fat_saturation),
    Trait("saturation bands", ("ScanOptions",), has_bands),
    Trait("contrast agent", ("ContrastBolusAgent", "ContrastBolusIngredient"), _has_agent),
    Trait("the transmit coil", ("TransmitCoilName",), _name("TransmitCoilName")),
)
_SCANNER = "the scanner, so one is from another scanner"
_OF_SCANNER = ("DeviceSerialNumber", "StationName", "ManufacturersModelName")
# A calibration holds only for the examination in which it was made.
OF_EXAMINATION = (
    Trait(_SCANNER, ("MagneticFieldStrength",), tesla_of),
    Trait(_SCANNER, ("Manufacturer",), _vendor),
    *(Trait(_SCANNER, (key,), _name(key)) for key in _OF_SCANNER),
    *(Trait("the person", (key,), _name(key)) for key in PERSON),
)
STUDY = Trait("the examination", ("StudyInstanceUID",), _name("StudyInstanceUID"))
COIL_FIELDS = ("ReceiveCoilActiveElements", "CoilString", "ReceiveCoilName")


def of_field(key: str) -> Trait:
    """Return the trait that one field stands for, less what other traits say of it."""

    def words(scan: Scan) -> frozenset[str] | None:
        found = scan.codes(key)
        return frozenset(found - _matching(_HARMLESS[key], found)) if found or key == "ScanOptions" else None

    def sequence(scan: Scan) -> str | None:
        """The rest of a name such as `*fl3d6` counts the echoes."""
        found = re.search("[a-z]+", str(scan.metadata.get(key) or "").lower())
        return found and found[0]

    def value(scan: Scan) -> Any:
        stated = scan.metadata.get(key)
        # A dictionary is a tool's own record. And a sparse sidecar may be silent on what is always there.
        if isinstance(stated, dict) or (stated is None and key in TECHNICAL and key not in SWITCHES):
            return None
        return stated if is_set(stated) else False

    return Trait(
        "a field", (key,), words if key in _HARMLESS else sequence if key.endswith("SequenceName") else value
    )


def moments_of(scans: Sequence[Scan]) -> tuple[str, list[tuple[datetime, Scan]]]:
    """Return the field that dates most of the `scans`, and those scans in the order of their acquisition."""

    def moment(scan: Scan, key: str) -> datetime | None:
        clock = scan.metadata.get("AcquisitionTime") if key in ("AcquisitionDate", "SeriesDate") else None
        with suppress(ValueError, ArithmeticError):
            return dateutil.parser.parse(f"{scan.metadata.get(key)} {clock or ''}"[:60], ignoretz=True)
        return None

    dated = {key: [(m, s) for s in scans if s.metadata.get(key) and (m := moment(s, key))] for key in DATES}
    key = max(dated, key=lambda key: len(dated[key]))
    moments = dated[key]
    if any(when.time() == time.min for when, _ in moments):  # one has no clock, so only the days compare
        moments = [(datetime.combine(when, time.min), scan) for when, scan in moments]
    return key, sorted(moments, key=lambda pair: pair[0])
