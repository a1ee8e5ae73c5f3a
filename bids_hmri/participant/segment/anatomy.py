"""What the segmentation hands to the later steps."""

from dataclasses import dataclass, field

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.derivatives.previews import Previews, Slicer
from bids_hmri.derivatives.templates import (
    with_grey_nuclei,
)
from bids_hmri.numerics.anatomy.template import NUCLEI, Template
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.participant.fit.maps import MapSet
from bids_hmri.participant.normalise.warp import Normalisation, warp_to_template


@dataclass(frozen=True)
class Anatomy:
    """Arrays are (x, y, z), unless they are said to lie over the reference's region."""

    tissues: Volume  # shares of GM, WM and CSF
    brain: Array
    known: Array  # False where nothing was measured
    lesions: Array  # the share of damage
    start: Array | Warp  # a rough mapping from the default template
    nuclei: Array | None  # labels, if they were found with the tissues
    intracranial_volume: float | None  # ml, of what was imaged
    probabilities: Array = field(default_factory=lambda: np.empty((3, 0)))  # the tissues, over the region
    white: Array = field(default_factory=lambda: np.empty(0, bool))  # over it: what calibrates PD

    @property
    def damaged(self) -> Array:
        return self.lesions >= 0.5

    @property
    def lesion_volume(self) -> float:
        """In ml."""
        return np.count_nonzero(self.damaged) * self.tissues.grid.voxel_volume / 1000

    @property
    def volumes(self) -> Array:
        """Of GM, WM and CSF in ml: the sums of their shares."""
        return self.probabilities.sum(1, dtype=float) * self.tissues.grid.voxel_volume / 1000

    @property
    def pallidum(self) -> Array:
        if self.nuclei is None:
            return np.zeros_like(self.brain)
        return self.nuclei == 1 + NUCLEI.index("pallidum")

    def warp_to(self, template: Template, start: Array | Warp) -> Normalisation:
        """Warp the tissues to a template, from a (4, 4) affine `start` in mm or from an earlier warp."""
        target = template if self.nuclei is None else with_grey_nuclei(template)
        return warp_to_template(self.tissues, self.known, target, start, marked=self.damaged)


@dataclass(frozen=True)
class Segmentation:
    """The anatomy; or None, and the reason."""

    anatomy: Anatomy | None = None
    failure: str = ""
    normalisation: Normalisation | None = None  # to the default template
    supplied_agreement: float | None = None  # of the user's tissue maps with our maps; NaN if unknown
    supplied_mask_dice: float = np.nan  # of the user's brain mask with the tissues
    stray_lesions: float = 0.0  # the share of the user's lesion mask that lies outside the brain


def preview_details(anatomy: Anatomy, maps: MapSet, region: Region, previews: Previews) -> None:
    """Show the deep nuclei and the lesions, each in slices through the largest of them."""
    nuclei = anatomy.pallidum if anatomy.nuclei is None else anatomy.nuclei > 0
    for kind, mask, aim, preferred in (
        ("nuclei", nuclei, anatomy.pallidum, ("R2starmap", "MTsat", "R1map")),
        ("lesions", anatomy.lesions >= 0.5, anatomy.lesions >= 0.5, ("MTsat", "R1map", "R2starmap")),
    ):
        suffix = next((suffix for suffix in preferred if suffix in maps.maps), None)
        if suffix and aim.any():
            slicer = Slicer.through_largest(aim, region)
            previews.add(f"{kind}/{suffix}", slicer, maps.maps[suffix].value)
            previews.add(f"outline/{kind}", slicer, mask[region.mask])
