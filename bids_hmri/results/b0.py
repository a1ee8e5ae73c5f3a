"""The results of the steps that rest on the main field. Volumes lie in the reference's world."""

from dataclasses import dataclass, field

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.phase.dephasing import Response
from bids_hmri.numerics.phase.frequency import Frequency


@dataclass(frozen=True)
class PhaseFaults:
    """What is measured of a contrast's phase in the brain. Lengths are mm in a human head."""

    coverage: float = 1.0  # the share of the brain with a field
    trend: float = np.nan  # the field's smooth part over its details
    misfit: float = 0.0  # radians by which the echoes of a typical voxel miss a straight line
    singular: float = 0.0  # the longest singular line in the first echo
    singular_steps: float = 0.0  # the same in the differences between echoes
    roughness_at_line: float = 0.0  # of the field around the first echo's lines, over that of the brain


@dataclass(frozen=True)
class PhaseField:
    """The main field in one contrast, on the part of its own grid that holds the head."""

    contrast: str
    scan: Scan  # its first phase image
    frequency: Frequency
    direction: Array  # of the main field
    faults: PhaseFaults
    from_wraps: str = ""  # the name of a phase image whose unit its wraps gave


@dataclass(frozen=True)
class Dephasing:
    source: str  # of the field
    response: Response
    inflation: Array  # over the reference's region: about what dephasing adds to R2*, in 1/s
    inflated_share: float  # of the brain
    corrected: bool
    coverage: float  # the least share of the brain in which one of the fields is known


@dataclass(frozen=True)
class Polarity:
    """The sign of phase: 1, −1, or 0 where a witness does not tell."""

    setting: int
    nuclei: int  # the pallidum is paramagnetic
    sources: int  # so are most of the strongest sources
    vendor: int

    @property
    def decision(self) -> tuple[int, str]:
        witnesses = {
            "the setting": self.setting,
            "the deep nuclei": self.nuclei,
            "the strongest sources": self.sources,
            "the vendor": self.vendor,
        }
        return next(((sign, name) for name, sign in witnesses.items() if sign), (0, ""))


@dataclass(frozen=True)
class Inversion:
    """Vectors over the reference's region, 0 where not `valid`."""

    chi: Array  # ppm
    total: Array  # Hz
    local: Array
    valid: Array
    polarity: Polarity
    penalty: float  # of the total variation


@dataclass(frozen=True)
class Susceptibility:
    contrasts: tuple[str, ...]  # whose phase was inverted
    mask: str  # where the brain mask came from
    brain_volume: float  # ml of it
    cut_share: float  # of its surface that lies at the border of the image
    inversion: Inversion | None = None
    coverage: float = 0.0  # share of the mask with a value
    disagreeing: dict[str, float] = field(
        default_factory=dict
    )  # correlations, by the names of scans left out
    partial: dict[str, float] = field(default_factory=dict)  # the same for their shares of the brain
