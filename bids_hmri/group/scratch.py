"""A cohort's voxels on disk, block by block."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.documents import writing
from bids_hmri.core.parallel import Mapper, map_in_threads
from bids_hmri.numerics.stats.chunks import Chunk, CohortValues, Result, voxel_chunks, with_common_gaps

_BUFFER = 16_000_000  # values gathered before they are written


@dataclass(frozen=True)
class ScratchFile:
    """Each block is a (people, voxels) array of its own, so reading it is one contiguous read."""

    path: Path
    people: int
    voxels: int

    def write(self, rows: Iterable[Array]) -> None:
        buffer = np.empty((int(np.clip(_BUFFER // self.voxels, 1, self.people)), self.voxels), np.float32)
        with writing(self.path), self.path.open("wb") as file:
            for person, row in enumerate(rows):
                buffer[filled := person % len(buffer)] = row
                if filled + 1 == len(buffer) or person + 1 == self.people:
                    for part in voxel_chunks(self.people, self.voxels):
                        file.seek(
                            4 * (part.start * self.people + (person - filled) * (part.stop - part.start)),
                            os.SEEK_SET,
                        )
                        file.write(buffer[: filled + 1, part].tobytes())

    def read(self, part: slice) -> Array:
        count = self.people * (part.stop - part.start)
        return np.fromfile(self.path, np.float32, count, offset=4 * part.start * self.people).reshape(
            self.people, -1
        )


@dataclass(frozen=True)
class StoredCohort:
    values: ScratchFile
    local: ScratchFile | None
    least_people: int  # voxels with fewer have no data at all
    mapper: Mapper = map_in_threads
    maps: int = 1  # for a joint test, each person has so many successive rows

    @property
    def size(self) -> int:
        return self.values.voxels

    def map(self, function: Callable[[Chunk], Result]) -> Iterator[Result]:
        task = partial(_apply, function, self.values, self.local, self.least_people, self.maps)
        return self.mapper(task, voxel_chunks(self.values.people, self.size))

    def share_out(self, function: Callable[[CohortValues, Any], Result], items: Sequence) -> Iterator[Result]:
        return self.mapper(partial(function, replace(self, mapper=map_in_threads)), items)


def _apply(
    function: Callable[[Chunk], Result],
    values: ScratchFile,
    local: ScratchFile | None,
    least: int,
    maps: int,
    part: slice,
) -> Result:
    data = values.read(part).reshape(-1, maps, part.stop - part.start).swapaxes(0, 1)
    return function(Chunk(part, with_common_gaps(data, least), local.read(part) if local else None))


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="bids-hmri-", dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
