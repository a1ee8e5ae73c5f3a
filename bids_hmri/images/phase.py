"""Phase images in radians, whatever the scale that they were stored in."""

import numpy as np

from bids_hmri.errors import BadDataError
from bids_hmri.images.scans import Scan
from bids_hmri.spatial.grid import Volume

_HALF_TURNS = {"radians": np.pi, "degrees": 180.0, "milliradians": 1000 * np.pi, "4096": 4096.0}


def read_phase(scan: Scan, units: str) -> Volume:
    image = scan.read()
    low, high = float(image.data.min()), float(image.data.max())
    if not np.isfinite(high - low):
        finite = np.nan_to_num(image.data, posinf=0, neginf=0)
        low, high = float(finite.min()), float(finite.max())
    units = _recognise(scan, low, high) if units == "auto" else units
    if units == "4096" and low >= 0:
        return image.like((image.data - 2048) * np.float32(np.pi / 2048))
    return image.like(image.data * np.float32(np.pi / _HALF_TURNS[units]))


def _recognise(scan: Scan, low: float, high: float) -> str:
    """Noise spreads wrapped phase over a whole turn, so its extremes tell the scale."""
    extreme = max(-low, high)
    if extreme <= 2 * np.pi + 0.01:
        return "radians"
    if str(scan.metadata.get("Units")).lower() in ("mrad", "milliradians"):
        return "milliradians"
    if 3200 < extreme <= 4096 and (low < 0 or high > 3900):
        return "4096"
    for units in ("degrees", "milliradians"):
        if 0.97 < extreme / (_HALF_TURNS[units] * (1 if low < 0 else 2)) < 1.002:
            return units
    raise BadDataError(
        f"{scan.relative} runs from {low:g} to {high:g}, which is a whole turn in no known unit of phase. "
        "Name the unit with --set transmit.phase_units=radians, milliradians, degrees or 4096."
    )
