"""These are the signal equations of the spoiled gradient echo and of the MPRAGE."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array


@dataclass(frozen=True)
class Acquisition:
    """How one contrast was scanned. The angle and TR are NaN where only the decay is fitted."""

    flip_angle: float
    repetition_time: float
    echo_times: tuple[float, ...]
    mt: bool = False

    @property
    def t1_weighting(self) -> float:
        """The R1, in 1/s, for which this would be the Ernst angle."""
        return self.flip_angle**2 / (2 * self.repetition_time)


def assign_roles(acquisitions: Sequence[Acquisition]) -> list[str]:
    """Name each contrast PDw, T1w or MTw; angles between the two extremes are flip2, flip3 and so on."""
    roles = ["MTw"] * len(acquisitions)
    plain = sorted((a.t1_weighting, index) for index, a in enumerate(acquisitions) if not a.mt)
    for rank, (weighting, index) in enumerate(plain):
        if len(plain) == 1:
            roles[index] = "T1w" if weighting > 1.0 else "PDw"
        else:
            roles[index] = {0: "PDw", len(plain) - 1: "T1w"}.get(rank, f"flip{rank + 1}")
    return roles


def ernst(angle: Array | float, repetition_time: float, r1: Array, mtsat: Array | float = 0.0) -> Array:
    """Return the steady-state signal per unit amplitude at TE = 0: Tabelow 2019, equation A.1.

    `angle` is in radians, `repetition_time` in seconds and `r1` in 1/s. `mtsat` is the percentage saturated
    in each TR (equation A.8). The arrays may have any shapes that broadcast.
    """
    relaxation = np.exp(-repetition_time * r1)
    return np.sin(angle) * (1 - relaxation) / (1 - np.cos(angle) * (1 - mtsat / 100) * relaxation)


@dataclass(frozen=True)
class Mprage:
    """In seconds and radians. The middle of k-space is read halfway through the lines."""

    repetition_time: float
    inversion_time: float
    flip_angle: float
    echo_spacing: float
    lines: int

    def signal(self, r1: Array) -> Array:
        """Return the magnitude per unit amplitude at TE = 0, for an `r1` in 1/s of any shape.

        This is the steady state of a perfect inversion. Magnetisation recovers freely before and after the
        lines. During them it tends to a lower level.
        """
        half, cosine = self.lines * self.echo_spacing / 2, np.cos(self.flip_angle)
        before = np.exp(-r1 * (self.inversion_time - half))
        after = np.exp(-r1 * (self.repetition_time - self.inversion_time - half))
        between = np.exp(-r1 * self.echo_spacing)
        driven, fading = (1 - between) / (1 - cosine * between), (cosine * between) ** (self.lines / 2)
        recovered = 1 - after + after * (driven + fading**2 * (1 - before - driven))
        inverted = recovered / (1 + after * fading**2 * before)
        start = 1 - before - before * inverted
        return np.abs(np.sin(self.flip_angle) * (driven + (start - driven) * fading))
