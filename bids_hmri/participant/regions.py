"""Regional tables, measured on the native maps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Volume, bounding_box, transform_points
from bids_hmri.core.catalogue import TISSUES
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import in_parallel
from bids_hmri.derivatives.templates import default_landmarks
from bids_hmri.discovery.supplied import read_region_names
from bids_hmri.numerics.anatomy.normalisation import pure_interior, without_blow_ups
from bids_hmri.numerics.anatomy.template import (
    CEREBELLAR_WHITE,
    CEREBRAL_WHITE,
    LESIONS,
    MIXED,
    VENTRICLE,
    tissue_labels,
)
from bids_hmri.numerics.spatial.resampling import sample_nearest
from bids_hmri.participant.weights import TissueWeights
from bids_hmri.quality.anatomy import is_normalised
from bids_hmri.results.job import Anatomy, NativeMaps, Normalisation, RegionTable, Structures
from bids_hmri.results.plan import STRUCTURES, Atlas


def tabulate_regions(
    native: Sequence[NativeMaps],
    anatomy: Anatomy | None,
    atlases: Mapping[str, Atlas],
    normalisations: Mapping[str, Normalisation],
) -> list[RegionTable]:
    """A table of the tissues, and one for each atlas whose space was reached."""
    region, analysed, tables = native[0].region, [maps for maps in native if maps.analysed], []
    if anatomy is not None:
        healthy = anatomy.lesions[region.mask] < 0.5
        values = [replace(maps, valid=maps.valid & healthy) for maps in analysed]
        tables.append(
            _table("tissue", tissue_labels(anatomy.probabilities), dict(enumerate(TISSUES, 1)), values)
        )
    return tables + tabulate_atlases(native, atlases, normalisations)


def tabulate_atlases(
    native: Sequence[NativeMaps], atlases: Mapping[str, Atlas], normalisations: Mapping[str, Normalisation]
) -> list[RegionTable]:
    region, analysed, tables = native[0].region, [maps for maps in native if maps.analysed], []
    for name, atlas in atlases.items():
        points = transform_points(region.grid.affine, region.voxels)
        if atlas.space is not None:
            if atlas.space not in normalisations or not is_normalised(normalisations[atlas.space]):
                continue
            points = normalisations[atlas.space].warp.to_template(points)
        labels, names = _read_atlas(atlas)
        tables.append(_table(name, sample_nearest(labels, points), names, analysed))
    return tables


def tabulate_structures(
    native: Sequence[NativeMaps], structures: Structures, weights: TissueWeights
) -> RegionTable:
    """Each structure's values come from its purest voxels, and its volume from all of them."""
    labels, atlas, region = structures.labels, default_landmarks().atlas, native[0].region
    grey, white = (tissue[region.mask] for tissue in weights.pure.data)
    each = np.where(atlas.is_one_of(labels, CEREBRAL_WHITE, CEREBELLAR_WHITE), white, grey)
    for kinds in (MIXED, (VENTRICLE,), (LESIONS,)):
        if (inside := atlas.is_one_of(labels, *kinds)).any():
            mask = region.volume(inside)
            box = bounding_box(mask.data, 3)
            part = mask.crop(box)
            each[inside] = pure_interior(part.like(part.data.astype(np.float32)))[part.data]
    return _table(STRUCTURES, labels, structures.names, [maps for maps in native if maps.analysed], each)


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


def _table(
    name: str,
    labels: Array,
    names: Mapping[int, str],
    native: Sequence[NativeMaps],
    weights: Array | None = None,
) -> RegionTable:
    voxel_ml = native[0].region.grid.voxel_volume / 1000
    maps = {suffix: m for m in native for suffix, desc in m.images if not desc}

    labelled = np.flatnonzero(labels)
    labelled = labelled[np.argsort(labels[labelled], kind="stable")]
    ordered = labels[labelled].astype(np.int64)

    def describe(index: int) -> dict[str, float | str]:
        members = labelled[slice(*np.searchsorted(ordered, [index, index + 1]))]
        row: dict[str, float | str] = {
            "index": index,
            "name": names[index],
            "volume_ml": len(members) * voxel_ml,
        }
        for suffix, m in maps.items():
            inside = members[m.valid[members]]
            values, errors = m.images[suffix, ""][inside], m.images.get((suffix, "stderr"))
            if weights is None:
                found = _plain(values)
            else:
                found = _weighted(values, weights[inside], None if errors is None else errors[inside])
            row |= {f"{suffix}_{key}": float(value) for key, value in found.items()}
        return row

    return RegionTable(name, in_parallel(describe, sorted(names)))


def _plain(values: Array) -> dict[str, float]:
    if not len(values):
        return dict.fromkeys(("mean", "median", "sd"), np.nan)
    return {"mean": values.mean(dtype=float), "median": np.median(values), "sd": values.std(dtype=float)}


def _weighted(values: Array, weights: Array, errors: Array | None) -> dict[str, float]:
    """With the error that the voxels' independent `errors` give to the mean."""
    found = dict.fromkeys(("mean", "median", "sd", "stderr")[: 3 + (errors is not None)], np.nan)
    if not len(values) or not (weights := without_blow_ups(weights, [values]).astype(float)).sum():
        return found
    weights /= weights.sum()
    found["mean"] = float(weights @ values)
    found["median"] = _weighted_median(values, weights)
    found["sd"] = float(np.sqrt(weights @ (values - found["mean"]) ** 2))
    if errors is not None:
        found["stderr"] = np.sqrt(weights**2 @ errors.astype(float) ** 2)
    return found


def _weighted_median(values: Array, weights: Array) -> float:
    """The least value at which the weights reach half of their sum. numpy's sorts several times slower."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(reached, reached[-1] / 2)]])
