"""The built-in regions of a head."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Region, bounding_box
from bids_hmri.core.catalogue import STRUCTURES
from bids_hmri.core.nifti import read_volume
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.numerics.anatomy import template
from bids_hmri.numerics.anatomy.iron import locate_iron_nuclei
from bids_hmri.numerics.anatomy.landmarks import locate_nuclei
from bids_hmri.numerics.anatomy.normalisation import pure_interior
from bids_hmri.numerics.anatomy.structures import FOUND, label_structures
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.participant.fit.maps import MapSet
from bids_hmri.participant.normalise.spaces import TissueWeights
from bids_hmri.participant.normalise.warp import is_normalised
from bids_hmri.participant.regions.tables import Rows, members_of, write_labels, write_table
from bids_hmri.participant.segment.anatomy import Anatomy, Segmentation
from bids_hmri.participant.workspace import Reference, Workspace

_DESCRIPTION = "Named structures, after the Harvard-Oxford atlas (CC BY-SA 4.0)"


@dataclass(frozen=True)
class Structures:
    """Both arrays lie over the reference's region."""

    labels: Array
    homes: Array  # the same, but with the structure that each damaged voxel would belong to in health
    names: Mapping[int, str]


def name_structures(
    found: Segmentation, maps: MapSet, reference: Reference, work: Workspace
) -> Structures | None:
    """Find and write the built-in regions, unless the warp failed or the user's atlas bears their name."""
    anatomy, warped, region = found.anatomy, found.normalisation, reference.region
    if not (anatomy and warped and is_normalised(warped)) or STRUCTURES in work.job.supplied.atlases:
        return None
    with work.journal.stage("regions"):
        nuclei = anatomy.nuclei
        if nuclei is None:
            nuclei = _nuclei_in_supplied(anatomy, maps, region, warped.warp)
        r2star = region.volume(maps.maps["R2starmap"].value).data if "R2starmap" in maps.maps else None
        solid = anatomy.tissues.like(
            (anatomy.tissues.data[:2].sum(0) > 0.5) & ~anatomy.damaged & (nuclei == 0)
        )
        small = locate_iron_nuclei(solid, r2star, warped.warp)
        nuclei = np.where(small > 0, len(template.NUCLEI) + small, nuclei)
        structures = _label(
            region,
            warped.warp,
            anatomy.probabilities * anatomy.brain[region.mask],
            nuclei[region.mask],
            anatomy.lesions,
        )
    write_structures(structures, work.outputs(reference))
    return structures


def relabel_structures(member: Member, weights: TissueWeights, region: Region, warp: Warp) -> Structures:
    """Name a finished job's structures with another `warp`. Its tissues, lesions and nuclei stay."""
    brain, before = (
        read_volume(path).data[region.mask].astype(np.uint8)
        for path in (member.path("mask", desc="brain"), member.path("dseg", seg=STRUCTURES))
    )
    kinds = [default_landmarks().atlas.is_one_of(before, nucleus) for nucleus in FOUND]
    shares = weights.tissues.data[:, region.mask] * (brain > 0)
    return _label(region, warp, shares, np.select(kinds, range(1, len(FOUND) + 1)), weights.lesions)


def _label(region: Region, warp: Warp, shares: Array, nuclei: Array, lesions: Array) -> Structures:
    """The (3, voxels) `shares` and the `nuclei` lie over the region. `lesions` are (x, y, z)."""
    landmarks, damaged = default_landmarks(), lesions[region.mask] >= 0.5
    inside = (shares.sum(0) > 0.5) | damaged
    mask = region.volume(inside)
    mask = mask.crop(bounding_box(mask.data))
    labels, homes = np.zeros((2, len(inside)), np.uint8)
    homes[inside] = label_structures(
        Region(mask.grid, mask.data), warp, shares[:, inside], nuclei[inside], damaged[inside], landmarks
    )
    kinds = (landmarks.atlas.index(name) for name in (template.LESIONS, template.OTHER_DAMAGE))
    labels[:] = np.where(damaged, np.where(shares[1] > 0.5, *kinds), homes)
    return Structures(labels, homes, landmarks.atlas.names)


def _nuclei_in_supplied(anatomy: Anatomy, maps: MapSet, region: Region, warp: Warp) -> Array:
    """The user's tissue maps may well call them white matter. A bias field hardly changes across them."""
    brightness = [name for name in ("MTsat", "R1map", "MTRmap") if name in maps.maps][:1]
    features = np.array([maps.maps[name].value for name in (*brightness, "R2starmap") if name in maps.maps])
    tissues = anatomy.tissues.data
    return locate_nuclei(region.volume(features), tissues, anatomy.damaged, warp, default_landmarks()).labels


def tabulate_structures(
    native: Sequence[NativeMaps], structures: Structures, weights: TissueWeights, outputs: Outputs
) -> None:
    """Write the table of the structures. Their values come from their purest voxels, and volumes from all."""
    labels, atlas, region = structures.labels, default_landmarks().atlas, native[0].region
    grey, white = (tissue[region.mask] for tissue in weights.pure.data)
    each = np.where(atlas.is_one_of(labels, template.CEREBELLAR_WHITE, *template.WHITE_PARTS), white, grey)
    bulky = (template.VENTRICLE, template.LESIONS, template.OTHER_DAMAGE, *template.IRON_NUCLEI)
    for kinds in (template.MIXED, *((name,) for name in bulky)):
        inside = atlas.is_one_of(labels, *kinds)
        if inside.any():
            mask = region.volume(inside)
            part = mask.crop(bounding_box(mask.data, 3))
            each[inside] = pure_interior(part.like(part.data.astype(np.float32)))[part.data]
    members = members_of(labels, structures.names)
    lost = members_of(structures.homes * (structures.homes != labels), structures.names)
    for side in range(len(template.SIDES)):
        parts = [atlas.index(name) + side for name in template.WHITE_PARTS]
        for voxels in (members, lost):
            voxels[atlas.index(template.CEREBRAL_WHITE) + side] = np.concatenate([voxels[n] for n in parts])
    write_table(STRUCTURES, Rows(structures.names, members, lost, each), native, outputs)


def write_structures(structures: Structures, outputs: Outputs) -> None:
    """Write the labels of the built-in regions, with the table of their names."""
    write_labels(STRUCTURES, structures.labels, structures.names, outputs.stating(Description=_DESCRIPTION))
