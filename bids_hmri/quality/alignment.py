"""Alignment"""

from collections.abc import Iterable, Iterator

import numpy as np

from bids_hmri.core.arrays import Grid
from bids_hmri.derivatives.metrics import Finding
from bids_hmri.numerics.spatial.registration import Registration
from bids_hmri.quality.check import Checklist, Message, check
from bids_hmri.results.run import AlignedContrast, Placement

LEAST_AGREEMENT = 0.3  # the median R² of one image regressed on the other in small cubes
MOST_UNCERTAINTY = 0.25  # voxels
LEAST_EXTENT = 60.0  # mm
FEWEST_VOXELS = 100_000  # a rodent's brain is small, but has more voxels than a crop
FEWEST_SLICES = 6
MOST_MIRROR_GAIN = 1.5
MOST_STRETCH, LEAST_STRETCH_VOXELS, LEAST_STRETCH_ERRORS = 0.008, 0.4, 3
MOST_LACKING = 0.01

review_placement = Checklist[[Placement]]()
review_contrast = Checklist[[AlignedContrast]]()


def review_placements(placements: Iterable[Placement]) -> list[Finding]:
    return [finding for placement in placements for finding in review_placement(placement)]


def can_register(fixed: Grid, moving: Grid, scale: float) -> bool:
    crop = np.median(fixed.extent) < LEAST_EXTENT * scale and np.prod(fixed.shape) < FEWEST_VOXELS
    return not crop and min(moving.shape) >= FEWEST_SLICES


def is_registered(found: Registration, moving: Grid) -> bool:
    return found.agreement >= LEAST_AGREEMENT and found.uncertainty < MOST_UNCERTAINTY * moving.spacing.max()


@check(
    "not-registered",
    limit=f"An image has under {FEWEST_SLICES} slices or no structure, or is a crop of under "
    f"{LEAST_EXTENT:g} mm and {FEWEST_VOXELS:,} voxels. Or only one of two images is masked, and aligning "
    "by the mask's edge gives another position than aligning by the anatomy inside it.",
    reason="With so little to go on, registration would mistake the differences between contrasts for "
    "motion. Any real movement stays uncorrected, and gives false values at tissue borders.",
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
    limit="After registration, two images still match poorly: in small patches, one typically explains "
    f"under {LEAST_AGREEMENT:.0%} of the other's variance. Or the position that was found is uncertain by "
    f"{MOST_UNCERTAINTY} voxels or more.",
    reason="Such a position may be further from the truth than the one in the header. If the head did "
    "move, the maps combine signals from different places.",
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


@check(
    "mirrored",
    limit="A contrast, or a transmit scan's anatomical image, matches the other scans better when it is "
    f"mirrored. As it stands, it leaves over {MOST_MIRROR_GAIN} times as much variance unexplained as its "
    "mirror image does.",
    reason="One scan is probably flipped, so the maps mix the two sides of the brain. A head is symmetric "
    "enough for a flipped scan to be registered, but its sulci do not match.",
    remedy="Do not use the maps. Convert both scans again from DICOM: one has the wrong orientation.",
    on=review_placement,
)
def mirrored(placement: Placement) -> Iterator[Message]:
    if placement.mismatch.mirror_gain > MOST_MIRROR_GAIN:
        yield (
            f"{placement.name} fits the reference far better when it is mirrored, so one of the two is "
            "flipped, most likely between left and right."
        )


@check(
    "unlike-shape",
    limit=f"A contrast matches the first contrast best when it is stretched by over {MOST_STRETCH:.1%}. The "
    f"stretch must also move the head's rim by over {LEAST_STRETCH_VOXELS} voxels, and exceed "
    f"{LEAST_STRETCH_ERRORS} times its own standard error.",
    reason="A head keeps its shape, so the cause is a lost slice, a wrong voxel size or a distortion "
    "correction. The contrasts then cannot be aligned everywhere, and the maps are wrong at tissue borders.",
    remedy="Check that the converter found every slice, the voxel size, and the distortion correction.",
    on=review_contrast,
)
def unlike_shape(aligned: AlignedContrast) -> Iterator[Message]:
    placement, found = aligned.placement, aligned.placement.mismatch
    if (
        placement.trusted
        and not found.mirror_gain > MOST_MIRROR_GAIN
        and found.stretch > max(MOST_STRETCH, LEAST_STRETCH_ERRORS * found.stretch_error)
        and found.stretch_voxels > LEAST_STRETCH_VOXELS
    ):
        yield (
            f"{placement.name} shows the head {found.stretch:.1%} longer or shorter than the reference does, "
            "as if it lacked slices or were distorted. No rigid alignment mends that."
        )


@check(
    "missing-slices",
    limit=f"A contrast has empty slices amid others, or its slices leave out over {MOST_LACKING:.0%} of the "
    "head that the first contrast shows.",
    reason="No map can be made where one contrast has no data.",
    remedy="Convert the series again if slices were lost. Otherwise see the valid mask for what is left.",
    on=review_contrast,
)
def missing_slices(aligned: AlignedContrast) -> Iterator[Message]:
    if aligned.lacking > MOST_LACKING:
        yield f"{aligned.placement.name} lacks slices: it does not cover {aligned.lacking:.0%} of the head."
    elif aligned.empty_slices:
        yield f"{aligned.placement.name} lacks data in {aligned.empty_slices} slice(s) amid the others."
