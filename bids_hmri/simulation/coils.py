"""The scanner's fields at (n, 3) points, in mm from the centre of the coil."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.threads import blocks, in_parallel

_ELEMENT_DISTANCE = 150.0


def transmit(points: Array, tesla: float, shift: Array) -> Array:
    """The dielectric peak. At 7 T it follows a head that has moved by `shift` only in part, and tilts."""
    if tesla < 5:
        centred = points - shift.astype(np.float32)  # at 3 T the pattern moves with the head
        return (
            0.83
            + 0.35 * np.exp(-((centred / np.array([75, 90, 80], np.float32)) ** 2).sum(1))
            + 3e-4 * centred[:, 0]
        )
    centred = points - 0.4 * shift.astype(np.float32)
    peak = 0.55 + 0.8 * np.exp(-((centred / np.array([62, 78, 66], np.float32)) ** 2).sum(1))
    return peak * (1 + 1e-3 * centred[:, 0] + 1.5e-4 * centred @ shift.astype(np.float32))


def mt_transmit(points: Array) -> Array:
    """The field of an MT pulse with an RF shim of its own, whose peak lies to the front and to one side."""
    centred = points - np.array([25, 30, 10], np.float32)
    return 0.6 + 0.65 * np.exp(-((centred / np.array([70, 85, 70], np.float32)) ** 2).sum(1))


def head_coil(points: Array, contrast: float) -> Array:
    """An array whose sensitivity varies about `contrast`-fold over a brain."""

    def profile(at: Array) -> Array:
        total, (x, y, z) = np.zeros(len(at), np.float32), at.T.copy()
        for n in range(10):
            height, turn = 0.95 - 0.14 * n, 2.4 * n
            direction = np.array(
                [np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height]
            )
            a, b, c = (_ELEMENT_DISTANCE * direction * [0.9, 1.1, 0.9]).astype(np.float32)
            fall = 1 + ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 70.0**2
            total += 1 / (fall * fall * fall)
        return np.sqrt(total)

    ball = np.mgrid[-1:1:15j, -1:1:15j, -1:1:15j].reshape(3, -1).T
    low, middle, high = np.percentile(
        profile(np.array([68, 85, 68]) * ball[(ball**2).sum(1) <= 1]), [1, 50, 99]
    )
    levels = np.concatenate(
        in_parallel(lambda b: profile(points[b]), blocks(len(points), 1 << 15) or [slice(0)])
    )
    return (levels / np.float32(middle)) ** np.float32(np.log(contrast) / np.log(high / low))


def body_coil(points: Array) -> Array:
    return 0.92 + 0.12 * np.exp(-((points / 95) ** 2).sum(1))


def off_resonance(points: Array, tesla: float) -> Array:
    """Hertz: a shim residue, and the peak above the sinuses."""
    sinus = np.exp(-(((points - np.array([0, 55, -35], np.float32)) / 22) ** 2).sum(1))
    return tesla / 3 * (15 + 0.35 * points[:, 1] - 0.45 * points[:, 2] + 0.3 * points[:, 0] + 190 * sinus)
