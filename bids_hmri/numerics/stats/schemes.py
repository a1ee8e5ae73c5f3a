"""How a contrast is resampled.

Flipping signs needs values that scatter symmetrically, and relabelling people needs equal variances. So a
contrast is resampled in both ways wherever it can be, and the larger p-value counts. That one is valid if
either assumption holds.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import slices
from bids_hmri.numerics.stats.designs.design import Design, Hypothesis
from bids_hmri.numerics.stats.sandwich import FEWEST_DOF, design_dof, design_dof_over_blocks


@dataclass(frozen=True)
class Way:
    """One way to rearrange the data, which destroys the tested effect."""

    name: ClassVar[str]
    wanted: int
    tail: int

    @property
    def distinct(self) -> int:
        """The number of all rearrangements, with the observed one."""
        raise NotImplementedError

    @property
    def ties(self) -> int:
        """How many of them give the observed statistic, whatever the data."""
        return 1

    @property
    def exhaustive(self) -> bool:
        return self.distinct <= self.wanted + 1 and self.wanted > 0

    @property
    def count(self) -> int:
        """The resamplings that are made, without the observed one."""
        return self.distinct - 1 if self.exhaustive else self.wanted

    @property
    def least_p(self) -> float:
        return max(self.ties / self.distinct, 1 / (self.count + 1))

    def batches(self, seed: int, size: int) -> Iterator[Array]:
        """Yield the draws, each with a row for each resampling."""
        rng, every = np.random.default_rng(seed), self._every()
        for part in slices(self.count, size):
            count = part.stop - part.start
            yield (
                np.array(list(itertools.islice(every, count))) if self.exhaustive else self._some(count, rng)
            )

    def _some(self, count: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def _every(self) -> Iterator[Array]:
        raise NotImplementedError


@dataclass(frozen=True)
class Flips(Way):
    """A draw is a sign for each person, or for each block."""

    name = "sign flips"
    units: int

    @property
    def distinct(self) -> int:
        """Without a tail, the first half suffices: the second is its mirror image."""
        return 2 ** (self.units - (not self.tail))

    def _some(self, count: int, rng: np.random.Generator) -> Array:
        return np.where(rng.random((count, self.units)) < 0.5, -1, 1).astype(np.int8)

    def _every(self) -> Iterator[Array]:
        signs = itertools.product((1, -1), repeat=self.units)
        return (np.array(row, np.int8) for row in itertools.islice(signs, 1, None))


@dataclass(frozen=True)
class Relabelling(Way):
    """A draw says whose labels each person gets."""

    name = "relabelling"
    labels: Array  # (people, tested): the regressors that are dealt out anew

    @cached_property
    def _kinds(self) -> Array:
        """A number for each person, which those with the same labels share."""
        rounded = np.round(self.labels / np.abs(self.labels).max(0), 9) + 0.0
        return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def _sizes(self) -> list[int]:
        return np.bincount(self._kinds).tolist()

    @cached_property
    def distinct(self) -> int:
        return math.factorial(len(self.labels)) // math.prod(map(math.factorial, self._sizes))

    @property
    def ties(self) -> int:
        """Groups of one size can trade places."""
        are_groups = len(self._sizes) == self.labels.shape[1] + 1 and not self.tail
        return math.prod(map(math.factorial, Counter(self._sizes).values())) if are_groups else 1

    def _some(self, count: int, rng: np.random.Generator) -> Array:
        people = len(self.labels)
        return rng.permuted(np.broadcast_to(np.arange(people), (count, people)), axis=1)

    def _every(self) -> Iterator[Array]:
        examples = np.unique(self._kinds, return_index=True)[1]
        return (examples[deal] for deal in _arrangements(self._sizes) if (deal != self._kinds).any())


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


@dataclass(frozen=True)
class Scheme:
    """It depends on the design alone, so all maps and tissues share their resamplings."""

    dof: float  # of the sandwich variance
    ways: tuple[Way, ...]
    blocks: Array | None = None  # each row's number, which the rows that are not independent share
    tail: int = 0  # the sign that a t test looks for; 0 for both

    @property
    def rests_on_few(self) -> bool:
        """Whether the people who carry the contrast are too few to show their variance in one voxel."""
        return self.dof < FEWEST_DOF

    @property
    def coarsest(self) -> Way:
        """The way that sets the least possible p-value."""
        return max(self.ways, key=lambda way: way.least_p)


def choose_scheme(
    design: Design, hypothesis: Hypothesis, wanted: int, blocks: Array | None = None, tail: int = 0
) -> Scheme:
    """Choose the ways to resample a contrast, each at most `wanted` times. `blocks` numbers the (rows,).

    Flips cannot test one or two people, and relabelling cannot test a mean. Blocks need only flips, because
    their statistic takes its variance from the blocks themselves.
    """
    (basis, tested), tail = design.partitioned(hypothesis), tail * (hypothesis.test == "t")
    if blocks is not None:
        flips = Flips(wanted, tail, int(blocks.max()) + 1)
        return Scheme(design_dof_over_blocks(basis, tested, blocks), (flips,), blocks, tail)
    dof, flips = design_dof(basis, tested), Flips(wanted, tail, len(basis))
    if design.tests_mean(hypothesis):
        return Scheme(dof, (flips,), None, tail)
    labels = design.matrix @ np.linalg.svd(hypothesis.weights, full_matrices=False)[2][:tested].T
    if tail:  # the statistic takes its sign from the labels
        labels = labels * np.sign(labels[:, 0] @ basis[:, -1])
    relabelling = Relabelling(wanted, tail, labels)
    return Scheme(dof, (relabelling,) if dof < FEWEST_DOF else (flips, relabelling), None, tail)
