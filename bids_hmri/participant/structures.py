"""The built-in regions of one head."""

import numpy as np

from bids_hmri.core.arrays import Array, Region, transform_points
from bids_hmri.core.nifti import read_volume
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.numerics.anatomy.landmarks import label_structures, locate_nuclei
from bids_hmri.numerics.anatomy.template import NUCLEI, tissue_labels
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.quality.anatomy import is_normalised
from bids_hmri.results.job import Anatomy, Segmentation, Structures
from bids_hmri.results.plan import STRUCTURES, UserInputs
from bids_hmri.results.run import MapSet


def find_structures(
    found: Segmentation, maps: MapSet, region: Region, supplied: UserInputs
) -> Structures | None:
    """None if the atlas cannot be placed, or if the user's own atlas bears its name."""
    anatomy, warped = found.anatomy, found.normalisation
    if anatomy is None or warped is None or not is_normalised(warped) or STRUCTURES in supplied.atlases:
        return None
    tissues = tissue_labels(anatomy.probabilities) * anatomy.brain[region.mask]
    nuclei = (
        _nuclei_in_supplied(anatomy, maps, region, warped.warp) if anatomy.nuclei is None else anatomy.nuclei
    )
    return _label(region, warped.warp, tissues, nuclei[region.mask], anatomy.lesions)


def relabel_structures(member: Member, lesions: Array, region: Region, warp: Warp) -> Structures:
    """Of a finished job, with another warp. Its tissues and its nuclei stay."""
    tissues, before = (
        read_volume(member.path("dseg", seg=seg)).data[region.mask].astype(np.uint8)
        for seg in ("", STRUCTURES)
    )
    kinds = [default_landmarks().atlas.is_one_of(before, nucleus) for nucleus in NUCLEI]
    return _label(region, warp, tissues, np.select(kinds, range(1, len(NUCLEI) + 1)), lesions)


def _label(region: Region, warp: Warp, tissues: Array, nuclei: Array, lesions: Array) -> Structures:
    """`tissues` and `nuclei` are labels over the region, and `lesions` are (x, y, z) shares."""
    brain, labels, landmarks = tissues > 0, np.zeros(len(tissues), np.uint8), default_landmarks()
    places = warp.to_template(transform_points(region.grid.affine, region.voxels[brain]))
    marked = lesions[region.mask][brain] >= 0.5
    labels[brain] = label_structures(places, tissues[brain], nuclei[brain], marked, landmarks)
    return Structures(labels, landmarks.atlas.names)


def _nuclei_in_supplied(anatomy: Anatomy, maps: MapSet, region: Region, warp: Warp) -> Array:
    """The user's tissue maps may well call them white matter. A bias field hardly changes across them."""
    brightness = [name for name in ("MTsat", "R1", "MTR") if name in maps.maps][:1]
    features = np.array([maps.maps[name].value for name in (*brightness, "R2star") if name in maps.maps])
    return locate_nuclei(region.volume(features), anatomy.tissues.data, warp, default_landmarks()).labels
