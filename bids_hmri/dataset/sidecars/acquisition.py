"""What the sidecars say of how a set of scans was acquired, in a form in which people can be compared."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from bids_hmri.core.stamps import digest
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan
from bids_hmri.dataset.sidecars import reconstruction, traits
from bids_hmri.dataset.sidecars.vocabulary import (
    PLANNED,
    SHARED,
    SWITCHES,
    TECHNICAL,
    VARYING,
    is_bookkeeping,
)
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

SCANNER = (
    "Manufacturer",
    "ManufacturersModelName",
    "StationName",
    "DeviceSerialNumber",
    "MagneticFieldStrength",
)
_TIMING = ("FlipAngle", TR, "EchoTime", "MixingTime", "SpoilingGradientDuration", "SpoilingGradientMoment")
_MT_PULSE = re.compile(r"MT(?!State)[A-Z]")
_NORMALISATION, _DISTORTION = "PrescanNormalisation", "DistortionCorrection"
_FAT, _BANDS = "FatSaturation", "SaturationBands"
# A difference in one of these, or in the MT pulse, can shift a map.
_OF_SIGNAL = {*SHARED, *_TIMING, _NORMALISATION, _DISTORTION, _BANDS, "PulseSequenceDetails"}
# The scanner or its operator adjusts these to each person, or another field stands for them.
_PERSONAL = {
    *PLANNED,
    *VARYING,
    "ImagingFrequency",
    "ShimSetting",
    "WaterFatShift",
    "NonlinearGradientCorrection",
}
_PERSONAL -= {*_TIMING, "PulseSequenceDetails"}
_OF_FIELD_OF_VIEW = re.compile(r"PercentPhaseFOV|AcquisitionMatrixPE|PhaseOversampling|PhaseEncodingSteps")
_OF_PEOPLE = re.compile(
    r"(?i).*(subject|participant|physician|operator|birth|diagnos|procedure|study|date|accession|weight|handed)"
    r"|age|sex|dob"
)
_ELEMENTS = re.compile(r"[A-Z]{2,3}[\d,-]*([; ]+[A-Z]{2,3}[\d,-]*)*")  # as Siemens lists them
_BELOW_THE_HEAD = re.compile(r"N[CE]|SP")


def shifts_maps(field: str) -> bool:
    """Tell whether a difference in this field of an `acquisition_of` is known to change the maps."""
    return field in _OF_SIGNAL or bool(_MT_PULSE.match(field))


def acquisition_of(scans: Iterable[Scan]) -> dict[str, Any]:
    """Return each field's value, or the list of its values if the `scans` differ in it.

    A transmit scan's fields start with its suffix. The value of a field that we do not know could name
    someone, and is replaced by a digest.
    """
    found: dict[str, dict[str, Any]] = {}
    for scan in scans:
        if scan.suffix in (*WEIGHTED, *TRANSMIT_METHODS) and scan.entities.get("part", "mag") == "mag":
            for field, value in _stated(scan):
                if scan.suffix in WEIGHTED or field in (*_TIMING, "SequenceName"):
                    name = field if scan.suffix in WEIGHTED else f"{scan.suffix}.{field}"
                    found.setdefault(name, {}).update({repr(each): each for each in _plain(field, value)})
    ordered = {
        name: sorted(own.values(), key=lambda v: (isinstance(v, str), v)) for name, own in found.items()
    }
    return {name: values if len(values) > 1 else values[0] for name, values in ordered.items() if values}


def _stated(scan: Scan) -> Iterator[tuple[str, Any]]:
    metadata = scan.metadata
    is_full = bool(metadata.get("ImageType") or metadata.get("ImageTypeText"))
    special: dict[str, Any] = {
        "Manufacturer": next(
            iter(re.findall(r"[A-Z]+", str(metadata.get("Manufacturer") or "").upper())), None
        ),
        "MagneticFieldStrength": traits.tesla_of(scan),
        **{key: _coil(metadata.get(key)) for key in ("ReceiveCoilActiveElements", "CoilString")},
        **{
            key: traits.is_set(metadata.get(key)) for key in ("ContrastBolusAgent", "ContrastBolusIngredient")
        },
        "MultibandAccelerationFactor": (parse_number(metadata.get("MultibandAccelerationFactor")) or 1) > 1,
        TR: metadata.get(TR) or metadata.get("RepetitionTime"),
        _NORMALISATION: reconstruction.is_prescan_normalised(scan) if is_full else None,
        _DISTORTION: reconstruction.distortion_correction(scan),
        _FAT: any(traits.fat_saturation(scan)),
        _BANDS: traits.has_bands(scan),
    }
    for field in dict.fromkeys([*metadata, *special, *SWITCHES]):
        if field in special:
            value = special[field]
        elif (field not in SHARED and _OF_PEOPLE.match(field)) or _OF_FIELD_OF_VIEW.match(field):
            continue
        elif _MT_PULSE.match(field) or field == "InstitutionName":
            value = metadata[field]
        elif field in _PERSONAL or is_bookkeeping(field):
            continue
        else:
            value = traits.of_field(field).of(scan)
        yield field, value


def _coil(value: Any) -> set[str] | str | None:
    """Which of a coil's elements are on depends on where the head lies."""
    text = str(value or "").rpartition(":")[2].strip()[:100]
    if not _ELEMENTS.fullmatch(text):
        return text or None
    return {name for name in re.findall("[A-Z]+", text) if not _BELOW_THE_HEAD.match(name)}


def _plain(field: str, value: Any) -> list[float | str]:
    if isinstance(value, set | frozenset):
        return [" ".join(sorted(value)) or "none"]
    if isinstance(value, list):
        return [each for part in value[:100] for each in _plain(field, part)]
    if value is None or isinstance(value, bool):
        return [] if value is None else ["on" if value else "off"]
    number = None if field in (*SCANNER[:-1], "SoftwareVersions") else parse_number(value)
    text = "".join(filter(str.isprintable, " ".join(str(value).split())))[:60] if number is None else number
    is_technical = field in (*TECHNICAL, _DISTORTION) or (_MT_PULSE.match(field) and number is not None)
    return [text if is_technical else f"#{digest(str(text).casefold())[:6]}"]
