"""Anatomy and template space"""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bids_hmri.numerics.anatomy.segmentation import LEAST_POSE_CORRELATION
from bids_hmri.quality.alignment import LEAST_AGREEMENT
from bids_hmri.quality.check import STOPS, Checklist, Message, check
from bids_hmri.results.job import Anatomy, Normalisation, RegionTable, Segmentation
from bids_hmri.results.plan import Job

LEAST_WHITE_ML, LEAST_SUPPLIED_WHITE_ML = 30, 1
LEAST_BRAIN_DICE, LEAST_BRAIN_COVERAGE, WHITE_OVER_GREY = 0.6, 0.5, (0.35, 1.5)
LEAST_NORMALISED_DICE = 0.72
LEAST_MASK_DICE = 0.85
LEAST_WHOLE_COVERAGE, MOST_STRAY_LESIONS = 0.9, 0.2
MOST_LESIONS_ML = 10
MOST_SHIFT_MM, MOST_SHIFT_VOXELS = 1.0, 0.75

review_segmentation = Checklist[[Segmentation, Job]]()
review_normalisation = Checklist[[Normalisation]]()


def lack_of_white_matter(anatomy: Anatomy, supplied: bool) -> str:
    """Why the white matter is too little to calibrate PD on; empty if it is enough."""
    millilitres = anatomy.white.sum() * anatomy.tissues.grid.voxel_volume / 1000
    enough = millilitres >= (LEAST_SUPPLIED_WHITE_ML if supplied else LEAST_WHITE_ML)
    return "" if enough else f"only {millilitres:.0f} ml are certain to be white matter"


def unlikeness_to_a_brain(anatomy: Anatomy, warped: Normalisation) -> str:
    """Why the tissues are not those of a whole human brain; empty if they are."""
    grey, white = (float(p.sum()) for p in anatomy.probabilities[:2])
    ratio = white / max(grey, 1)
    if warped.coverage < LEAST_BRAIN_COVERAGE:
        return f"the images cover only {warped.coverage:.0%} of the brain"
    if warped.dice < LEAST_BRAIN_DICE or not WHITE_OVER_GREY[0] < ratio < WHITE_OVER_GREY[1]:
        return (
            f"the tissues do not resemble a brain (Dice with the template {warped.grey_dice:.2f} in GM and "
            f"{warped.white_dice:.2f} in WM; WM/GM volume {ratio:.2f})"
        )
    return ""


def is_normalised(normalisation: Normalisation) -> bool:
    return normalisation.dice >= LEAST_NORMALISED_DICE


def is_whole(normalisation: Normalisation) -> bool:
    """Whether the little that was not imaged can be taken from the template."""
    return normalisation.coverage >= LEAST_WHOLE_COVERAGE


@check(
    "supplied-tissues-elsewhere",
    limit=f"Your tissue maps are shifted by over {MOST_SHIFT_MM:g} mm and over {MOST_SHIFT_VOXELS} voxels "
    "against the brain in this run's maps.",
    reason="They probably come from another session or run. PD would be scaled by the wrong voxels, and "
    "every map in template space would be misplaced.",
    remedy="Register it to this run's PDw, or leave it out.",
    effect=STOPS,
)
def supplied_tissues_elsewhere(path: Path, agreement: float, shift: float, voxel: float) -> Iterator[Message]:
    if agreement >= LEAST_AGREEMENT and shift > max(MOST_SHIFT_MM, MOST_SHIFT_VOXELS * voxel):
        yield f"{path} lies {shift:.1f} mm from the brain in these maps."


@check(
    "supplied-tissues",
    limit="Your tissue maps hardly resemble this run's maps. In small patches, they explain under "
    f"{LEAST_AGREEMENT:.0%} of the variance of the map that shows the tissues best.",
    reason="The program then cannot check that your tissue maps lie in the right place. If they do not, PD "
    "and the maps in template space are wrong.",
    remedy="Check the segmentation's outline in the report.",
    on=review_segmentation,
)
def supplied_tissues(found: Segmentation, job: Job) -> Iterator[Message]:
    if found.supplied_agreement is not None and not found.supplied_agreement >= LEAST_AGREEMENT:
        yield f"{job.supplied.tissues[0]} could not be confirmed to fit these maps."


@check(
    "supplied-mask",
    limit=f"Your brain mask overlaps the brain in the tissue maps by a Dice score under {LEAST_MASK_DICE}. "
    "This score runs from 0 for no overlap to 1 for a perfect match.",
    reason="Two masks of one brain differ only at their rims, so your mask is probably misplaced or from "
    "another scan.",
    remedy="Check that it was made for this session's head position.",
    on=review_segmentation,
)
def supplied_mask(found: Segmentation, job: Job) -> Iterator[Message]:
    if found.supplied_mask_dice < LEAST_MASK_DICE:
        yield (
            f"{job.supplied.brain_mask} overlaps the brain in these maps by a Dice of only "
            f"{found.supplied_mask_dice:.2f}."
        )


