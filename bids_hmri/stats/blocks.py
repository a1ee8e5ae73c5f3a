"""Cohort data come in blocks of voxels, so that memory does not grow with the cohort."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.threads import blocks

Result = TypeVar("Result")
_SAMPLE = 150_000  # values, which suffice for what all voxels share


@dataclass(frozen=True)
class Block:
    voxels: slice
    values: Array  # (people, voxels); NaN where a person has no data
    local: Array | None = None  # smoothed squared standard errors, for voxel-wise weights


class Cohort(Protocol):
    @property
    def size(self) -> int:
        """The number of voxels."""

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        """Results in the order of the blocks."""


def voxel_blocks(people: int, voxels: int) -> list[slice]:
    """They depend on the data's shape alone, so that no resource setting changes a result."""
    return blocks(voxels, min(max(1_000_000 // people, 64), 8192))


def sample_voxels(cohort: Cohort, people: int, least: int = 1) -> Block:
    """Evenly spaced voxels, at `least` so many, that fit into memory together."""
    step = max(1, cohort.size // max(_SAMPLE // people, least))
    parts = list(cohort.map(partial(_every, step)))
    local = [part.local for part in parts if part.local is not None]
    values = np.hstack([part.values for part in parts])
    return Block(slice(0, cohort.size, step), values, np.hstack(local) if local else None)


def _every(step: int, block: Block) -> Block:
    chosen = slice(-block.voxels.start % step, None, step)
    local = None if block.local is None else block.local[:, chosen].copy()
    return Block(block.voxels, block.values[:, chosen].copy(), local)
