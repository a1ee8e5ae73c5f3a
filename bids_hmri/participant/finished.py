"""Reading back what a finished job holds, in order to warp it anew."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, transform_points
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.names import MAP_SUFFIXES, sidecar_of
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.steps import Provenance
from bids_hmri.derivatives.templates import default_template
from bids_hmri.derivatives.transforms import read_affine, read_warp
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.warping import find_pose, fit_affine, measured_voxels, tissue_image
from bids_hmri.numerics.spatial.resampling import sample, sample_covered
from bids_hmri.participant.normalise import read_supplied_maps
from bids_hmri.participant.segment import warp_to_template
from bids_hmri.participant.weights import TissueWeights
from bids_hmri.results.job import NativeMaps, Normalisation
from bids_hmri.settings.schema import MIDPOINT


@dataclass(frozen=True)
class StoredHead:
    tissues: Volume
    known: Array
    lesions: Array  # the part of WM that is lesion
    marked: Array  # the user's lesions, which have no say in a warp

    @classmethod
    def read(cls, member: Member) -> "StoredHead":
        images = [read_volume(member.path("probseg", label=tissue)) for tissue in TISSUES]
        tissues = images[0].like(np.stack([image.data for image in images]))
        # Air counts as unmeasured here, which is harmless: the skull lies between it and the brain.
        valid = read_volume(member.path("mask", desc="valid")).data > 0
        known = measured_voxels(Region(tissues.grid, np.ones(valid.shape, bool)), valid.ravel())
        path = member.path("probseg", label="L")
        lesions = read_volume(path).data if path.exists() else np.zeros(valid.shape, np.float32)
        return cls(tissues, known, lesions, (lesions > 0.5) & (member.metrics.steps.lesions == "supplied"))

    @cached_property
    def _pure(self) -> Volume:
        return TissueWeights(self.tissues, self.lesions).pure

    def weights(
        self, kind: str, mean: "StoredHead | None" = None, pose: Array | None = None
    ) -> TissueWeights:
        """With the `mean` head of the person's sessions comes the `pose` from there to this one."""
        shared = None if mean is None or pose is None else mean._pure.moved(np.linalg.inv(pose))
        return TissueWeights(self.tissues, self.lesions, kind, shared)

    def find_affine(self, start: Array | None = None) -> Array:
        """From the default template."""
        if start is None:
            start = find_pose(
                tissue_image(self.tissues), self.known & ~self.marked, default_template()
            ).matrix
        return fit_affine(self.tissues, default_template(), start)

    def warp_to(self, template: Template, affine: Array, refine_affine: bool = False) -> Normalisation:
        return warp_to_template(self.tissues, self.known, template, affine, refine_affine, self.marked)


def read_midpoint(member: Member) -> StoredHead:
    """The mean head of a member that has a midpoint. The user's lesions count as not known."""
    person = replace(member, entities={"sub": member.entities["sub"], "space": MIDPOINT})
    known = read_volume(person.path("mask", desc="valid")).data > 0
    return replace(StoredHead.read(person), known=known, marked=np.zeros_like(known))


def read_pose(member: Member) -> Array:
    """From the points of its midpoint, if it has one, to its own."""
    return read_affine(member.transform_to(MIDPOINT, "xfm.txt")) if member.metrics.midpoint else np.eye(4)


def is_segmented(member: Member) -> bool:
    return member.path("probseg", label="WM").exists()


def read_native_maps(member: Member) -> Iterator[NativeMaps]:
    """All that the participant level carries to a space, with the main maps first."""
    yield (main := _read_maps(member, ("", "error", "stderr"), analysed=True))
    if any(member.path(suffix, desc="mean").exists() for suffix in MAP_SUFFIXES.values()):
        yield _read_maps(member, ("mean",))
    yield from (_read_maps(run, ("",)) for run in member.runs if not member.storage.minimal)
    yield from (_read_further(member, suffix, main.region) for suffix in member.further_maps)
    paths = {
        suffix: Path(path) for suffix, path in member.metrics.supplied_maps.items() if Path(path).exists()
    }
    yield from read_supplied_maps(paths, member.entities, Provenance(), main.region)


def warp_stored(member: Member, suffix: str, desc: str, space: str, region: Region) -> Array:
    """A native image over a `region` of a space to which the job was warped."""
    warp = read_warp(member.transform_to(space, "xfm.h5"))
    points = warp.to_head(transform_points(region.grid.affine, region.voxels))
    coverage = sample(read_volume(member.path("mask", desc="valid")), points, 0.0)
    return sample_covered(read_volume(member.path(suffix, desc=desc)), points, coverage)


def _read_maps(member: Member, descs: Sequence[str], analysed: bool = False) -> NativeMaps:
    valid, brain = read_volume(member.path("mask", desc="valid")), member.path("mask", desc="brain")
    region = Region(valid.grid, (valid.data > 0) | (brain.exists() and read_volume(brain).data > 0))
    paths = {
        (suffix, desc): member.path(suffix, desc=desc) for suffix in MAP_SUFFIXES.values() for desc in descs
    }
    images = {key: read_volume(path).data[region.mask] for key, path in paths.items() if path.exists()}
    provenance = _read_provenance(paths[next(iter(images))])
    return NativeMaps(member.entities, provenance, region, valid.data[region.mask] > 0, images, analysed)


def _read_further(member: Member, suffix: str, region: Region) -> NativeMaps:
    values = read_volume(path := member.path(suffix)).data[region.mask]
    return NativeMaps(
        member.entities, _read_provenance(path), region, values != 0, {(suffix, ""): values}, True
    )


def _read_provenance(image: Path) -> Provenance:
    facts = read_json(sidecar := sidecar_of(image))
    kept: dict[str, object] = {
        key: facts[key] for key in ("Sources", "MagneticFieldStrength", "Steps") if key in facts
    }
    return Provenance.parse(kept, sidecar)