@check(
    "supplied-lesions",
    limit=f"Over {MOST_STRAY_LESIONS:.0%} of your lesion mask lies outside the brain.",
    reason="The mask was probably drawn on another scan. It would mark healthy tissue as lesion, and let "
    "the true lesions count as healthy.",
    remedy="Register it to this run's PDw.",
    effect="Only the part in the brain counts as lesion.",
    on=review_segmentation,
)
def supplied_lesions(found: Segmentation, job: Job) -> Iterator[Message]:
    if found.stray_lesions > MOST_STRAY_LESIONS:
        yield f"{found.stray_lesions:.0%} of {job.supplied.lesions} lies outside the brain in these maps."


@check(
    "many-lesions",
    limit=f"The program's own search finds over {MOST_LESIONS_ML} ml of lesions.",
    reason="The search misses up to half of a large lesion that reaches the cortex or a deep nucleus. The "
    "missed part counts as GM, and distorts its volume and values.",
    remedy="Look at the segmentation, and supply a mask of the lesions with --derivatives.",
    on=review_segmentation,
)
def many_lesions(found: Segmentation, job: Job) -> Iterator[Message]:
    if found.anatomy and not job.supplied.lesions and found.anatomy.lesion_volume > MOST_LESIONS_ML:
        yield (
            f"{found.anatomy.lesion_volume:.0f} ml of the white matter look like lesions. More of them "
            "probably count as grey matter."
        )


@check(
    "partial-brain",
    limit=f"Under {LEAST_WHOLE_COVERAGE:.0%} of the brain is imaged.",
    reason="Tissue volumes then depend on how much was scanned, and not only on the size of the brain.",
    remedy="Do not compare this participant's volumes with those of others.",
    effect="No intracranial volume is given.",
    on=review_segmentation,
)
def partial_brain(found: Segmentation, job: Job) -> Iterator[Message]:
    if found.normalisation and not is_whole(found.normalisation):
        yield f"The images cover {found.normalisation.coverage:.0%} of the brain."


@check(
    "segmentation-failed",
    limit="The tissues that were found do not look like a whole human brain. The image correlates with the "
    f"template by under {LEAST_POSE_CORRELATION}; or the warped tissues overlap the template's by a Dice "
    f"score (1 is a perfect match) under {LEAST_BRAIN_DICE}; or under {LEAST_BRAIN_COVERAGE:.0%} of the "
    f"brain is imaged; or WM's volume divided by GM's is outside {WHITE_OVER_GREY[0]} to "
    f"{WHITE_OVER_GREY[1]}; or under {LEAST_WHITE_ML} ml are certain to be WM ({LEAST_SUPPLIED_WHITE_ML} ml "
    "if you supply the tissue maps).",
    reason="The segmentation finds three tissues in any image, even one that shows no brain. PD would then "
    "be scaled by something that is not white matter.",
    remedy="For a phantom, an animal or a slab pass --no-anatomy. Otherwise look for heavy motion, or supply "
    "tissue maps with --derivatives.",
    effect="Only native maps are made.",
    on=review_segmentation,
)
def segmentation_failed(found: Segmentation, job: Job) -> Iterator[Message]:
    if found.failure:
        unicort = " R1 has no transmit correction, because UNICORT needs tissue maps." * job.runs[0].unicort
        yield (
            f"Segmentation failed: {found.failure}. The native maps are kept; PD calibration, motion indices "
            f"and template space are skipped.{unicort}"
        )


@check(
    "normalisation-failed",
    limit="The warped GM or WM overlaps the template's by a Dice score (1 is a perfect match) under "
    f"{LEAST_NORMALISED_DICE}.",
    reason="A voxel in template space would not show the same place as in other people. Merely moving, "
    "turning and stretching the whole brain reaches about this score, so the warp has not found the "
    "brain's shape.",
    remedy="Look at the segmentation and for lesions or artefacts. Group models leave this participant out.",
    effect="No maps are written in that space.",
    on=review_normalisation,
)
def normalisation_failed(warped: Normalisation) -> Iterator[Message]:
    if not is_normalised(warped):
        yield (
            f"Normalisation to {warped.template.name} failed: the warped tissues overlap the template's by a "
            f"Dice of {warped.grey_dice:.2f} (GM) and {warped.white_dice:.2f} (WM), under "
            f"{LEAST_NORMALISED_DICE}. No maps are written in that space."
        )


@check(
    "atlas-skipped",
    limit="An atlas lies in a template's space, and there is no warp to that template.",
    reason="Without the warp, the atlas's regions cannot be placed on this participant's brain.",
    remedy="Supply it in the participant's own space.",
    effect="Its table is not made.",
)
def atlas_skipped(tables: Sequence[RegionTable], job: Job) -> Iterator[Message]:
    for name in job.supplied.atlases:
        if not any(table.name == name for table in tables):
            yield f"The atlas {name} lies in template space, which was not reached."
