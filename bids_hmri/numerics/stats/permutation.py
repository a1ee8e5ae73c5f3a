"""How a contrast is resampled, and the null distributions of the largest scores that this gives."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import slices
from bids_hmri.numerics.stats.chunks import Chunk, CohortValues
from bids_hmri.numerics.stats.clusters import Neighbourhood
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.sandwich import FEWEST_DOF, design_dof, design_dof_over_blocks

_FEWEST_FOR_FLIPS = 11  # below, flipped residuals are too poor a stand-in for the errors
WHOLE_IMAGE_BYTES = 200_000_000  # what a worker holds of resampled images, for a `Scorer`
_TIE = 1e-5  # statistics that differ by less than this share are equal


@dataclass(frozen=True)
class Scheme:
    """It depends on the design alone, so all maps and tissues share their resamplings."""

    people: int  # or blocks, if there are any
    dof: float  # of the sandwich variance
    labels: Array | None  # (people, tested): the regressors that are dealt out anew; None flips signs
    count: int  # of the resamplings, without the observed one
    exhaustive: bool
    least_p: float
    blocks: Array | None = None  # each row's number, which the rows that are flipped together share
    tail: int = 0  # the sign that a t test looks for; 0 for both

    @property
    def rests_on_few(self) -> bool:
        """Whether the people who carry the contrast are too few to show their variance in one voxel."""
        return self.dof < FEWEST_DOF

    def batches(self, seed: int, size: int) -> Iterator[Array]:
        """Signs, or the people whose labels each one gets, as (resamplings, people)."""
        rng, every = np.random.default_rng(seed), self._every() if self.exhaustive else None
        for part in slices(self.count, size):
            shape = (part.stop - part.start, self.people)
            if every is not None:
                yield np.array(list(itertools.islice(every, shape[0])))
            elif self.labels is None:
                yield np.where(rng.random(shape) < 0.5, -1, 1).astype(np.int8)
            else:
                yield rng.permuted(np.broadcast_to(np.arange(self.people), shape), axis=1)

    def _every(self) -> Iterator[Array]:
        if self.labels is None:  # without a tail, the first half suffices: the second is its mirror image
            signs = itertools.product((1, -1), repeat=self.people)
            return (np.array(row, np.int8) for row in itertools.islice(signs, 1, None))
        kinds = _kinds(self.labels)
        examples = np.unique(kinds, return_index=True)[1]
        dealt = _arrangements(list(np.bincount(kinds)))
        return (examples[deal] for deal in dealt if not np.array_equal(deal, kinds))


def choose_scheme(
    design: Design,
    hypothesis: Hypothesis,
    wanted: int,
    relabel: bool = False,
    blocks: Array | None = None,
    tail: int = 0,
) -> Scheme:
    """Choose how a contrast is resampled, at most `wanted` times. `blocks` is each row's number, as (rows,).

    Flips need no equal variances, but cannot test one or two people and are inexact in tiny samples.
    """
    (basis, tested), tail = design.partitioned(hypothesis), tail * (hypothesis.test == "t")
    if blocks is None:
        people, dof = len(basis), design_dof(basis, tested)
        relabel = relabel or dof < FEWEST_DOF or people < _FEWEST_FOR_FLIPS
    else:
        people, dof, relabel = int(blocks.max()) + 1, design_dof_over_blocks(basis, tested, blocks), False
    labels, ways, ties = None, 2 ** (people - (not tail)), 1
    if relabel and not design.tests_mean(hypothesis):
        directions = np.linalg.svd(hypothesis.weights, full_matrices=False)[2][:tested]
        labels = design.matrix @ directions.T
        if tail:  # the statistic takes its sign from the labels
            labels = labels * np.sign(labels[:, 0] @ basis[:, -1])
        sizes = np.bincount(_kinds(labels)).tolist()
        ways = math.factorial(people) // math.prod(map(math.factorial, sizes))
        if len(sizes) == tested + 1 and not tail:  # groups of one size can trade places
            ties = math.prod(map(math.factorial, Counter(sizes).values()))
    exhaustive = ways <= wanted + 1 and wanted > 0
    count = ways - 1 if exhaustive else wanted
    return Scheme(people, dof, labels, count, exhaustive, max(ties / ways, 1 / (count + 1)), blocks, tail)


def _kinds(labels: Array) -> Array:
    """A number for each person, which those with the same labels share."""
    rounded = np.round(labels / np.abs(labels).max(0), 9) + 0.0
    return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()


def _arrangements(sizes: list[int]) -> Iterator[Array]:
    """Every distinct sequence that holds the number k `sizes[k]` times."""
    total, last = sum(sizes), len(sizes) - 1
    if not last:
        yield np.zeros(total, int)
        return
    for others in _arrangements(sizes[:-1]):
        for places in itertools.combinations(range(total), len(others)):
            sequence = np.full(total, last)
            sequence[list(places)] = others
            yield sequence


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

    def resampler(self, draws: Array) -> Resampler:
        """For the (resamplings, people) `draws` of a scheme."""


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


def family_wise_p(observed: Array, null: Array) -> Array:
    """Return the share of the (resamplings,) maxima `null` that reach each (voxels,) score `observed`.

    The observed one and all ties count.
    """
    return (1 + len(null) - np.searchsorted(np.sort(null), observed * (1 - _TIE))) / (1 + len(null))


def null_distribution(
    cohort: CohortValues,
    statistic: Statistic,
    search: Search,
    scheme: Scheme,
    seed: int,
    neighbourhood: Neighbourhood | None,
    scorers: Mapping[str, Scorer],
) -> dict[str, Array]:
    """Return the (resamplings,) largest scores of a `voxel`, of a `cluster`, and by each of the `scorers`.

    Workers share the voxels among them; or the resamplings, because a scorer needs whole images.
    """
    task, found = partial(_extremes, statistic, search, neighbourhood, list(scorers.values())), []
    if not scorers:
        found = [task(cohort, draws) for draws in scheme.batches(seed, statistic.batch_size)]
    else:
        size = min(WHOLE_IMAGE_BYTES // (4 * cohort.size), statistic.batch_size, -(-scheme.count // 4))
        batches = scheme.batches(seed, max(size, 1))
        for several in iter(lambda: list(itertools.islice(batches, 256)), []):
            found += cohort.share_out(task, several)
    return dict(zip(("voxel", "cluster", *scorers), np.hstack(found), strict=True))


def _extremes(
    statistic: Statistic,
    search: Search,
    neighbourhood: Neighbourhood | None,
    scorers: Sequence[Scorer],
    cohort: CohortValues,
    draws: Array,
) -> Array:
    """Each kind of maximum in each resampling. That of clusters is 0 where none are formed."""
    count, clusters = len(draws), np.zeros(len(draws))
    images = np.zeros((count, cohort.size if scorers else 0), np.float32)
    task = partial(_scan_chunk, statistic.resampler(draws), search, images if scorers else None, count)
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
