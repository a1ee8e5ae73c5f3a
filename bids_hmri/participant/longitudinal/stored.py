"""A head as its finished job stored it, in order to warp it anew."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.findings import Messages, check
from bids_hmri.core.nifti import read_header, read_volume
from bids_hmri.derivatives.maps import read_native_maps
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.store import Staging
from bids_hmri.derivatives.templates import default_template
from bids_hmri.derivatives.transforms import read_affine
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.warping import find_pose, fit_affine, measured_voxels, tissue_image
from bids_hmri.participant.normalise.spaces import NativeHead, TissueWeights
from bids_hmri.participant.normalise.warp import Normalisation, warp_to_template
from bids_hmri.settings.schema import MIDPOINT


@dataclass(frozen=True)
class StoredHead:
    tissues: Volume
    known: Array
    lesions: Array  # the share of damage
    marked: Array  # what is damaged, and has no say in a warp

    @classmethod
    def read(cls, member: Member) -> "StoredHead":
        """Read a finished job's tissues and masks."""
        images = [read_volume(member.path("probseg", label=tissue)) for tissue in TISSUES]
        tissues = images[0].like(np.stack([image.data for image in images]))
        # Air counts as unmeasured here, which is harmless: the skull lies between it and the brain.
        valid = read_volume(member.path("mask", desc="valid")).data > 0
        known = measured_voxels(Region.whole(tissues.grid), valid.ravel())
        path = member.path("probseg", label="L")
        lesions = read_volume(path).data if path.exists() else np.zeros(valid.shape, np.float32)
        return cls(tissues, known, lesions, lesions >= 0.5)

    @cached_property
    def _pure(self) -> Volume:
        return TissueWeights(self.tissues, self.lesions).pure

    def with_maps(self, member: Member, fwhm: float, mean: "StoredHead | None", pose: Array) -> NativeHead:
        """Read back all that goes to a space, where it is smoothed by `fwhm` in mm.

        With the `mean` head of the person's sessions comes the (4, 4) `pose` from there to this one.
        """
        shared = mean._pure.moved(np.linalg.inv(pose)) if mean else None
        kind = member.metrics.setting("space.tissue_weights")
        weights = TissueWeights(self.tissues, self.lesions, kind, shared)
        return NativeHead(member.metrics.reference, list(read_native_maps(member)), weights, fwhm)

    def find_affine(self, start: Array | None = None) -> Array:
        """Return the (4, 4) affine in mm from the default template, refined from any `start`."""
        if start is None:
            start = find_pose(
                tissue_image(self.tissues), self.known & ~self.marked, default_template()
            ).matrix
        return fit_affine(self.tissues, default_template(), start)

    def warp_to(self, template: Template, affine: Array, refine_affine: bool = False) -> Normalisation:
        """Warp the head to a template, starting from a (4, 4) `affine` in mm."""
        return warp_to_template(self.tissues, self.known, template, affine, refine_affine, self.marked)


def read_midpoint(member: Member) -> StoredHead:
    """Read the mean head of a member that has a midpoint. Its lesions count as not known."""
    person = replace(member, entities={"sub": member.entities["sub"], "space": MIDPOINT})
    known = read_volume(person.path("mask", desc="valid")).data > 0
    return replace(StoredHead.read(person), known=known, marked=np.zeros_like(known))


def read_pose(member: Member) -> Array:
    """Return the (4, 4) matrix in mm from the points of a member's midpoint, if it has one, to its own."""
    return read_affine(member.transform_to(MIDPOINT, "xfm.txt")) if member.metrics.midpoint else np.eye(4)


def outputs_of(member: Member, head: NativeHead, staging: Staging) -> Outputs:
    """Return the outputs on a finished job's own grid."""
    header = read_header(member.path("mask", desc="valid"))
    main = head.native[0]
    return Outputs(staging, member.entities, header, main.region, member.storage).of_origin(main.provenance)


@check(
    "supplied-map-gone",
    limit="A map that you supplied at the participant level is no longer where it was.",
    reason="The program keeps no unwarped copy of your map, so it needs the original file for each new warp.",
    remedy="Put it back, and run with --overwrite.",
    effect="It is not warped anew, to a study template or from a midpoint.",
)
def supplied_map_gone(member: Member) -> Messages:
    for suffix, path in member.supplied_maps.items():
        if not path.exists():
            yield f"{path} is gone, so the {suffix} of {member.prefix} cannot be warped anew."
