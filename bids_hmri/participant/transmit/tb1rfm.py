"""The scanner's RF map."""

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.participant.transmit.scanner_map import scanner_map


def rf_map(raw: Array, angle: float) -> Array:
    """f = (raw − 2048)·π/(2048·α), in the image's shape, with α in radians; NaN where there is no angle."""
    return np.where(raw > 2048, (raw - 2048) * np.pi / (2048 * angle), np.nan)


METHOD = scanner_map("from the scanner's RF map", rf_map)
