"""The regional tables of the tissues and of the user's atlases, and what all such tables share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.findings import Messages, check
from bids_hmri.core.names import output_path, sidecar_of
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.tables import format_table
from bids_hmri.dataset.plan import Atlas
from bids_hmri.dataset.supplied import read_region_names
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.numerics.anatomy import template
from bids_hmri.numerics.anatomy.normalisation import without_blow_ups
from bids_hmri.numerics.spatial.resampling import sample_nearest
from bids_hmri.participant.normalise.warp import Normalisation, is_normalised
from bids_hmri.participant.segment.anatomy import Anatomy
from bids_hmri.participant.workspace import Reference, Workspace

_LEAST_KEPT = 0.25  # of a region's values; fewer reliable ones lie on the very border of the fault


@dataclass(frozen=True)
class Rows:
    """The regions of a table, by index. Each array holds places in the vectors of the maps."""

    names: Mapping[int, str]
    members: Mapping[int, Array]
    lost: Mapping[int, Array] | None = None  # the damaged voxels that would be members in health
    weights: Array | None = None  # (voxels,), if not all members count alike
    volumes: Mapping[int, float] | None = None  # in ml, if they are known better than from the members


def members_of(labels: Array, names: Mapping[int, str]) -> dict[int, Array]:
    """Return the places in the (voxels,) `labels` that hold each index of `names`."""
    labelled = np.flatnonzero(labels)
    labelled = labelled[np.argsort(labels[labelled], kind="stable")]
    ordered = labels[labelled].astype(np.int64)
    return {i: labelled[slice(*np.searchsorted(ordered, [i, i + 1]))] for i in sorted(names)}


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
            names, damaged = dict(enumerate(TISSUES, 1)), anatomy.damaged[reference.region.mask]
            labels = template.tissue_labels(anatomy.probabilities)
            lost = members_of(np.maximum(labels, 1) * damaged, names)  # no tissue is left where cortex was
            volumes = dict(enumerate(anatomy.volumes.tolist(), 1))
            write_table(
                "tissue",
                Rows(
                    names,
                    members_of(labels * (anatomy.lesions[reference.region.mask] == 0), names),
                    lost,
                    None,
                    volumes,
                ),
                native,
                outputs,
            )
        for name, atlas in work.job.supplied.atlases.items():
            if atlas.space is None or (atlas.space in warps and is_normalised(warps[atlas.space])):
                tabulate_atlas(name, atlas, native, warps, outputs, in_face, work.job.supplied.read)
            else:
                work.journal.warn(atlas_skipped(name))


def tabulate_atlas(
    name: str,
    atlas: Atlas,
    native: Sequence[NativeMaps],
    warps: Mapping[str, Normalisation],
    outputs: Outputs,
    omitted: Array | None = None,
    read: Callable[[Path], Volume] = read_volume,
) -> None:
    """Write the table of one of the user's atlases, without some `omitted` (voxels,)."""
    points = native[0].region.points()
    if atlas.space is not None:
        points = warps[atlas.space].warp.to_template(points)
    labels, names = _read_atlas(atlas, read(atlas.image))
    regions = sample_nearest(labels, points)
    members = members_of(regions if omitted is None else regions * ~omitted, names)
    write_table(name, Rows(names, members), native, outputs)


def _read_atlas(atlas: Atlas, image: Volume) -> tuple[Volume, dict[int, str]]:
    labels = np.nan_to_num(image.data)
    if labels.min() < 0 or np.abs(labels - np.round(labels)).max() > 1e-2:
        raise BadDataError(
            f"{atlas.image} holds values that are not whole, positive labels. Resample atlases by "
            "nearest neighbour."
        )
    names = {int(index): str(int(index)) for index in np.unique(np.round(labels)) if index}
    names |= {k: v for k, v in read_region_names(atlas.names).items() if k} if atlas.names else {}
    return image.like(np.round(labels).astype(np.int32)), names


def write_table(name: str, rows: Rows, native: Sequence[NativeMaps], outputs: Outputs) -> None:
    """Write a job's table. Each of several combined runs gets one too, which shows their reliability."""
    voxel_ml = native[0].region.grid.voxel_volume / 1000
    volumes = rows.volumes or {index: len(members) * voxel_ml for index, members in rows.members.items()}
    runs = [each for each in native if each.entities != native[0].entities]
    for entities, own in (
        (outputs.entities, [e for e in native if e.analysed]),
        *((r.entities, [r]) for r in runs),
    ):
        values = in_parallel(partial(_measure, own, rows, outputs.storage.standard_errors), rows.members)
        # The runs share one anatomy, so their volumes could only agree.
        sizes = volumes if own[0].analysed else {}
        records = [
            {
                "index": index,
                "name": rows.names[index],
                **({"volume_ml": sizes[index]} if sizes else {}),
                **found,
            }
            for index, found in zip(rows.members, values, strict=True)
        ]
        path = output_path(entities | {"seg": name}, "anat", "regions.tsv")
        outputs.staging.add(path, format_table(records, () if records else ("index", "name", "volume_ml")))


def _measure(native: Sequence[NativeMaps], rows: Rows, with_errors: bool, index: int) -> dict[str, float]:
    members, weights = rows.members[index], rows.weights
    row = {"reliable_share": float(native[0].reliable[members].mean()) if len(members) else np.nan}
    is_sliver = native[0].reliable[members].sum() < _LEAST_KEPT * native[0].valid[members].sum()
    measured = members[:0] if is_sliver else members
    for each in native:
        inside = measured[each.reliable[measured]]
        for suffix, m in each.maps.items():
            if weights is None:
                found = plain_summary(m.value[inside])
            else:
                errors = m.stderr[inside] if m.stderr is not None and with_errors else None
                found = _weighted(m.value[inside], weights[inside], errors)
            row |= {f"{suffix}_{key}": float(value) for key, value in found.items()}
    if rows.lost is not None:
        lost = rows.lost[index]
        row["damaged_share"] = len(lost) / max(len(lost) + len(members), 1)
        for each in native:
            inside = lost[each.reliable[lost]]
            row |= {
                f"{suffix}_damaged": plain_summary(m.value[inside])["median"]
                for suffix, m in each.maps.items()
            }
    return row


def plain_summary(values: Array) -> dict[str, float]:
    """Return the mean, median and SD of (voxels,) `values`, which are NaN if there are none."""
    if not len(values):
        return dict.fromkeys(("mean", "median", "sd"), np.nan)
    found = {"mean": values.mean(dtype=float), "median": np.median(values), "sd": values.std(dtype=float)}
    return {key: float(value) for key, value in found.items()}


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


def write_labels(name: str, labels: Array, names: Mapping[int, str], outputs: Outputs) -> None:
    """Write the (voxels,) `labels` of some regions, with the table of their `names`."""
    path = outputs.image("dseg", labels, seg=name)
    rows = ({"index": index, "name": each} for index, each in names.items())
    outputs.staging.add(sidecar_of(path).with_suffix(".tsv"), format_table(rows, ("index", "name")))
