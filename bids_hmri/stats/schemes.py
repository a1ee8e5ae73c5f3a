"""How a contrast is resampled: by flipping signs or by relabelling people, at random or in every way."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.stats import clustered
from bids_hmri.stats.designs.design import Design, Hypothesis
from bids_hmri.stats.sandwich import FEWEST_DOF, design_dof
from bids_hmri.threads import blocks

_FEWEST_FOR_FLIPS = 11  # below, flipped residuals are too poor a stand-in for the errors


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
        for part in blocks(self.count, size):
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
    """Flips need no equal variances, but cannot test one or two people and are inexact in tiny samples."""
    (basis, tested), tail = design.partitioned(hypothesis), tail * (hypothesis.test == "t")
    if blocks is None:
        people, dof = len(basis), design_dof(basis, tested)
        relabel = relabel or dof < FEWEST_DOF or people < _FEWEST_FOR_FLIPS
    else:
        people, dof, relabel = int(blocks.max()) + 1, clustered.design_dof(basis, tested, blocks), False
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
