"""Each lesion of a head, with its place, its size and its values."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.catalogue import LESIONS
from bids_hmri.core.findings import Messages, check
from bids_hmri.core.names import output_path
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.tables import format_table
from bids_hmri.derivatives.maps import NativeMaps
from bids_hmri.derivatives.metrics import NONE
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.participant.regions.structures import Structures
from bids_hmri.participant.regions.tables import plain_summary, write_labels
from bids_hmri.participant.segment.anatomy import Anatomy, Segmentation
from bids_hmri.participant.workspace import Reference, Workspace

MOST_LESIONS_ML = 10
_RIM = 2.0  # mm inside a lesion's border, and at least one voxel
_AROUND = (2.0, 5.0)  # mm outside it; nearer voxels share the lesion's values
_COLUMNS = ("index", "name", "volume_ml", "x", "y", "z")
_DESCRIPTION = "Each lesion, the largest first. This is no clinical lesion segmentation"


def tabulate_lesions(
    found: Segmentation,
    structures: Structures | None,
    native: Sequence[NativeMaps],
    reference: Reference,
    work: Workspace,
) -> None:
    """Write the image and the table of the lesions, unless the user's atlas bears their name."""
    anatomy, supplied = found.anatomy, work.job.supplied
    if (
        not (anatomy and found.normalisation)
        or supplied.origin_of_lesions(work.settings.anatomy.find_lesions) == NONE
    ):
        return
    region, outputs = reference.region, work.outputs(reference)
    with work.journal.stage("regions"):
        labels = _by_size(anatomy.damaged & region.mask)
        places = region.volume(np.arange(len(region.indices), dtype=np.int32), -1)
        analysed = [maps for maps in native if maps.analysed]
        describe = partial(_row, labels, places, anatomy, found.normalisation.warp, structures, analysed)
        rows = in_parallel(describe, enumerate(ndimage.find_objects(labels), 1))
    work.record(lesion_count=len(rows))
    if rows and not supplied.lesions:
        work.journal.warn(many_lesions(anatomy.lesion_volume, len(rows), rows[0]))
    if LESIONS not in supplied.atlases:
        names = {index: str(row["name"]) for index, row in enumerate(rows, 1)}
        write_labels(LESIONS, labels[region.mask], names, outputs.stating(Description=_DESCRIPTION))
        path = output_path(outputs.entities | {"seg": LESIONS}, "anat", "regions.tsv")
        work.staging.add(path, format_table(rows, () if rows else _COLUMNS))


def _by_size(damaged: Array) -> Array:
    parts, count = ndimage.label(damaged, np.ones((3, 3, 3)))
    numbers = np.zeros(count + 1, np.int16 if count < 2**15 else np.int32)
    numbers[1 + np.argsort(-np.bincount(parts[damaged])[1:], kind="stable")] = 1 + np.arange(count)
    return numbers[parts]


def _row(
    labels: Array,
    places: Volume,
    anatomy: Anatomy,
    warp: Warp,
    structures: Structures | None,
    native: Sequence[NativeMaps],
    lesion: tuple[int, tuple[slice, ...]],
) -> dict[str, object]:
    """`places` holds each voxel's place in the vectors of the maps."""
    (index, tight), grid = lesion, places.grid
    margins = np.ceil(_AROUND[1] / grid.spacing).astype(int) + 1
    sides = zip(tight, margins.tolist(), grid.shape, strict=True)
    box = tuple(
        slice(max(side.start - margin, 0), min(side.stop + margin, size)) for side, margin, size in sides
    )
    inside, voxels = labels[box] == index, places.data[box]
    centre = warp.to_template(Region(grid.crop(box), inside).points()).mean(0)
    name = structures and structures.names.get(int(np.bincount(structures.homes[voxels[inside]]).argmax()))
    values = (
        index,
        name or f"Lesion {index}",
        inside.sum() * grid.voxel_volume / 1000,
        *centre.round().tolist(),
    )
    row: dict[str, object] = dict(zip(_COLUMNS, values, strict=True))
    zones = dict(_zones(inside, anatomy.tissues.crop(box), anatomy.lesions[box]))
    for maps in native:
        whole = voxels[inside][maps.reliable[voxels[inside]]]
        for suffix, m in maps.maps.items():
            row |= {f"{suffix}_{key}": value for key, value in plain_summary(m.value[whole]).items()}
            for zone, mask in zones.items():
                members = voxels[mask & (voxels >= 0)]
                row[f"{suffix}_{zone}"] = plain_summary(m.value[members[maps.reliable[members]]])["median"]
    return row


def _zones(inside: Array, tissues: Volume, lesions: Array) -> Iterator[tuple[str, Array]]:
    """A thin lesion's core is its deepest voxels. Around a lesion of WM, only WM counts."""
    spacing, (grey, white, _) = tissues.grid.spacing, tissues.data
    depth, distance = (ndimage.distance_transform_edt(mask, spacing) for mask in (inside, ~inside))
    core = (depth > max(_RIM, spacing.min()) + 1e-3) | (depth == depth.max())
    yield "core", core
    yield "rim", inside & ~core
    healthy = (white if white[inside].mean() > 0.5 else grey + white) > 0.5
    yield (
        "around",
        healthy & (lesions == 0) & (distance > _AROUND[0]) & (distance <= max(_AROUND[1], spacing.min())),
    )


@check(
    "many-lesions",
    limit=f"The program's own search finds over {MOST_LESIONS_ML} ml of damaged tissue, in one lesion or in "
    "many.",
    reason="The search is no clinical segmentation. What it misses counts as healthy tissue, and the warp "
    "is only a guess where the brain is damaged.",
    remedy="Look at the outline of the lesions. If it is wrong, supply a mask with --derivatives.",
    effect="The damage is left out of the healthy tissues, the calibration and the warp.",
)
def many_lesions(millilitres: float, count: int, largest: dict[str, object]) -> Messages:
    if millilitres > MOST_LESIONS_ML:
        yield (
            f"{millilitres:.0f} ml of the brain look damaged, in {count} lesion(s). The largest has "
            f"{largest['volume_ml']:.1f} ml ({largest['name']})."
        )
