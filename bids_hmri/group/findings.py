"""A contrast's clusters, the names of their peaks, and the people's values in them."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, transform_points
from bids_hmri.core.errors import HmriError
from bids_hmri.core.findings import Journal
from bids_hmri.core.tables import format_table
from bids_hmri.derivatives.spaces import find_template
from bids_hmri.derivatives.templates import default_landmarks, warp_to_default
from bids_hmri.group.criteria import Criterion
from bids_hmri.group.questions import Question
from bids_hmri.group.sources import People, Target
from bids_hmri.group.workspace import ModelWorkspace
from bids_hmri.numerics.anatomy.landmarks import name_places
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.stats.chunks import Chunk, within
from bids_hmri.numerics.stats.clusters import Neighbourhood
from bids_hmri.numerics.stats.designs.design import Design
from bids_hmri.numerics.stats.designs.display import Display
from bids_hmri.numerics.stats.inference import Resampled
from bids_hmri.numerics.stats.weighting import Weighting
from bids_hmri.settings.schema import DEFAULT_TEMPLATE

_SIGNIFICANT = -np.log10(0.05) + 1e-9
_VALUE_COLUMNS = ("map", "regressor", "level", "value", "adjusted", "fitted", "weight")
_MOST_VALUES, _FEWEST_CLUSTERS = 30_000, 20  # beyond, only the strongest clusters keep their people's values


@dataclass(frozen=True)
class Cluster:
    voxels: int
    volume_mm3: float
    p_cluster_fwe: float
    peak_stat: float
    peak_z: float
    peak_p_fwe: float
    peak_q_fdr: float
    x: float
    y: float
    z: float
    region: str = ""  # the structure at the peak, if it is known
    shares: Mapping[str, float] = field(default_factory=dict)  # of the maps in a joint test, at the peak


@dataclass(frozen=True)
class Values:
    """The people's values in some clusters or regions. Arrays are (maps, rows, those), and NaN in gaps."""

    numbers: Array  # of the clusters, from 1; or the regions' indices
    measured: Array
    adjusted: Array  # less what the covariates explain that are not shown
    fitted: Array


def clusters_of(
    resampled: Resampled, maps: dict[str, Array], target: Target, criterion: Criterion
) -> tuple[Array, Array, tuple[Cluster, ...]]:
    """Return each voxel's cluster, from 1 for the largest; their strongest voxels; and their descriptions.

    `maps` holds (voxels,) by statistic. A criterion that scores whole images has no forming threshold, so
    its clusters are made of the voxels that pass it.
    """
    assert target.region is not None
    labels, strengths = resampled.clusters, resampled.scores["voxel"]
    if criterion.scorer and criterion.statistic in maps:
        passed = 2 * np.sign(maps[criterion.score]) * (maps[criterion.statistic] > _SIGNIFICANT)
        labels, strengths = Neighbourhood(target.region.mask).label(passed)[0], np.abs(maps[criterion.score])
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
    """Return each row's mean over each cluster of the (voxels,) `labels`, for the greatest `strengths`."""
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
    """Return each row's value in each region, with the model's fit."""
    values = np.concatenate(list(people.tested.map(lambda chunk: chunk.maps)), axis=-1)
    return _with_fit(np.array(list(people.target.names)), values, weighting, design, display)


def _with_fit(
    numbers: Array, values: Array, weighting: Weighting, design: Design, display: Display
) -> Values:
    adjusted, fitted = np.stack([display.adjust(design, each, 1 / weighting.variances) for each in values], 1)
    return Values(numbers, values, adjusted, fitted)


class PeakNamer:
    """The atlas lies in the default template, so the peaks of any other `space` are carried there."""

    def __init__(self, space: str, output: Path, journal: Journal) -> None:
        self.space, self.output, self.journal = space, output, journal

    @cached_property
    def _warp(self) -> Warp | None:
        try:
            return warp_to_default(find_template(self.space, self.output))
        except HmriError as error:
            self.journal.note(f"The peaks of clusters have no names. {error}")
            return None

    def named(self, clusters: tuple[Cluster, ...], tissue: str) -> tuple[Cluster, ...]:
        """Return the `clusters` with the structure at each one's peak."""
        if not clusters:
            return clusters
        places = np.array([(cluster.x, cluster.y, cluster.z) for cluster in clusters], np.float32)
        if self.space != DEFAULT_TEMPLATE:
            if self._warp is None:
                return clusters
            places = self._warp.to_head(places)
        names = name_places(places, tissue, default_landmarks())
        return tuple(replace(cluster, region=name) for cluster, name in zip(clusters, names, strict=True))


def write_values(
    values: Values, target: Target, question: Question, weighting: Weighting, work: ModelWorkspace
) -> None:
    """Write the people's values in each cluster or region."""
    key, names, axes = (
        "cluster" if target.region else "index",
        work.row_names,
        (question.display.regressor, question.display.levels),
    )
    regressors, levels = ([None] * len(names) if axis is None else axis.values.tolist() for axis in axes)
    weights = (1 / weighting.variances).tolist()

    def rows() -> Iterator[dict[str, object]]:
        for (k, number), (m, suffix) in product(enumerate(values.numbers), enumerate(target.maps)):
            numbers = (array[m, :, k].tolist() for array in (values.measured, values.adjusted, values.fitted))
            for name, *cells in zip(names, regressors, levels, *numbers, weights, strict=True):
                yield {key: number} | name | dict(zip(_VALUE_COLUMNS, (suffix, *cells), strict=True))

    path = work.record.path(target.suffix, target.tissue, "values.tsv", contrast=question.hypothesis.name)
    work.staging.add(path, lambda: format_table(rows(), [key, *names[0], *_VALUE_COLUMNS]))
