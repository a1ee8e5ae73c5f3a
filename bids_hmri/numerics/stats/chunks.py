"""Cohort data come in chunks of voxels, so that memory does not grow with the cohort."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.parallel import slices

Result = TypeVar("Result")
Change = Callable[["Chunk"], "Chunk"]
Task = Callable[["CohortValues", Any], Result]  # of a cohort and an item
_SAMPLE = 150_000  # values, which suffice for what all voxels share


@dataclass(frozen=True)
class Chunk:
    voxels: slice
    values: Array  # (people, voxels); NaN where a person has no data
    local: Array | None = None  # smoothed squared standard errors, for voxel-wise weights

    @property
    def maps(self) -> Array:
        """The values as (maps, people, voxels). Only those of a joint test have the first axis already."""
        return self.values.reshape(-1, *self.values.shape[-2:])


class CohortValues(Protocol):
    @property
    def size(self) -> int:
        """The number of voxels."""

    def map(self, function: Callable[[Chunk], Result]) -> Iterator[Result]:
        """Apply `function` to each chunk, and yield the results in the order of the chunks."""

    def share_out(self, function: Task[Result], items: Sequence) -> Iterator[Result]:
        """Give each item to one worker, which reads all chunks itself, for work that needs whole images."""


@dataclass(frozen=True)
class Held:
    """A cohort of so few values that they make one chunk."""

    values: Array

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def map(self, function: Callable[[Chunk], Result]) -> Iterator[Result]:
        yield function(Chunk(slice(0, self.size), self.values))

    def share_out(self, function: Task[Result], items: Sequence) -> Iterator[Result]:
        return (function(self, item) for item in items)


@dataclass(frozen=True)
class Derived:
    """A cohort whose chunks are changed as they are read. A chunk that loses all its voxels is skipped."""

    cohort: CohortValues
    change: Change
    size: int

    def map(self, function: Callable[[Chunk], Result]) -> Iterator[Result]:
        results = self.cohort.map(partial(_changed, self.change, function))
        return (result for found in results for result in found)

    def share_out(self, function: Task[Result], items: Sequence) -> Iterator[Result]:
        return self.cohort.share_out(partial(_derived_anew, self.change, self.size, function), items)


def _changed(change: Change, function: Callable[[Chunk], Result], chunk: Chunk) -> list[Result]:
    chunk = change(chunk)
    return [function(chunk)] if chunk.values.size else []


def _derived_anew(
    change: Change, size: int, function: Task[Result], cohort: CohortValues, item: Any
) -> Result:
    return function(Derived(cohort, change, size), item)


def within(cohort: CohortValues, chosen: Array) -> CohortValues:
    """Keep only the voxels that the (voxels,) mask `chosen` marks."""
    if chosen.all():
        return cohort
    return Derived(cohort, partial(_only, np.flatnonzero(chosen).astype(np.int32)), int(chosen.sum()))


def _only(indices: Array, chunk: Chunk) -> Chunk:
    voxels = slice(*np.searchsorted(indices, [chunk.voxels.start, chunk.voxels.stop]).tolist())
    columns = indices[voxels] - chunk.voxels.start
    return Chunk(voxels, chunk.values[..., columns], None if chunk.local is None else chunk.local[:, columns])


def one_map(cohort: CohortValues, number: int) -> CohortValues:
    """Pick one of the several maps that a joint test has."""
    return Derived(cohort, partial(_one_map, number), cohort.size)


def _one_map(number: int, chunk: Chunk) -> Chunk:
    return replace(chunk, values=chunk.maps[number])


def voxel_chunks(people: int, voxels: int) -> list[slice]:
    """Cut the voxels into chunks by the data's shape alone, so that no resource setting changes a result."""
    return slices(voxels, min(max(1_000_000 // people, 64), 8192))


def with_common_gaps(maps: Array, least_people: int) -> Array:
    """Return a chunk's values from (maps, people, voxels) `maps`, which are changed in place.

    Whoever lacks one map in a voxel lacks all, and voxels with too few people have no data at all.
    """
    present = np.isfinite(maps).all(0)
    maps[:, ~(present & (present.sum(0) >= least_people))] = np.nan
    return maps if len(maps) > 1 else maps[0]


def sample_voxels(cohort: CohortValues, people: int, least: int = 1) -> Chunk:
    """Gather evenly spaced voxels, at `least` so many, that fit into memory together."""
    step = max(1, cohort.size // max(_SAMPLE // people, least))
    parts = list(cohort.map(partial(_every, step)))
    local = [part.local for part in parts if part.local is not None]
    values = np.hstack([part.values for part in parts])
    return Chunk(slice(0, cohort.size, step), values, np.hstack(local) if local else None)


def _every(step: int, chunk: Chunk) -> Chunk:
    chosen = slice(-chunk.voxels.start % step, None, step)
    local = None if chunk.local is None else chunk.local[:, chosen].copy()
    return Chunk(chunk.voxels, chunk.values[:, chosen].copy(), local)
