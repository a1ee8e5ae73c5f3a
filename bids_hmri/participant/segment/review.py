"""Whether the tissues are those of a whole brain, and whether the user's images fit it."""

from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.dataset.plan import Job
from bids_hmri.numerics.anatomy.segmentation import LEAST_POSE_CORRELATION
from bids_hmri.participant.align import LEAST_AGREEMENT
from bids_hmri.participant.normalise.warp import Normalisation
from bids_hmri.participant.segment.anatomy import Anatomy, Segmentation

LEAST_WHITE_ML, LEAST_SUPPLIED_WHITE_ML = 30, 1
LEAST_BRAIN_DICE, LEAST_BRAIN_COVERAGE, WHITE_OVER_GREY = 0.6, 0.5, (0.35, 1.5)
LEAST_MASK_DICE = 0.85
LEAST_WHOLE_COVERAGE, MOST_STRAY_LESIONS = 0.9, 0.2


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


review_segmentation = Checklist[[Segmentation, Job]]()


@review_segmentation.add(
    "supplied-tissues",
    limit="Your tissue maps hardly resemble this run's maps. In small patches, they explain under "
    f"{LEAST_AGREEMENT:.0%} of the variance of the map that shows the tissues best.",
    reason="The program then cannot check that your tissue maps lie in the right place. If they do not, PD "
    "and the maps in template space are wrong.",
    remedy="Check the segmentation's outline in the report.",
)
def supplied_tissues(found: Segmentation, job: Job) -> Messages:
    if found.supplied_agreement is not None and not found.supplied_agreement >= LEAST_AGREEMENT:
        yield f"{job.supplied.tissues[0]} could not be confirmed to fit these maps."


@review_segmentation.add(
    "supplied-mask",
    limit=f"Your brain mask overlaps the brain in the tissue maps by a Dice score under {LEAST_MASK_DICE}. "
    "This score runs from 0 for no overlap to 1 for a perfect match.",
    reason="Two masks of one brain differ only at their rims, so your mask is probably misplaced or from "
    "another scan.",
    remedy="Check that it was made for this session's head position.",
)
def supplied_mask(found: Segmentation, job: Job) -> Messages:
    if found.supplied_mask_dice < LEAST_MASK_DICE:
        yield (
            f"{job.supplied.brain_mask} overlaps the brain in these maps by a Dice of only "
            f"{found.supplied_mask_dice:.2f}."
        )


@review_segmentation.add(
    "supplied-lesions",
    limit=f"Over {MOST_STRAY_LESIONS:.0%} of your lesion mask lies outside the brain.",
    reason="The mask was probably drawn on another scan. It would mark healthy tissue as lesion, and let "
    "the true lesions count as healthy.",
    remedy="Register it to this run's PDw.",
    effect="Only the part in the brain counts as lesion.",
)
def supplied_lesions(found: Segmentation, job: Job) -> Messages:
    if found.stray_lesions > MOST_STRAY_LESIONS:
        yield f"{found.stray_lesions:.0%} of {job.supplied.lesions} lies outside the brain in these maps."


@review_segmentation.add(
    "partial-brain",
    limit=f"Under {LEAST_WHOLE_COVERAGE:.0%} of the brain is imaged.",
    reason="Tissue volumes then depend on how much was scanned, and not only on the size of the brain.",
    remedy="Do not compare this participant's volumes with those of others.",
    effect="No intracranial volume is given.",
)
def partial_brain(found: Segmentation, job: Job) -> Messages:
    if found.normalisation and found.normalisation.coverage < LEAST_WHOLE_COVERAGE:
        yield f"The images cover {found.normalisation.coverage:.0%} of the brain."


@review_segmentation.add(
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
)
def segmentation_failed(found: Segmentation, job: Job) -> Messages:
    if found.failure:
        unicort = " R1 has no transmit correction, because UNICORT needs tissue maps."
        yield (
            f"Segmentation failed: {found.failure}. The native maps are kept; PD calibration, motion indices "
            f"and template space are skipped.{unicort if job.runs[0].unicort else ''}"
        )
