"""Reading the people's images for a model, and keeping their voxels on disk in chunks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.catalogue import MAIN_MAPS
from bids_hmri.core.documents import writing
from bids_hmri.core.errors import BadDataError, MissingInputError
from bids_hmri.core.parallel import Mapper, map_in_threads
from bids_hmri.derivatives.maps import StoredWarp
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.group.design.covariates import Row
from bids_hmri.group.design.sample import Sample
from bids_hmri.group.lookalikes import Samples
from bids_hmri.group.sources import People, Target, least_rows
from bids_hmri.numerics.spatial.filters import smooth, smooth_weighted
from bids_hmri.numerics.stats.chunks import Chunk, Result, Task, voxel_chunks, with_common_gaps, within
from bids_hmri.settings.group import VOLUME, GroupSettings

_BUFFER = 16_000_000  # values gathered before they are written
_LEAST_IMAGED = 0.95  # of the tissue around a voxel, for its volume to count


@dataclass(frozen=True)
class ScratchFile:
    """Each chunk is a (people, voxels) array of its own, so reading it is one contiguous read."""

    path: Path
    people: int
    voxels: int

    def write(self, rows: Iterable[Array]) -> None:
        """Write the file from each person's (voxels,) values."""
        buffer = np.empty((int(np.clip(_BUFFER // self.voxels, 1, self.people)), self.voxels), np.float32)
        with writing(self.path), self.path.open("wb") as file:
            for person, row in enumerate(rows):
                filled = person % len(buffer)
                buffer[filled] = row
                if filled + 1 == len(buffer) or person + 1 == self.people:
                    for part in voxel_chunks(self.people, self.voxels):
                        file.seek(
                            4 * (part.start * self.people + (person - filled) * (part.stop - part.start))
                        )
                        file.write(buffer[: filled + 1, part].tobytes())

    def read(self, part: slice) -> Array:
        """Read one chunk as (people, voxels)."""
        count = self.people * (part.stop - part.start)
        values = np.fromfile(self.path, np.float32, count, offset=4 * part.start * self.people)
        return values.reshape(self.people, -1)


@dataclass(frozen=True)
class StoredCohort:
    values: ScratchFile
    local: ScratchFile | None
    least_people: int  # voxels with fewer have no data at all
    mapper: Mapper
    maps: int  # for a joint test, each person has so many successive rows

    @property
    def size(self) -> int:
        return self.values.voxels

    def map(self, function: Callable[[Chunk], Result]) -> Iterator[Result]:
        task = partial(replace(self, mapper=map_in_threads)._apply, function)  # a cluster cannot be sent
        return self.mapper(task, voxel_chunks(self.values.people, self.size))

    def share_out(self, function: Task[Result], items: Sequence) -> Iterator[Result]:
        return self.mapper(partial(function, replace(self, mapper=map_in_threads)), items)

    def _apply(self, function: Callable[[Chunk], Result], part: slice) -> Result:
        data = self.values.read(part).reshape(-1, self.maps, part.stop - part.start).swapaxes(0, 1)
        local = self.local.read(part) if self.local else None
        return function(Chunk(part, with_common_gaps(data, self.least_people), local))


@dataclass(frozen=True)
class SmoothedMaps:
    space: GroupSpace
    tissues: Sequence[str]

    def maps_of(self, member: Member) -> list[str]:
        return [*self.space.smoothed_maps(member), *([VOLUME] if self.has(member, VOLUME) else [])]

    def has(self, member: Member, suffix: str) -> bool:
        return all(
            self.space.has(member, suffix, desc=f"smooth{tissue}")
            or (suffix == VOLUME and self.space.has(member, "probseg", label=tissue, desc="modulated"))
            for tissue in self.tissues
        )

    def describe(self, suffix: str) -> str:
        kind = "modulated tissue map" if suffix == VOLUME else f"smoothed {suffix}"
        return f"{kind} in {self.space.entities['space']}"


@dataclass(frozen=True)
class TissueMap:
    """One map in one tissue, of which each person has an image."""

    space: GroupSpace
    suffix: str
    tissue: str
    region: Region
    fwhm: float

    @cached_property
    def samples(self) -> Samples:
        """It takes in each scan that is read."""
        return Samples(f"{self.suffix} in {self.tissue}", self._file_of)

    def _file_of(self, member: Member) -> Path:
        smoothed = member.path(self.suffix, **self.space.entities, desc=f"smooth{self.tissue}")
        modulated = member.path("probseg", **self.space.entities, label=self.tissue, desc="modulated")
        return smoothed if smoothed.exists() else modulated

    def values(self, row: Row) -> Array:
        """Return a row's (voxels,) values, or their change between its two scans, with NaN in gaps."""
        images = [self._values(member) for member in row]
        for member, image in zip(row, images, strict=True):
            self.samples.add(member, image)
        return images[1] - images[0] if len(row) == 2 else images[0]

    def _values(self, member: Member) -> Array:
        """Others' tools mark missing data with 0, which no smoothed map holds otherwise."""
        if self.suffix == VOLUME and not self.space.has(member, VOLUME, desc=f"smooth{self.tissue}"):
            return self._volume(member)
        image = self.space.read(member, self.suffix, desc=f"smooth{self.tissue}")[self.region.mask]
        return np.where(image == 0, np.nan, image)

    def _volume(self, member: Member) -> Array:
        """Here 0 is a value. But tissue beyond the field of view is unknown, and must not count as lost."""
        density = self.space.read(member, "probseg", label=self.tissue, desc="modulated")
        unknown = ~np.isfinite(density)
        if member.coverage < 1:
            for suffix in [s for s in MAIN_MAPS if self._has(member, s)][:1]:
                unknown |= (self._read(member, suffix, self.region.mask) == 0) & ~(density > 0)
        values = self._smoothed(np.nan_to_num(density))
        unknown &= self.region.mask
        if unknown.any():
            values[self._smoothed(unknown) > (1 - _LEAST_IMAGED) * self._smoothed_mask] = np.nan
        return values

    def _smoothed(self, image: Array) -> Array:
        return smooth(Volume(image, self.region.grid.affine), self.fwhm).data[self.region.mask]

    @cached_property
    def _smoothed_mask(self) -> Array:
        return self._smoothed(self.region.mask)

    def local_variance(self, row: Row) -> Array:
        """The squared standard error, smoothed as the map was."""
        total = np.zeros(len(self.region.indices), np.float32)
        for member in row:
            if not self._has(member, self.suffix, desc="stderr"):
                raise MissingInputError(
                    f"{member.prefix} has no standard error of {self.suffix} in template space. Use "
                    "--weighting quiqi."
                )
            density = np.nan_to_num(self.space.read(member, "probseg", label=self.tissue, desc="modulated"))
            error = self._read(member, self.suffix, density > 0, desc="stderr")
            smoothed = smooth_weighted(
                Volume(error**2, self.region.grid.affine), density * (error > 0), self.fwhm
            )
            total += smoothed.data[self.region.mask]
        return total

    def _has(self, member: Member, suffix: str, desc: str = "") -> bool:
        if member.storage.minimal:
            return member.path(suffix, desc=desc).exists()
        return self.space.has(member, suffix, desc=desc)

    def _read(self, member: Member, suffix: str, needed: Array, desc: str = "") -> Array:
        """An unsmoothed image. Minimal outputs lack it, so the native one is warped where `needed`."""
        if not member.storage.minimal:
            return self.space.read(member, suffix, desc=desc)
        region = Region(self.region.grid, needed)
        return region.volume(StoredWarp(member, self.space.entities["space"], region).map(suffix, desc)).data


@dataclass(frozen=True)
class VoxelReader:
    """It keeps everyone's voxels in scratch files, from which chunks of them can be read."""

    space: GroupSpace
    masks: Mapping[str, Array]  # by tissue
    search: Array | None  # (x, y, z)
    fwhm: float
    settings: GroupSettings
    scratch: Path
    mapper: Mapper

    @property
    def tissues(self) -> list[str]:
        """Those that the search volume reaches."""
        return [t for t in self.settings.tissues if self.search is None or self.search[self.masks[t]].any()]

    def read(self, target: Target, sample: Sample) -> People:
        maps = target.maps
        tissue = target.tissue
        rows = sample.rows
        region = Region(self.space.header.grid, self.masks[tissue])
        size = len(region.indices)
        if not size:
            raise BadDataError(
                f"The {tissue} mask is empty. Check the modulated tissue maps, or leave it out of "
                "group.tissues."
            )
        sources = [TissueMap(self.space, suffix, tissue, region, self.fwhm) for suffix in maps]
        samples = sources[0].samples  # made here, or each thread might make its own
        values = ScratchFile(self.scratch / "values", len(rows) * len(maps), size)
        local = None
        pairs = [(source, row) for row in rows for source in sources]
        values.write(map_in_threads(lambda pair: pair[0].values(pair[1]), pairs, 1))
        if not target.joined:
            samples.check_units()
            samples.check_people(sample)
        if self.settings.weighting == "voxelwise" and len(maps) == 1 and maps[0] != VOLUME:
            local = ScratchFile(self.scratch / "local", len(rows), size)
            local.write(map_in_threads(sources[0].local_variance, rows, 1))
        whole = StoredCohort(values, local, least_rows(len(rows), self.settings), self.mapper, len(maps))
        searched = region if self.search is None else Region(region.grid, region.mask & self.search)
        chosen = searched.mask[region.mask]
        return People(replace(target, region=searched), within(whole, chosen), whole, region, chosen)
