"""What a model can be fitted to: the voxels of images, or the regions of tables."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from bids_hmri.core.arrays import Array, Region
from bids_hmri.derivatives.members import Member
from bids_hmri.numerics.stats.chunks import CohortValues
from bids_hmri.results.group import Sample, Target
from bids_hmri.settings.group import JOINT, GroupSettings


class Catalogue(Protocol):
    """Who has which map."""

    def maps_of(self, member: Member) -> list[str]: ...

    def has(self, member: Member, suffix: str) -> bool: ...

    def describe(self, suffix: str) -> str:
        """Such as "smoothed R1map in MNI152NLin2009aSym"."""


@dataclass(frozen=True)
class People:
    """Everyone's values for one target."""

    target: Target
    tested: CohortValues
    whole: CohortValues  # what shows the people's noise: all of the tissue, or the regions on a common scale
    region: Region | None = None  # of `whole`
    searched: Array | slice = field(default_factory=lambda: slice(None))  # the part of `whole` that is tested


class Reader(Protocol):
    @property
    def tissues(self) -> list[str]: ...

    def read(self, maps: tuple[str, ...], tissue: str, sample: Sample) -> People:
        """Several maps are for a joint test. What was read before becomes invalid."""


def name_of(maps: tuple[str, ...]) -> str:
    return maps[0] if len(maps) == 1 else JOINT


def least_rows(sample: Sample, settings: GroupSettings) -> int:
    """That must have data in a voxel or region."""
    return math.ceil(settings.min_coverage * len(sample.rows) - 1e-9)
