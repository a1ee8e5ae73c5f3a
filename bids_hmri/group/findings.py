"""A contrast's clusters, the names of their peaks, and the people's values in them."""

import warnings
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import product
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, transform_points
from bids_hmri.core.errors import HmriError
from bids_hmri.core.findings import Journal
from bids_hmri.core.tables import Records, format_table
from bids_hmri.derivatives.spaces import find_template
from bids_hmri.derivatives.templates import default_landmarks, warp_to_default
from bids_hmri.group.criteria import Criterion
from bids_hmri.group.design.sample import Question
from bids_hmri.group.estimates import write_curves
from bids_hmri.group.sources import People, Target
from bids_hmri.group.workspace import ModelWorkspace
from bids_hmri.numerics.anatomy.structures import name_places
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.numerics.stats.chunks import Chunk, within
from bids_hmri.numerics.stats.clusters import Neighbourhood
from bids_hmri.numerics.stats.inference import Resampled
from bids_hmri.settings.schema import DEFAULT_TEMPLATE

_SIGNIFICANT = -np.log10(0.05) + 1e-9
_VALUE_COLUMNS = ("map", "regressor", "level", "value", "adjusted", "fitted", "weight")
_PEAK_COLUMNS = ("peak_stat", "peak_z", "peak_p_fwe", "peak_q_fdr", "x", "y", "z")
CLUSTER_COLUMNS = ("voxels", "volume_mm3", "p_cluster_fwe", *_PEAK_COLUMNS)
_MOST_VALUES = 30_000  # beyond, only the strongest clusters keep their people's values
_FEWEST_CLUSTERS = 20


def clusters_of(
    resampled: Resampled, maps: dict[str, Array], target: Target, criterion: Criterion
) -> tuple[Array, Array, Records]:
    """Return each voxel's cluster, from 1 for the largest; their strongest voxels; and their table's rows.

    `maps` holds (voxels,) by statistic. A criterion that scores whole images has no forming threshold, so
    its clusters are made of the voxels that pass it.
    """
    assert target.region is not None
    labels = resampled.clusters
    strengths = resampled.scores["voxel"]
    if criterion.scorer and criterion.statistic in maps:
        passed = 2 * np.sign(maps[criterion.score]) * (maps[criterion.statistic] > _SIGNIFICANT)
        labels = Neighbourhood(target.region.mask).label(passed)[0]
        strengths = np.abs(maps[criterion.score])
        maps = {name: values for name, values in maps.items() if name != "logpClusterFWE"}
    members = np.flatnonzero(labels)
    members = members[np.argsort(-strengths[members], kind="stable")]
    _, firsts, sizes = np.unique(labels[members], return_index=True, return_counts=True)
    order = np.lexsort((firsts, -sizes))
    peaks = members[firsts[order]]
    ranks = np.append(0, np.argsort(order) + 1)
    return ranks[labels], peaks, list(map(partial(_cluster, maps, target), peaks, sizes[order]))


def _cluster(maps: dict[str, Array], target: Target, peak: int, size: int) -> dict[str, float]:
    assert target.region is not None
    at = {name: float(values[peak]) for name, values in maps.items()}
    grid = target.region.grid
    place = transform_points(grid.affine, target.region.voxels[peak].astype(float)).tolist()
    return {
        "voxels": int(size),
        "volume_mm3": size * grid.voxel_volume,
        "p_cluster_fwe": 10 ** -at.get("logpClusterFWE", np.nan),
        "peak_stat": at["t" if "t" in at else "F"],
        "peak_z": at["z"],
        "peak_p_fwe": 10 ** -at.get("logpFWE", np.nan),
        "peak_q_fdr": 10 ** -at["logpFDR"],
        **dict(zip("xyz", place, strict=True)),
        **{f"share_{suffix}": at[f"share{suffix}"] for suffix in target.joined},
    }


