"""The double-angle method."""

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.participant.transmit.method import Files, Locate, Method, within_signal
from bids_hmri.settings.schema import TransmitSettings


def double_angle(single: Array, double: Array, angle: float) -> Array:
    """f = acos(S(2α)/(2·S(α)))/α, in the images' shape, with α in radians; NaN without a solution."""
    with np.errstate(all="ignore"):
        return np.where((single > 0) & (double > 0), np.arccos(double / (2 * single)) / angle, np.nan)


def plan(files: Files) -> TransmitScan:
    """Check the two images, and order them by their flip angle."""
    single, double = files.pair("FlipAngle")
    angle = single.number("FlipAngle")
    if abs(double.number("FlipAngle") / angle - 2) > 0.02:
        raise double.fault(
            "FlipAngle",
            f"is {double.metadata['FlipAngle']}, and not twice the other image's {np.degrees(angle):g}",
        )
    return TransmitScan("TB1DAM", (single, double), (angle,))


def measure(scan: TransmitScan, images: Volume, settings: TransmitSettings, locate: Locate) -> MeasuredField:
    """Return the field, as ratios, of the (2, x, y, z) `images`."""
    single, double = images.data
    return within_signal(double_angle(single, double, scan.angles[0]), images.like(single))


METHOD = Method("by the double-angle method", plan, measure)
