"""The null distributions of the largest scores that resampling gives."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.numerics.stats.chunks import Chunk, CohortValues
from bids_hmri.numerics.stats.clusters import Neighbourhood
from bids_hmri.numerics.stats.schemes import Way

WHOLE_IMAGE_BYTES = 200_000_000  # what a worker holds of resampled images, for a `Scorer`
_TIE = 1e-5  # statistics that differ by less than this share are equal


Scorer = Callable[[Array], Array]  # from a whole image of F, with the sign of t, to each voxel's score


class Tile(NamedTuple):
    voxels: Array  # within their chunk
    f: Array  # (resamplings, voxels), with the sign of the last tested column
    dof: Array


Resampler = Callable[[Chunk], Iterator[Tile]]


class Statistic(Protocol):
    @property
    def batch_size(self) -> int:
        """The resamplings that are worth doing at once."""

    def observe(self, chunk: Chunk) -> tuple[Array, Array]:
        """Return the (voxels,) F with its sign, which is NaN without a test, and its degrees of freedom."""

    def resampler(self, way: Way, draws: Array) -> Resampler:
        """Return what resamples a chunk by one batch of the `draws` of a `way`."""


@dataclass(frozen=True)
class Search:
    """What is looked for in an image of F."""

    tested: int  # the degrees of freedom of F's numerator
    signed: bool
    tail: int  # the only sign that counts, or 0
    cluster_p: float | None  # None forms no clusters

    def oriented(self, f: Array) -> Array:
        """Set `f` of any shape to 0 on the wrong side, and drop a sign that has no meaning."""
        if self.tail:
            return np.maximum(self.tail * f, 0)
        return f if self.signed else np.abs(f)

    def thresholds(self, dof: Array) -> Array:
        """Return the F that forms clusters, for (voxels,) denominators' degrees of freedom `dof`."""
        if self.cluster_p is None:
            return np.full(len(dof), np.inf)
        distinct, places = np.unique(dof, return_inverse=True)
        return scipy.stats.f.isf(self.cluster_p * (1 + abs(self.tail)), self.tested, distinct)[places]


def family_wise_p(observed: Array, nulls: Sequence[Array]) -> Array:
    """Return the share of the maxima that reach each (voxels,) score `observed`, in the strictest of `nulls`.

    Each null distribution is (resamplings,). The observed score and all ties count.
    """
    reaching = (len(null) - np.searchsorted(np.sort(null), observed * (1 - _TIE)) for null in nulls)
    return np.max(
        [(1 + count) / (1 + len(null)) for count, null in zip(reaching, nulls, strict=True)], axis=0
    )


def null_distribution(
    cohort: CohortValues,
    statistic: Statistic,
    search: Search,
    way: Way,
    seed: int,
    neighbourhood: Neighbourhood | None,
    scorers: Mapping[str, Scorer],
) -> dict[str, Array]:
    """Return the (resamplings,) largest scores of a `voxel`, of a `cluster`, and by each of the `scorers`.

    Workers share the voxels among them; or the resamplings, because a scorer needs whole images.
    """
    task, found = partial(_extremes, statistic, way, search, neighbourhood, list(scorers.values())), []
    if not scorers:
        found = [task(cohort, draws) for draws in way.batches(seed, statistic.batch_size)]
    else:
        size = min(WHOLE_IMAGE_BYTES // (4 * cohort.size), statistic.batch_size, -(-way.count // 4))
        batches = way.batches(seed, max(size, 1))
        for several in iter(lambda: list(itertools.islice(batches, 256)), []):
            found += cohort.share_out(task, several)
    return dict(zip(("voxel", "cluster", *scorers), np.hstack(found), strict=True))


def _extremes(
    statistic: Statistic,
    way: Way,
    search: Search,
    neighbourhood: Neighbourhood | None,
    scorers: Sequence[Scorer],
    cohort: CohortValues,
    draws: Array,
) -> Array:
    """Each kind of maximum in each resampling. That of clusters is 0 where none are formed."""
    count, clusters = len(draws), np.zeros(len(draws))
    images = np.zeros((count, cohort.size if scorers else 0), np.float32)
    task = partial(_scan_chunk, statistic.resampler(way, draws), search, images if scorers else None, count)
    maxima, hits, heights = zip(*cohort.map(task), strict=True)
    if neighbourhood:
        resamplings, voxels = np.hstack(hits)
        clusters = neighbourhood.largest(resamplings, voxels, np.concatenate(heights), count)
    scored = [[score(image).max() for image in images] for score in scorers]
    return np.array([np.max(maxima, axis=0), clusters, *scored])


def _scan_chunk(
    resampler: Resampler, search: Search, images: Array | None, count: int, chunk: Chunk
) -> tuple[Array, Array, Array]:
    """Each resampling's largest F; and the (resampling, voxel) and height of all that form clusters.

    The chunk's part of the `images` is filled in.
    """
    maxima, hits, heights = np.zeros(count), [np.empty((2, 0), np.int32)], [np.empty(0, np.float32)]
    for voxels, f, dof in resampler(chunk):
        f, voxels = search.oriented(f), chunk.voxels.start + voxels
        places, values = _scan(f, search.thresholds(dof).astype(f.dtype), voxels, maxima)
        hits.append(places)
        heights.append(values)
        if images is not None:
            _scatter(f, voxels, images)
    return maxima, np.hstack(hits), np.concatenate(heights)


@kernel
def _scan(f: Array, thresholds: Array, voxels: Array, maxima: Array) -> tuple[Array, Array]:
    """A height is F over its threshold, with its sign."""
    total = 0
    for n in range(len(f)):
        for v in range(len(voxels)):
            total += abs(f[n, v]) > thresholds[v]
    hits, heights, found = np.empty((2, total), np.int32), np.empty(total, np.float32), 0
    for n in range(len(f)):
        largest = maxima[n]
        for v in range(len(voxels)):
            size = abs(f[n, v])
            if size > largest:
                largest = size
            if size > thresholds[v]:
                hits[0, found], hits[1, found], heights[found] = n, voxels[v], f[n, v] / thresholds[v]
                found += 1
        maxima[n] = largest
    return hits, heights


@kernel
def _scatter(f: Array, voxels: Array, images: Array) -> None:
    for n in range(len(f)):
        for v in range(len(voxels)):
            images[n, voxels[v]] = f[n, v]