def means_in_clusters(people: People, rows: int, labels: Array, strengths: Array) -> tuple[Array, Array]:
    """Return the numbers of the clusters with the greatest `strengths`, and the means over each.

    `labels` is (voxels,) and `strengths` is (clusters,). The means are (maps, rows, numbers); NaN in gaps.
    """
    shape = (len(people.target.maps), rows)
    most = max(_MOST_VALUES // (shape[0] * shape[1]), _FEWEST_CLUSTERS)
    numbers = np.sort(np.argsort(-strengths, kind="stable")[:most]) + 1
    chosen = np.isin(labels, numbers)
    totals = np.zeros((3, *shape, len(numbers)))
    places = np.searchsorted(numbers, labels[chosen])
    for present, sums in within(people.tested, chosen).map(partial(_cluster_sums, places)):
        totals[..., present] += sums
    (deviations, counts, levels) = totals
    sizes = np.bincount(places, minlength=len(numbers))
    offsets = np.divide(deviations, counts, out=np.full_like(counts, np.nan), where=counts > 0)
    return numbers, levels / sizes + offsets


def _cluster_sums(places: Array, chunk: Chunk) -> tuple[Array, Array]:
    """Values count from their voxel's mean, so that a gap in someone's data does not shift their mean."""
    present, columns = np.unique(places[chunk.voxels], return_inverse=True)
    members = np.eye(len(present))[columns]
    values = chunk.maps.astype(float)
    with warnings.catch_warnings(action="ignore"):
        levels = np.broadcast_to(np.nanmean(values, axis=1, keepdims=True), values.shape)
    return present, np.nan_to_num([values - levels, np.isfinite(values), levels]) @ members


class PeakNamer:
    """The atlas lies in the default template, so the peaks of any other `space` are carried there."""

    def __init__(self, space: str, output: Path, journal: Journal) -> None:
        self.space = space
        self.output = output
        self.journal = journal

    @cached_property
    def _warp(self) -> Warp | None:
        try:
            return warp_to_default(find_template(self.space, self.output))
        except HmriError as error:
            self.journal.note(f"The peaks of clusters have no names. {error}")
            return None

    def named(self, clusters: Records, tissue: str) -> Records:
        """Return the `clusters` with the structure at each one's peak."""
        if not clusters:
            return clusters
        places = np.array([[cluster[axis] for axis in "xyz"] for cluster in clusters], np.float32)
        if self.space != DEFAULT_TEMPLATE:
            if self._warp is None:
                return clusters
            places = self._warp.to_head(places)
        names = name_places(places, tissue, default_landmarks())
        return [cluster | {"region": name} for cluster, name in zip(clusters, names, strict=True)]


def write_values(
    numbers: Array, measured: Array, target: Target, question: Question, weights: Array, work: ModelWorkspace
) -> None:
    """Write the (maps, rows, numbers) values `measured` in the clusters or regions that have the `numbers`.

    With them go the (rows,) `weights`, the fit, and the values less what the covariates explain that are not
    shown.
    """
    key = "cluster" if target.region else "index"
    names = work.row_names
    display = question.display
    adjusted, fitted = np.stack([display.adjust(work.sample.design, each, weights) for each in measured], 1)
    write_curves(numbers, fitted, target, question, work)
    axes = (display.regressor, display.levels)
    regressors, levels = ([None] * len(names) if axis is None else axis.values.tolist() for axis in axes)

    def rows() -> Iterator[dict[str, object]]:
        for (k, number), (m, suffix) in product(enumerate(numbers), enumerate(target.maps)):
            values = (array[m, :, k].tolist() for array in (measured, adjusted, fitted))
            for name, *cells in zip(names, regressors, levels, *values, weights.tolist(), strict=True):
                yield {key: number} | name | dict(zip(_VALUE_COLUMNS, (suffix, *cells), strict=True))

    path = work.record.path(target.suffix, target.tissue, "values.tsv", contrast=question.hypothesis.name)
    work.staging.add(path, lambda: format_table(rows(), [key, *names[0], *_VALUE_COLUMNS]))
