"""The built-in regions of a head, and the regional tables, which are measured on the native maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, bounding_box
from bids_hmri.core.catalogue import STRUCTURES, TISSUES
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Messages, check
from bids_hmri.core.names import output_path, sidecar_of
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.tables import format_table
from bids_hmri.dataset.plan import Atlas
from bids_hmri.dataset.supplied import read_region_names
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.numerics.anatomy import template
from bids_hmri.numerics.anatomy.landmarks import label_structures, locate_nuclei
from bids_hmri.numerics.anatomy.normalisation import pure_interior, without_blow_ups
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.spatial.resampling import sample_nearest
from bids_hmri.participant.fit.maps import MapSet
from bids_hmri.participant.normalise.spaces import TissueWeights
from bids_hmri.participant.normalise.warp import Normalisation, is_normalised
from bids_hmri.participant.segment.tissues import Anatomy, Segmentation
from bids_hmri.participant.workspace import Reference, Workspace

_STRUCTURES = "Named structures, after the Harvard-Oxford atlas (CC BY-SA 4.0)"


@dataclass(frozen=True)
class Structures:
    """The built-in regions."""

    labels: Array  # over the reference's region
    names: Mapping[int, str]


def name_structures(
    found: Segmentation, maps: MapSet, reference: Reference, work: Workspace
) -> Structures | None:
    """Find and write the built-in regions, unless the warp failed or the user's atlas bears their name."""
    anatomy, warped, region = found.anatomy, found.normalisation, reference.region
    if not (anatomy and warped and is_normalised(warped)) or STRUCTURES in work.job.supplied.atlases:
        return None
    with work.journal.stage("regions"):
        tissues = template.tissue_labels(anatomy.probabilities) * anatomy.brain[region.mask]
        nuclei = anatomy.nuclei
        if nuclei is None:
            nuclei = _nuclei_in_supplied(anatomy, maps, region, warped.warp)
        structures = _label(region, warped.warp, tissues, nuclei[region.mask], anatomy.lesions)
    write_structures(structures, work.outputs(reference))
    return structures


def relabel_structures(member: Member, lesions: Array, region: Region, warp: Warp) -> Structures:
    """Name a finished job's structures with another `warp`. Its (x, y, z) `lesions` and nuclei stay."""
    tissues, before = (
        read_volume(member.path("dseg", seg=seg)).data[region.mask].astype(np.uint8)
        for seg in ("", STRUCTURES)
    )
    kinds = [default_landmarks().atlas.is_one_of(before, nucleus) for nucleus in template.NUCLEI]
    return _label(region, warp, tissues, np.select(kinds, range(1, len(template.NUCLEI) + 1)), lesions)


def _label(region: Region, warp: Warp, tissues: Array, nuclei: Array, lesions: Array) -> Structures:
    """`tissues` and `nuclei` are labels over the region, and `lesions` are (x, y, z) shares."""
    brain = tissues > 0
    labels = np.zeros(len(tissues), np.uint8)
    landmarks = default_landmarks()
    places = warp.to_template(region.points(brain))
    marked = lesions[region.mask][brain] >= 0.5
    labels[brain] = label_structures(places, tissues[brain], nuclei[brain], marked, landmarks)
    return Structures(labels, landmarks.atlas.names)


def _nuclei_in_supplied(anatomy: Anatomy, maps: MapSet, region: Region, warp: Warp) -> Array:
    """The user's tissue maps may well call them white matter. A bias field hardly changes across them."""
    brightness = [name for name in ("MTsat", "R1map", "MTRmap") if name in maps.maps][:1]
    features = np.array([maps.maps[name].value for name in (*brightness, "R2starmap") if name in maps.maps])
    return locate_nuclei(region.volume(features), anatomy.tissues.data, warp, default_landmarks()).labels


def tabulate(
    native: Sequence[NativeMaps],
    anatomy: Anatomy | None,
    warps: Mapping[str, Normalisation],
    reference: Reference,
    in_face: Array | None,
    work: Workspace,
) -> None:
    """Write the table of the tissues, and one for each of the user's atlases whose space was reached.

    Like the images, the tables leave out the (voxels,) that are `in_face`.
    """
    outputs = work.outputs(reference)
    with work.journal.stage("regions"):
        if anatomy is not None:
            healthy = anatomy.lesions[reference.region.mask] < 0.5
            _write_table(
                "tissue",
                template.tissue_labels(anatomy.probabilities),
                dict(enumerate(TISSUES, 1)),
                native,
                outputs,
                counted=healthy,
                volumes=dict(enumerate(anatomy.volumes.tolist(), 1)),
            )
        for name, atlas in work.job.supplied.atlases.items():
            if atlas.space is None or (atlas.space in warps and is_normalised(warps[atlas.space])):
                tabulate_atlas(name, atlas, native, warps, outputs, in_face)
            else:
                work.journal.warn(atlas_skipped(name))


def tabulate_atlas(
    name: str,
    atlas: Atlas,
    native: Sequence[NativeMaps],
    warps: Mapping[str, Normalisation],
    outputs: Outputs,
    omitted: Array | None = None,
) -> None:
    """Write the table of one of the user's atlases, without some `omitted` (voxels,)."""
    points = native[0].region.points()
    if atlas.space is not None:
        points = warps[atlas.space].warp.to_template(points)
    labels, names = _read_atlas(atlas)
    regions = sample_nearest(labels, points)
    _write_table(name, regions if omitted is None else regions * ~omitted, names, native, outputs)


