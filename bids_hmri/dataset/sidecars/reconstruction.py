"""What a sidecar says of how the scanner made its image. Each answer is None where the sidecar is silent."""

import re
from contextlib import suppress

import numpy as np

from bids_hmri.core.errors import HmriError
from bids_hmri.core.text import parse_number
from bids_hmri.dataset.scans import Scan

# Before this release, dcm2niix wrote real-world values where it found them, and still set its flag to 1.
_FLOAT_VALUES_SINCE = "20210317"
_KINDS = {  # the first that matches holds: converters append a word to the type that the series shares
    "flip-angle map": {"FLIP ANGLE MAP"},
    "field map": {"FIELDMAPHZ"},
    "magnitude": {"MAGNITUDE"},
    "phase": {"PHASE", "P", "PHASE MAP"},
    "real part": {"REAL", "R"},
    "imaginary part": {"IMAGINARY", "I"},
}
_KINDS_BY_UNIT = {
    "phase": {"rad", "radian", "radians", "mrad", "milliradians"},
    "field map": {"hz", "rad/s"},
    "computed map": {"s", "ms", "1/s", "percent", "%", "degree", "degrees", "ppm"},
}


def image_type(scan: Scan) -> set[str]:
    """Return the entries of `ImageType`, and of `ImageTypeText`, into which Siemens XA moves most of them."""
    return scan.words("ImageType") | scan.words("ImageTypeText")


def units_of(scan: Scan) -> str:
    """Return `Units` in lower case, which is empty if the sidecar has none."""
    return str(scan.metadata.get("Units") or "").strip().lower()


def is_prescan_normalised(scan: Scan) -> bool:
    """Tell whether the scanner is known to have divided the coil's receive field out."""
    return "NORM" in image_type(scan)


def distortion_correction(scan: Scan) -> str | None:
    """Return `off`, `2D`, `3D`, or `on` where the dimension is not given."""
    words, flag = image_type(scan), _flag(scan, "NonlinearGradientCorrection")
    for dimension in ("3D", "2D"):
        if f"DIS{dimension}" in words:
            return dimension
    return "on" if flag else "off" if flag is False or "ND" in words else None


def stated_kind(scan: Scan) -> tuple[str, str] | None:
    """Return what the image shows, and the field that says so."""
    for key in ("ComplexImageComponent", "ImageType", "ImageTypeText"):
        words = scan.words(key)
        for kind, marks in _KINDS.items():
            if marks & words:
                return kind, key
        if any(re.search(r"[ _]MAP$", word) for word in words):
            return "computed map", key
    for kind, units in _KINDS_BY_UNIT.items():
        if units_of(scan) in units:
            return kind, "Units"
    marked = [key for key in ("ImageType", "ImageTypeText") if "M" in scan.words(key)]
    return ("magnitude", marked[0]) if marked else None


def reference_voltage(scan: Scan) -> float | None:
    """Return the transmitter's reference in volts. Siemens plays every pulse in proportion to it."""
    return positive_field(scan, "TxRefAmp")


def philips_rescale(scan: Scan) -> tuple[float, float] | None:
    """Return the slope and intercept to Philips' floating-point values, which alone compare between series.

    A stored value v is shown as v·RS + RI, and stands for (v·RS + RI)/(RS·SS). Another vendor's image gets
    (1, 0), and one whose values cannot be told None.
    """
    flag = _flag(scan, "UsePhilipsFloatNotDisplayScaling")
    shown, scale, world = (positive_field(scan, f"Philips{key}Slope") for key in ("Rescale", "Scale", "RWV"))
    if flag is None and not scale:
        return None if "philips" in str(scan.metadata.get("Manufacturer")).lower() else (1.0, 0.0)
    date = re.search(r"20\d{6}", str(scan.metadata.get("ConversionSoftwareVersion")))
    real_world = bool(world and date and date[0] < _FLOAT_VALUES_SINCE)
    if (flag and not real_world) or (scale and _header_slope_is(scan, 1 / scale)):
        return 1.0, 0.0
    if not (shown and scale) or (flag is None and not real_world and not _header_slope_is(scan, shown)):
        return None
    if not (world and real_world):
        return 1 / (shown * scale), 0.0
    shown_zero = parse_number(scan.metadata.get("PhilipsRescaleIntercept")) or 0.0
    world_zero = parse_number(scan.metadata.get("PhilipsRWVIntercept"))
    offset = shown_zero / shown - (shown_zero if world_zero is None else world_zero) / world
    return 1 / (world * scale), offset / scale


def _header_slope_is(scan: Scan, slope: float) -> bool:
    """Unless the image was saved again, its header still shows which scaling the converter chose."""
    with suppress(HmriError):  # it is reported if the image is used
        stored = scan.header.nifti.get_slope_inter()[0]
        return stored not in (None, 1) and bool(np.isclose(stored, slope, rtol=1e-4, atol=0))
    return False


def _flag(scan: Scan, key: str) -> bool | None:
    return {"1": True, "true": True, "0": False, "false": False}.get(str(scan.metadata.get(key)).lower())


def positive_field(scan: Scan, key: str) -> float | None:
    """Return a field's value if it is a positive number."""
    value = parse_number(scan.metadata.get(key))
    return value if value is not None and value > 0 else None
