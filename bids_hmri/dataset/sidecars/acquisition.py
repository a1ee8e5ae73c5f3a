"""What the sidecars say of how a set of scans was acquired, in a form in which people can be compared."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from bids_hmri.core.stamps import digest
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.scans import TR, WEIGHTED, Scan
from bids_hmri.dataset.sidecars import reconstruction, traits
from bids_hmri.dataset.sidecars.vocabulary import PLANNED, SAMPLING, SHARED, SWITCHES, VARYING, is_bookkeeping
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
_OF_PEOPLE = re.compile(
    r"(?i).*(subject|participant|physician|operator|birth|diagnos|procedure|study|date)|age|sex"
)
_BELOW_THE_HEAD = re.compile(r"N[CE]|SP")


def shifts_maps(field: str) -> bool:
    """Tell whether a difference in this field of an `acquisition_of` is known to change the maps."""
    return field in _OF_SIGNAL or bool(_MT_PULSE.match(field))


def acquisition_of(scans: Iterable[Scan]) -> dict[str, Any]:
    """Return each field's value, or the list of its values if the `scans` differ in it.

    A transmit scan's fields start with its suffix. Text that could name someone is replaced by a digest.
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
        "ReceiveCoilActiveElements": {
            element.rstrip("0123456789")
            for element in traits.elements_of(scan) or ()
            if not _BELOW_THE_HEAD.match(element)
        }
        or None,
        TR: metadata.get(TR) or metadata.get("RepetitionTime"),
        _NORMALISATION: reconstruction.is_prescan_normalised(scan) if is_full else None,
        _DISTORTION: reconstruction.distortion_correction(scan),
        _FAT: any(traits.fat_saturation(scan)),
        _BANDS: traits.has_bands(scan),
    }
    for field in dict.fromkeys([*metadata, *special, *SWITCHES]):
        if field in special:
            value = special[field]
        elif _MT_PULSE.match(field) or field == "InstitutionName":
            value = metadata[field]
        elif field in _PERSONAL or is_bookkeeping(field) or (field not in SHARED and _OF_PEOPLE.match(field)):
            continue
        else:
            value = traits.of_field(field).of(scan)
        yield field, value


def _plain(field: str, value: Any) -> list[float | str]:
    if isinstance(value, set | frozenset):
        return [" ".join(sorted(value)) or "none"]
    if isinstance(value, list):
        return [each for part in value[:100] for each in _plain(field, part)]
    if value is None or isinstance(value, bool):
        return [] if value is None else ["on" if value else "off"]
    number = parse_number(value)
    if number is not None and (field not in SCANNER[:-1] and field != "SoftwareVersions"):
        return [number]
    text = " ".join(str(value).split())[:60]
    return [text if shifts_maps(field) or field in SAMPLING else f"#{digest(text.casefold())[:6]}"]
