"""What a transmit method provides, what it is given, and what methods share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Journal
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.dataset.scans import Scan, require_numbers
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.numerics.spatial.masks import head_mask
from bids_hmri.settings.schema import TransmitSettings

WAY_OUT = "To go on without it, pass --transmit unicort or --transmit none."

Planned = TypeVar("Planned", bound=TransmitScan)
# Registers a named image to a fixed one, which comes first; gives the matrix from the fixed world to its own.
Locate = Callable[[Volume, Volume, str], Array]

_LEAST_SIGNAL = 0.15  # of the head's median, below which a voxel's field is mostly noise


@dataclass(frozen=True)
class Files:
    """The files of one transmit scan, while they are being planned."""

    scans: Sequence[Scan]
    role_of: Callable[[Scan], str]  # the part of its `acq` label that matches the method's `roles`
    find_b0_map: Callable[[], Sequence[Scan]]  # the images of the B0 map that belongs to it, if any
    settings: TransmitSettings
    journal: Journal

    @property
    def name(self) -> str:
        return self.scans[0].relative

    def volumes(self, listed: str, scans: Sequence[Scan] = ()) -> list[Scan]:
        """Return a scan for each volume of `scans`, or of all. A 4D file's sidecar must list `listed`."""
        with self.journal.together():
            groups = self.journal.each(scans or self.scans, lambda scan: scan.volumes(listed))
        return [volume for group in groups for volume in group]

    def pair(self, key: str, scans: Sequence[Scan] = ()) -> list[Scan]:
        """Return the two volumes of `scans`, or of all, the one with the smaller `key` first."""
        images = self.volumes(key, scans)
        if len(images) != 2:
            method = self.scans[0].suffix
            raise BadDataError(f"{self.name}: {method} needs two images, and has {len(images)}. {WAY_OUT}")
        with self.journal.together():
            require_numbers(images, dict.fromkeys([key, "FlipAngle"]), self.journal)
        return sorted(images, key=lambda scan: (scan.number(key), self.role_of(scan)))


@dataclass(frozen=True)
class Method(Generic[Planned]):
    wording: str  # completes "The transmit field was obtained ..." in the methods text
    plan: Callable[[Files], Planned]  # checks the sidecars, and orders the images
    # From the planned scan and its `images` as (images, x, y, z), with 0 for what is not finite.
    measure: Callable[[Planned, Volume, TransmitSettings, Locate], MeasuredField]
    ready_made: bool = False  # a finished map: its unit has to be found, and it is not smoothed by default
    # From the scan, the field that `measure` gave for a typical brain, and the head's R1, to better ratios.
    with_r1: Callable[[Planned, Volume, Volume], Array] | None = None
    explain: Callable[[float], str] = lambda _: (
        ""
    )  # the usual cause of this median ratio, if it is a wrong one


def within_signal(field: Array, anatomy: Volume) -> MeasuredField:
    """Trust the (x, y, z) ratios `field` only where `anatomy` shows the head well above the noise."""
    head = head_mask(anatomy)
    if head.any():
        head = head & (anatomy.data > _LEAST_SIGNAL * np.median(anatomy.data[head]))
    return MeasuredField(anatomy.like(np.where(head, field, np.nan)), head, anatomy)