def tabulate_structures(
    native: Sequence[NativeMaps], structures: Structures, weights: TissueWeights, outputs: Outputs
) -> None:
    """Write the table of the structures. Their values come from their purest voxels, and volumes from all."""
    labels, atlas, region = structures.labels, default_landmarks().atlas, native[0].region
    grey, white = (tissue[region.mask] for tissue in weights.pure.data)
    each = np.where(atlas.is_one_of(labels, template.CEREBRAL_WHITE, template.CEREBELLAR_WHITE), white, grey)
    for kinds in (template.MIXED, (template.VENTRICLE,), (template.LESIONS,)):
        inside = atlas.is_one_of(labels, *kinds)
        if inside.any():
            mask = region.volume(inside)
            part = mask.crop(bounding_box(mask.data, 3))
            each[inside] = pure_interior(part.like(part.data.astype(np.float32)))[part.data]
    _write_table(STRUCTURES, labels, structures.names, native, outputs, each)


def _read_atlas(atlas: Atlas) -> tuple[Volume, dict[int, str]]:
    image = read_volume(atlas.image)
    labels = np.nan_to_num(image.data)
    if labels.min() < 0 or np.abs(labels - np.round(labels)).max() > 1e-2:
        raise BadDataError(
            f"{atlas.image} holds values that are not whole, positive labels. Resample atlases by "
            "nearest neighbour."
        )
    names = {int(index): str(int(index)) for index in np.unique(np.round(labels)) if index}
    names |= {k: v for k, v in read_region_names(atlas.names).items() if k} if atlas.names else {}
    return image.like(np.round(labels).astype(np.int32)), names


def _write_table(
    name: str,
    labels: Array,
    names: Mapping[int, str],
    native: Sequence[NativeMaps],
    outputs: Outputs,
    weights: Array | None = None,
    counted: Array | bool = True,
    volumes: Mapping[int, float] | None = None,
) -> None:
    """Only the `counted` voxels give values. All give the volume, unless the `volumes` are known better.

    Each of several combined runs gets a table too, from which the group level learns their reliability.
    """
    labelled = np.flatnonzero(labels)
    labelled = labelled[np.argsort(labels[labelled], kind="stable")]
    ordered = labels[labelled].astype(np.int64)
    regions = {i: labelled[slice(*np.searchsorted(ordered, [i, i + 1]))] for i in sorted(names)}
    voxel_ml = native[0].region.grid.voxel_volume / 1000
    volumes = volumes or {index: len(members) * voxel_ml for index, members in regions.items()}
    runs = [each for each in native if each.entities != native[0].entities]
    for entities, own in (
        (outputs.entities, [e for e in native if e.analysed]),
        *((r.entities, [r]) for r in runs),
    ):
        values = in_parallel(
            partial(_measure, own, weights, counted, outputs.storage.standard_errors), regions.values()
        )
        # The runs share one anatomy, so their volumes could only agree.
        sizes = volumes if own[0].analysed else {}
        rows = [
            {"index": index, "name": names[index], **({"volume_ml": sizes[index]} if sizes else {}), **found}
            for index, found in zip(regions, values, strict=True)
        ]
        path = output_path(entities | {"seg": name}, "anat", "regions.tsv")
        outputs.staging.add(path, format_table(rows, () if rows else ("index", "name", "volume_ml")))


def _measure(
    native: Sequence[NativeMaps],
    weights: Array | None,
    counted: Array | bool,
    with_errors: bool,
    members: Array,
) -> dict[str, float]:
    """Of one region, whose voxels are the `members`."""
    row = {"reliable_share": float(native[0].reliable[members].mean()) if len(members) else np.nan}
    for each in native:
        inside = members[
            each.reliable[members] & (counted if isinstance(counted, bool) else counted[members])
        ]
        for suffix, m in each.maps.items():
            if weights is None:
                found = _plain(m.value[inside])
            else:
                errors = m.stderr[inside] if m.stderr is not None and with_errors else None
                found = _weighted(m.value[inside], weights[inside], errors)
            row |= {f"{suffix}_{key}": float(value) for key, value in found.items()}
    return row


def _plain(values: Array) -> dict[str, float]:
    if not len(values):
        return dict.fromkeys(("mean", "median", "sd"), np.nan)
    return {"mean": values.mean(dtype=float), "median": np.median(values), "sd": values.std(dtype=float)}


def _weighted(values: Array, weights: Array, errors: Array | None) -> dict[str, float]:
    """With the error that the voxels' independent `errors` give to the mean."""
    found = dict.fromkeys(("mean", "median", "sd", "stderr")[: 3 + (errors is not None)], np.nan)
    weights = without_blow_ups(weights, [values]).astype(float) if len(values) else weights
    if not weights.sum():
        return found
    weights /= weights.sum()
    found["mean"] = float(weights @ values)
    # Given a plain number, older versions of numpy round the sums of the weights to the values' type.
    (found["median"],) = np.quantile(values, [0.5], weights=weights, method="inverted_cdf")
    found["sd"] = float(np.sqrt(weights @ (values - found["mean"]) ** 2))
    if errors is not None:
        found["stderr"] = np.sqrt(weights**2 @ errors.astype(float) ** 2)
    return found


@check(
    "atlas-skipped",
    limit="An atlas lies in a template's space, and there is no warp to that template.",
    reason="Without the warp, the atlas's regions cannot be placed on this participant's brain.",
    remedy="Supply it in the participant's own space.",
    effect="Its table is not made.",
)
def atlas_skipped(name: str) -> Messages:
    yield f"The atlas {name} lies in template space, which was not reached."


def write_structures(structures: Structures, outputs: Outputs) -> None:
    """Write the labels of the built-in regions, with the table of their names."""
    path = outputs.stating(Description=_STRUCTURES).image("dseg", structures.labels, seg=STRUCTURES)
    rows = ({"index": index, "name": name} for index, name in structures.names.items())
    outputs.staging.add(sidecar_of(path).with_suffix(".tsv"), format_table(rows))
