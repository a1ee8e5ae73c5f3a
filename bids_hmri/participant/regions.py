"""Regional tables, measured on the native maps."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_hmri.anatomy.template import TISSUES, tissue_labels
from bids_hmri.arrays import Array
from bids_hmri.discovery.supplied import read_region_names
from bids_hmri.errors import BadDataError
from bids_hmri.images.nifti import read_volume
from bids_hmri.quality.anatomy import is_normalised
from bids_hmri.results.job import Anatomy, NativeMaps, Normalisation, RegionTable
from bids_hmri.results.plan import Atlas
from bids_hmri.spatial.grid import Volume, transform_points
from bids_hmri.spatial.resampling import sample_nearest
from bids_hmri.threads import in_parallel


def tabulate_regions(
    native: Sequence[NativeMaps],
    anatomy: Anatomy | None,
    atlases: Mapping[str, Atlas],
    normalisations: Mapping[str, Normalisation],
) -> list[RegionTable]:
    """A table of the tissues, and one for each atlas whose space was reached."""
    region, analysed, tables = native[0].region, [maps for maps in native if maps.analysed], []
    if anatomy is not None:
        tables.append(
            _table("tissue", tissue_labels(anatomy.probabilities), dict(enumerate(TISSUES, 1)), analysed)
        )
    for name, atlas in atlases.items():
        points = transform_points(region.grid.affine, region.voxels)
        if atlas.space is not None:
            if atlas.space not in normalisations or not is_normalised(normalisations[atlas.space]):
                continue
            points = normalisations[atlas.space].warp.to_template(points)
        labels, names = _read_atlas(atlas)
        tables.append(_table(name, sample_nearest(labels, points), names, analysed))
    return tables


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


def _table(name: str, labels: Array, names: Mapping[int, str], native: Sequence[NativeMaps]) -> RegionTable:
    voxel_ml = native[0].region.grid.voxel_volume / 1000
    maps = {
        suffix: (values, m.valid) for m in native for (suffix, desc), values in m.images.items() if not desc
    }

    def describe(index: int) -> dict[str, float | str]:
        members = np.flatnonzero(labels == index)
        row: dict[str, float | str] = {
            "index": index,
            "name": names[index],
            "volume_ml": len(members) * voxel_ml,
        }
        for suffix, (values, valid) in maps.items():
            inside = values[members[valid[members]]]
            empty = not len(inside)
            row[f"{suffix}_mean"] = np.nan if empty else float(inside.mean(dtype=float))
            row[f"{suffix}_median"] = np.nan if empty else float(np.median(inside))
            row[f"{suffix}_sd"] = np.nan if empty else float(inside.std(dtype=float))
        return row

    return RegionTable(name, in_parallel(describe, sorted(names)))
