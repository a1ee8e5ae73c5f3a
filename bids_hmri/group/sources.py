"""What a model can be fitted to, and reading the people's regional tables for it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.errors import BadDataError, MissingInputError, suggest
from bids_hmri.core.names import parse_name
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.derivatives.members import Member
from bids_hmri.group.covariates import Row
from bids_hmri.group.sample import Sample
from bids_hmri.numerics.stats.chunks import CohortValues, Held, with_common_gaps
from bids_hmri.settings.group import JOINT, VOLUME, GroupSettings

REGIONS = "regions"  # stands for the tissue where an atlas's regions take the place of voxels


@dataclass(frozen=True)
class Target:
    """What one test is of: a map, or several jointly, in the voxels of a tissue or in an atlas's regions."""

    suffix: str
    maps: tuple[str, ...]
    tissue: str
    region: Region | None = None  # the voxels that are searched
    names: Mapping[int, str] = field(default_factory=dict)  # of the regions, by index

    def __str__(self) -> str:
        return f"{self.suffix} in {self.tissue}"


@dataclass(frozen=True)
class People:
    """Everyone's values for one target."""

    target: Target
    tested: CohortValues
    whole: CohortValues  # what shows the people's noise: all of the tissue, or the regions on a common scale
    region: Region | None = None  # of `whole`
    searched: Array | slice = field(default_factory=lambda: slice(None))  # the part of `whole` that is tested


class Reader(Protocol):
    @property
    def tissues(self) -> list[str]: ...

    def read(self, maps: tuple[str, ...], tissue: str, sample: Sample) -> People:
        """Read everyone's values, of several `maps` for a joint test. Earlier ones become invalid."""


def name_of(maps: tuple[str, ...]) -> str:
    """Return the name of one map, or that of a joint test of several."""
    return maps[0] if len(maps) == 1 else JOINT


def least_rows(sample: Sample, settings: GroupSettings) -> int:
    """Return the number of rows that must have data in a voxel or region."""
    return math.ceil(settings.min_coverage * len(sample.rows) - 1e-9)


@dataclass(frozen=True)
class _Table:
    indices: Array
    values: dict[str, Array]  # by map


class RegionalTables:
    """Each region's mean of a map, or its volume. It serves both as the holdings and as the reader."""

    def __init__(self, members: Sequence[Member], atlas: str, settings: GroupSettings) -> None:
        self.atlas, self.settings, self.tissues = atlas, settings, [REGIONS]
        self._names: dict[int, tuple[str, Path]] = {}
        paths = {member.prefix: member.path("regions", ".tsv", seg=atlas) for member in members}
        self._tables = {prefix: self._read(path) for prefix, path in paths.items() if path.exists()}
        if not self._names:
            tables = (path for m in members for path in m.folder.glob(f"{m.prefix}_seg-*_regions.tsv"))
            known = sorted({parse_name(path.name).entities["seg"] for path in tables} - {atlas})
            raise MissingInputError(
                f"Nobody has a table with regions of '{atlas}'. {suggest(atlas, known) if known else ''} The "
                "participant level makes one for each atlas that you give it with --derivatives NAME=PATH."
            )

    def _read(self, path: Path) -> _Table:
        table = read_table(path, "index")

        def numbers(column: str) -> Array:
            cells = [row[column] for row in table.rows]
            for cell in filter(None, cells):
                if parse_number(cell) is None:
                    raise BadDataError(
                        f"{path} has '{cell}' in the column {column}. Write a plain number, or n/a."
                    )
            return np.array([parse_number(cell) for cell in cells], float)

        indices = numbers("index").astype(int)
        if len(set(indices)) < len(indices):
            raise BadDataError(f"{path} lists an index twice. Keep one row for each region.")
        for index, row in zip(indices.tolist(), table.rows, strict=True):
            name = row.get("name") or str(index)
            first = self._names.setdefault(index, (name, path))
            if first[0] != name:
                raise BadDataError(
                    f"Region {index} is '{name}' in {path}, but '{first[0]}' in {first[1]}. Run all "
                    "participants with the same atlas."
                )
        columns = {name.removesuffix("_mean"): name for name in table.columns if name.endswith("_mean")}
        columns |= {VOLUME: "volume_ml"} if "volume_ml" in table.columns else {}
        return _Table(indices, {suffix: numbers(column) for suffix, column in columns.items()})

    def maps_of(self, member: Member) -> list[str]:
        return list(self._tables[member.prefix].values) if member.prefix in self._tables else []

    def has(self, member: Member, suffix: str) -> bool:
        return suffix in self.maps_of(member)

    def describe(self, suffix: str) -> str:
        return f"{suffix} in the regional table of {self.atlas}"

    def read(self, maps: tuple[str, ...], tissue: str, sample: Sample) -> People:
        indices = np.array(sorted(self._names))
        values = np.array([[self._values(row, suffix, indices) for row in sample.rows] for suffix in maps])
        values = with_common_gaps(values, least_rows(sample, self.settings))
        with warnings.catch_warnings(action="ignore"):  # about regions without data
            spreads = np.nanstd(values, axis=-2, keepdims=True)
        names = {index: self._names[index][0] for index in indices.tolist()}
        target = Target(name_of(maps), maps, tissue, names=names)
        return People(target, Held(values), Held(values / np.where(spreads > 0, spreads, 1)))

    def _values(self, row: Row, suffix: str, indices: Array) -> Array:
        values = np.full((len(row), len(indices)), np.nan)
        for scan, table in zip(values, (self._tables[member.prefix] for member in row), strict=True):
            scan[np.searchsorted(indices, table.indices)] = table.values[suffix]
        return values[1] - values[0] if len(row) == 2 else values[0]
