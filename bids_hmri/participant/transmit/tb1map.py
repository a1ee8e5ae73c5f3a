"""A transmit map that was made elsewhere."""

import numpy as np

from bids_hmri.core.arrays import Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.dataset.scans import Scan, only_image
from bids_hmri.dataset.sidecars.reconstruction import units_of
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.participant.transmit.method import WAY_OUT, Files, Locate, Method
from bids_hmri.settings.schema import TransmitSettings

_RELATIVE = {"ratio": 1.0, "fraction": 1.0, "percent": 100.0, "percentage": 100.0, "%": 100.0, "p.u.": 100.0}
_PER_RADIAN = dict.fromkeys(("rad", "radian", "radians"), 1.0) | dict.fromkeys(
    ("deg", "degree", "degrees", "°"), 180 / np.pi
)
_ABSOLUTE = ("t", "mt", "ut", "µt", "μt", "nt", "nt/v", "ut/v", "hz", "hz/v")
_REMEDY = "Give its value at the nominal angle with --set transmit.scale=NUMBER."


def plan(files: Files) -> TransmitScan:
    """Check that there is one image, in a unit that tells the flip angle."""
    image = only_image(files.scans)
    stated = _stated_nominal(image) if files.settings.scale == "auto" else None
    if stated and units_of(image) in _PER_RADIAN:
        files.journal.note(f"{image.relative} holds angles, and is divided by its FlipAngle, {stated:g}.")
    return TransmitScan("TB1map", (image,))


def _stated_nominal(image: Scan) -> float | None:
    units = units_of(image)
    if units in _ABSOLUTE:
        raise BadDataError(
            f"{image.relative} has the Units {image.metadata['Units']}, which do not tell the flip angle. "
            f"{_REMEDY} {WAY_OUT}"
        )
    return _PER_RADIAN[units] * image.number("FlipAngle") if units in _PER_RADIAN else _RELATIVE.get(units)


def nominal_value(scan: TransmitScan, median: float, scale: str | float) -> tuple[float, str]:
    """Return the stored value at the nominal angle, and the sidecar's `Units` if they are proved wrong.

    The map's `median` is in its stored unit, and so is `scale` if it is a number.
    """
    if scale != "auto":
        return _RELATIVE[scale] if isinstance(scale, str) else scale, ""
    (image,) = scan.images
    if not np.isfinite(median):
        return 1.0, ""
    stated, relative = _stated_nominal(image), [] if units_of(image) in _PER_RADIAN else [1.0, 100.0]
    for nominal in ([stated] if stated else []) + relative:
        if 0.3 < median / nominal < 2:
            return nominal, str(image.metadata["Units"]) if stated and nominal != stated else ""
    expected = (
        "near neither 1 (a ratio) nor 100 (percent)" if relative else f"far from its FlipAngle, {stated:g}"
    )
    raise BadDataError(
        f"{scan.name} has a median of {median:.4g} in the head, which is {expected}. {_REMEDY} {WAY_OUT}"
    )


def measure(scan: TransmitScan, images: Volume, settings: TransmitSettings, locate: Locate) -> MeasuredField:
    """Return the positive values of the (1, x, y, z) `images`, in their stored unit."""
    (values,) = images.data
    return MeasuredField(images.like(np.where(values > 0, values, np.nan)), values > 0)


METHOD = Method("from a supplied map", plan, measure, ready_made=True)
