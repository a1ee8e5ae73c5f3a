"""Alignment"""

from collections.abc import Iterable, Iterator

import numpy as np

from bids_hmri.derivatives.metrics import Finding
from bids_hmri.quality.check import Checklist, Message, check
from bids_hmri.results.run import Placement
from bids_hmri.spatial.grid import Grid
from bids_hmri.spatial.registration import Registration

LEAST_AGREEMENT = 0.3  # the median R² of one image regressed on the other in small cubes
MOST_UNCERTAINTY = 0.25  # voxels
LEAST_EXTENT = 60.0  # mm
FEWEST_VOXELS = 100_000  # a rodent's brain is small, but has more voxels than a crop
FEWEST_SLICES = 6

review_placement = Checklist[[Placement]]()


def review_placements(placements: Iterable[Placement]) -> list[Finding]:
    return [finding for placement in placements for finding in review_placement(placement)]


def can_register(fixed: Grid, moving: Grid) -> bool:
    crop = np.median(fixed.spacing * fixed.shape) < LEAST_EXTENT and np.prod(fixed.shape) < FEWEST_VOXELS
    return not crop and min(moving.shape) >= FEWEST_SLICES


def is_registered(found: Registration, moving: Grid) -> bool:
    return found.agreement >= LEAST_AGREEMENT and found.uncertainty < MOST_UNCERTAINTY * moving.spacing.max()


@check(
    "not-registered",
    limit=f"An image has under {FEWEST_SLICES} slices or no structure, or is a crop of under "
    f"{LEAST_EXTENT:g} mm and {FEWEST_VOXELS:,} voxels.",
    reason="In so little image, the differences between contrasts outweigh any motion.",
    remedy="Make sure that nothing moved; --no-align accepts this.",
    effect="The scan is placed by its header.",
    on=review_placement,
)
def not_registered(placement: Placement) -> Iterator[Message]:
    if not placement.trusted and np.isnan(placement.agreement):
        yield (
            f"{placement.name} has too little extent or structure to be registered, so its header places it."
        )


@check(
    "registration-failed",
    limit=f"Locally, one image explains under {LEAST_AGREEMENT:.0%} of the other's variance, or the result "
    f"is uncertain by {MOST_UNCERTAINTY} voxels.",
    reason="Such a result may lie further from the truth than the header does.",
    remedy="Check the alignment in the report, and that the scan is of the same head.",
    effect="The scan is placed by its header.",
    on=review_placement,
)
def registration_failed(placement: Placement) -> Iterator[Message]:
    if not placement.trusted and not np.isnan(placement.agreement):
        yield (
            f"{placement.name} could not be registered (local agreement {placement.agreement:.2f}), so its "
            "header places it."
        )
