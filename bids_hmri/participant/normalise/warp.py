"""The warp of a head's tissues to a template."""

from dataclasses import dataclass, replace

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.findings import Messages, check
from bids_hmri.derivatives.metrics import TemplateOverlap
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.warping import fit_affine, fit_warp, overlap, tissues_for_warp
from bids_hmri.numerics.spatial.diffeomorphic import Warp

_ITERATIONS, _REFINING_ITERATIONS = (20, 20, 16), (0, 8, 16)  # of the warp, from coarse to fine
LEAST_NORMALISED_DICE = 0.72


@dataclass(frozen=True)
class Normalisation:
    """A head's warp to a template, and how well its tissues then overlap the template's."""

    template: Template
    warp: Warp
    grey_dice: float
    white_dice: float
    coverage: float  # share of the template's brain that has data

    @property
    def dice(self) -> float:
        return min(self.grey_dice, self.white_dice)

    @property
    def overlap(self) -> TemplateOverlap:
        return TemplateOverlap(grey=self.grey_dice, white=self.white_dice, coverage=self.coverage)

    def moved(self, pose: Array) -> "Normalisation":
        """Return it for the same head in a scan to whose points the (4, 4) `pose` takes this one's."""
        return replace(self, warp=Warp(pose @ self.warp.affine, self.warp.field))


def warp_to_template(
    tissues: Volume,
    known: Array,
    template: Template,
    start: Array | Warp,
    refine_affine: bool = True,
    marked: Array | None = None,
) -> Normalisation:
    """Warp a head's `tissues` to a template, from a (4, 4) affine `start` in mm or from a coarser warp.

    Only the (x, y, z) voxels that are `known`, and not `marked` as lesion, have a say.
    """
    if isinstance(start, Warp):
        affine, earlier, iterations = start.affine, start, _REFINING_ITERATIONS
    else:
        affine = fit_affine(tissues, template, start) if refine_affine else start
        earlier, iterations = None, _ITERATIONS
    moving = tissues_for_warp(tissues, known if marked is None else known & ~marked, template, affine)
    warp = fit_warp(moving, template, affine, iterations, earlier)
    grey, white, coverage = overlap(moving, template, warp)
    if marked is not None and marked.any():  # it was imaged all the same
        coverage = overlap(tissues_for_warp(tissues, known, template, affine), template, warp)[2]
    return Normalisation(template, warp, grey, white, coverage)


def is_normalised(normalisation: Normalisation) -> bool:
    """Tell whether the warp has found the brain's shape."""
    return normalisation.dice >= LEAST_NORMALISED_DICE


@check(
    "normalisation-failed",
    limit="The warped GM or WM overlaps the template's by a Dice score (1 is a perfect match) under "
    f"{LEAST_NORMALISED_DICE}.",
    reason="A voxel in template space would not show the same place as in other people. Merely moving, "
    "turning and stretching the whole brain reaches about this score, so the warp has not found the "
    "brain's shape.",
    remedy="Look at the segmentation and for lesions or artefacts. Group models leave this participant out.",
    effect="No maps are written in that space.",
)
def normalisation_failed(warped: Normalisation) -> Messages:
    if not is_normalised(warped):
        yield (
            f"Normalisation to {warped.template.name} failed: the warped tissues overlap the template's by a "
            f"Dice of {warped.grey_dice:.2f} (GM) and {warped.white_dice:.2f} (WM), under "
            f"{LEAST_NORMALISED_DICE}. No maps are written in that space."
        )
