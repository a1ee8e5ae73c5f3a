"""A contrast's clusters, and the people's values in them."""

import warnings
from functools import partial

import numpy as np

from bids_hmri.core.arrays import Array, transform_points
from bids_hmri.group.sources import People
from bids_hmri.numerics.stats.chunks import Chunk, within
from bids_hmri.numerics.stats.clusters import Neighbourhood
from bids_hmri.numerics.stats.designs.design import Design
from bids_hmri.numerics.stats.designs.display import Display
from bids_hmri.numerics.stats.inference import Resampled
from bids_hmri.numerics.stats.weighting import Weighting
from bids_hmri.results.group import Cluster, Target, Values

_SIGNIFICANT = -np.log10(0.05) + 1e-9
_MOST_VALUES, _FEWEST_CLUSTERS = 30_000, 20  # beyond, only the strongest clusters keep their people's values


def clusters_of(
    resampled: Resampled, maps: dict[str, Array], target: Target, criterion: str
) -> tuple[Array, Array, tuple[Cluster, ...]]:
    """Each voxel's cluster, from 1 for the largest; the clusters' strongest voxels; and their descriptions.

    TFCE has no forming threshold, so its clusters are made of the voxels that pass it.
    """
    assert target.region is not None
    labels, strengths = resampled.clusters, resampled.f
    if criterion == "tfce" and "logpTFCE" in maps:
        passed = 2 * np.sign(maps["TFCE"]) * (maps["logpTFCE"] > _SIGNIFICANT)
        labels, strengths = Neighbourhood(target.region.mask).label(passed)[0], np.abs(maps["TFCE"])
        maps = {name: values for name, values in maps.items() if name != "logpClusterFWE"}
    members = np.flatnonzero(labels)
    members = members[np.argsort(-strengths[members], kind="stable")]
    _, firsts, sizes = np.unique(labels[members], return_index=True, return_counts=True)
    order = np.lexsort((firsts, -sizes))
    peaks, ranks = members[firsts[order]], np.append(0, np.argsort(order) + 1)
    return ranks[labels], peaks, tuple(map(partial(_cluster, maps, target), peaks, sizes[order]))


def _cluster(maps: dict[str, Array], target: Target, peak: int, size: int) -> Cluster:
    assert target.region is not None
    at, grid = {name: float(values[peak]) for name, values in maps.items()}, target.region.grid
    x, y, z = transform_points(grid.affine, target.region.voxels[peak].astype(float)).tolist()
    return Cluster(
        voxels=int(size),
        volume_mm3=size * grid.voxel_volume,
        p_cluster_fwe=10 ** -at.get("logpClusterFWE", np.nan),
        peak_stat=at["t" if "t" in at else "F"],
        peak_z=at["z"],
        peak_p_fwe=10 ** -at.get("logpFWE", np.nan),
        peak_q_fdr=10 ** -at["logpFDR"],
        x=x,
        y=y,
        z=z,
        shares={suffix: at[f"share{suffix}"] for suffix in target.maps if len(target.maps) > 1},
    )


def values_in_clusters(
    people: People, labels: Array, strengths: Array, weighting: Weighting, design: Design, display: Display
) -> Values:
    """Each row's mean over each cluster. `strengths` tell which of the clusters matter most."""
    shape = (len(people.target.maps), len(design.matrix))
    most = max(_MOST_VALUES // (shape[0] * shape[1]), _FEWEST_CLUSTERS)
    numbers = np.sort(np.argsort(-strengths, kind="stable")[:most]) + 1
    chosen, totals = np.isin(labels, numbers), np.zeros((3, *shape, len(numbers)))
    places = np.searchsorted(numbers, labels[chosen])
    for present, sums in within(people.tested, chosen).map(partial(_cluster_sums, places)):
        totals[..., present] += sums
    (deviations, counts, levels), sizes = totals, np.bincount(places, minlength=len(numbers))
    means = levels / sizes + np.divide(deviations, counts, out=np.full_like(counts, np.nan), where=counts > 0)
    return _with_fit(numbers, means, weighting, design, display)


def _cluster_sums(places: Array, chunk: Chunk) -> tuple[Array, Array]:
    """Values count from their voxel's mean, so that a gap in someone's data does not shift their mean."""
    present, columns = np.unique(places[chunk.voxels], return_inverse=True)
    members, values = np.eye(len(present))[columns], chunk.maps.astype(float)
    with warnings.catch_warnings(action="ignore"):
        levels = np.broadcast_to(np.nanmean(values, axis=1, keepdims=True), values.shape)
    return present, np.nan_to_num([values - levels, np.isfinite(values), levels]) @ members


def values_in_regions(people: People, weighting: Weighting, design: Design, display: Display) -> Values:
    values = np.concatenate(list(people.tested.map(lambda chunk: chunk.maps)), axis=-1)
    return _with_fit(np.array(list(people.target.names)), values, weighting, design, display)


def _with_fit(
    numbers: Array, values: Array, weighting: Weighting, design: Design, display: Display
) -> Values:
    adjusted, fitted = np.stack([display.adjust(design, each, 1 / weighting.variances) for each in values], 1)
    return Values(numbers, values, adjusted, fitted)
