"""The register of transmit methods, with what discovery must know of their files."""

from typing import NamedTuple


class TransmitFiles(NamedTuple):
    plausible_angles: tuple[float, float]  # of FlipAngle, in degrees
    roles: str = ""  # a pattern for the part of `acq` that tells the images of one scan apart
    uses_b0_map: bool = False
    compares_signals: bool = False  # its images are magnitudes, which must share one scale
    paired: bool = False  # it has two images, which a converter may have numbered as runs
    longest_tr: float = 2.5  # seconds


# By BIDS suffix. Each has a module in `participant.transmit` that is named after it in lower case.
TRANSMIT_METHODS = {
    "TB1map": TransmitFiles((1, 360)),
    "TB1EPI": TransmitFiles((10, 360), uses_b0_map=True, compares_signals=True),
    "TB1AFI": TransmitFiles((10, 120), "tr1|tr2", compares_signals=True, paired=True),
    "TB1DAM": TransmitFiles((10, 240), compares_signals=True, paired=True, longest_tr=60),
    "TB1TFL": TransmitFiles((20, 180), "anat|famp", paired=True),
    "TB1DREAM": TransmitFiles((20, 180), "anat|famp|refv", paired=True),
    "TB1RFM": TransmitFiles((10, 180), "anat|famp", paired=True),
}
