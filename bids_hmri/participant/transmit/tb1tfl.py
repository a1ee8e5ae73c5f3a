"""The scanner's saturation-prepared turbo-FLASH map."""

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.participant.transmit.scanner_map import scanner_map


def saturated_turbo_flash(tenths_of_degree: Array, angle: float) -> Array:
    """The stored over the nominal saturation `angle` (radians), in the image's shape; NaN where it is 0."""
    return np.where(tenths_of_degree > 0, np.radians(tenths_of_degree / 10) / angle, np.nan)


METHOD = scanner_map("from the scanner's saturation-prepared turbo-FLASH map", saturated_turbo_flash)
