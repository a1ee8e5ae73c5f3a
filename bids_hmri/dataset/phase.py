"""Phase images in radians, whatever the scale that they were stored in."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars.reconstruction import units_of

_TURNS = {"radians": 2 * np.pi, "degrees": 360.0, "milliradians": 2000 * np.pi, "4096": 8192.0}
_LEAST_RADIANS = 0.05  # the range of an image; the phase of a head is never so even
_MOST_RADIANS = 170.0  # even unwrapped; beyond it lie the scales that converters also call radians
_FEWEST_WRAPS = 10
_SAMPLES, _LEAST_EVIDENCE = 200_000, 6.0  # voxels, and standard errors, that show slices of opposite sign


@dataclass(frozen=True)
class PhaseScale:
    turn: float  # the stored value of 2π
    zero: float = 0.0
    from_wraps: str = ""  # the file's name, if the scale is no known unit and its wraps gave it

    def radians(self, stored: Volume) -> Volume:
        """Convert a `stored` (x, y, z) phase image to radians."""
        if (self.turn, self.zero) == (2 * np.pi, 0):
            return stored
        return stored.like((stored.data - np.float32(self.zero)) * np.float32(2 * np.pi / self.turn))


def read_phase(scan: Scan, units: str | float, like: PhaseScale | None = None) -> tuple[Volume, PhaseScale]:
    """Read an (x, y, z) phase image in radians, and return the scale that it was stored in too.

    `units` is `auto`, a unit's name, or the stored value of 2π. `like` is the scale of a later echo, which
    serves an image whose own phase spans too little.
    """
    image = scan.read()
    scale = PhaseScale(2 * np.pi) if scan.is_complex else _scale_of(scan, image.data, units, like)
    return _without_chopping(scale.radians(image)), scale


def _without_chopping(phase: Volume) -> Volume:
    """GE adds π to every second slice. Slices then oppose their neighbours, but not the next ones."""
    for axis, size in enumerate(phase.grid.shape):
        step = 1 + int(np.sqrt(phase.data.size / _SAMPLES))
        lines = np.moveaxis(phase.data, axis, 0)[:, ::step, ::step]
        values, counts = np.unique(lines, return_counts=True)
        fill = values[counts.argmax()]  # of any mask
        near, far = (_agreement(np.where(lines == fill, np.nan, lines), lag) for lag in (1, 2))
        if size > 2 and far > 0 and near < -max(_LEAST_EVIDENCE, far / 2):
            data = phase.data.copy()
            chopped = np.moveaxis(data, axis, 0)[1::2]
            # A mask's fill stays, but that value amid others is a phase.
            is_masked = (chopped == fill) & (np.moveaxis(data, axis, 0)[:-1:2] == fill)
            chopped -= np.where(is_masked, 0, np.where(chopped > 0, np.pi, -np.pi))
            return phase.like(data)
    return phase


def _agreement(lines: Array, lag: int) -> float:
    """The mean cosine between slices that lie `lag` apart, in standard errors of pure noise."""
    steps = lines[lag:] - lines[:-lag]
    steps = steps[np.isfinite(steps)]
    return float(np.cos(steps).sum() / np.sqrt(max(len(steps), 1) / 2))


def _scale_of(scan: Scan, data: Array, units: str | float, like: PhaseScale | None) -> PhaseScale:
    low, high = float(data.min()), float(data.max())
    if not np.isfinite(high - low):
        data = np.nan_to_num(data, posinf=0, neginf=0)
        low, high = float(data.min()), float(data.max())
    if not isinstance(units, str):
        return PhaseScale(units)
    known = _whole_turn(scan, low, high) if units == "auto" else units
    if known:
        return PhaseScale(4096.0, 2048.0) if known == "4096" and low >= 0 else PhaseScale(_TURNS[known])
    extreme, stated = max(-low, high), units_of(scan) in ("rad", "radian", "radians")
    if stated and 2 * np.pi < extreme < _MOST_RADIANS:  # unwrapped
        return PhaseScale(2 * np.pi)
    if like and high - low <= 1.01 * like.turn and (like.from_wraps or extreme > 2 * np.pi):
        return like
    # Wrapped phase is centred on zero, or starts there.
    placed = min(abs(low), abs(low + high)) < 0.02 * (high - low)
    if placed and not 0.75 < (high - low) / (2 * np.pi) <= 1 and _wraps(data, high - low):
        return PhaseScale(high - low, from_wraps=scan.relative)
    if extreme <= 2 * np.pi + 0.01 and (stated or not 0 < high - low < _LEAST_RADIANS):
        return PhaseScale(2 * np.pi)
    raise BadDataError(
        f"{scan.relative} runs from {low:g} to {high:g}, which is a whole turn in no known unit of phase. "
        "Name the unit with --set transmit.phase_units=radians, milliradians, degrees or 4096, or give the "
        "value of a whole turn there."
    )


def _whole_turn(scan: Scan, low: float, high: float) -> str | None:
    """Noise spreads wrapped phase over a whole turn, so its extremes tell the unit."""
    extreme = max(-low, high)
    if extreme > 2 * np.pi + 0.01 and units_of(scan) in ("mrad", "milliradians"):
        return "milliradians"
    if extreme > 2 * np.pi + 0.01 and units_of(scan) in ("deg", "degree", "degrees"):
        return "degrees" if extreme < 1000 else None
    if 3200 < extreme <= 4096 and (low < 0 or high > 3900):
        return "4096"
    for units in ("radians", "degrees", "milliradians"):
        if 0.97 < extreme / (_TURNS[units] * (0.5 if low < 0 else 1)) < 1.002:
            return units
    return None


def _wraps(data: Array, span: float) -> bool:
    """Whether neighbours jump from one end of the range to the other. The zeros of a mask do not count.

    The plain difference of two phases spans two turns. Its noise jumps so too, but mostly by less.
    """
    whole = lesser = 0
    for axis in range(data.ndim):
        lines = np.moveaxis(data, axis, 0)
        steps = np.abs(lines[1:] - lines[:-1])[(lines[1:] != 0) & (lines[:-1] != 0)] / span
        whole += int(np.sum(steps > 0.9))
        lesser += int(np.sum((steps > 0.8) & (steps <= 0.9)))
    return whole >= max(_FEWEST_WRAPS, 0.2 * lesser)
