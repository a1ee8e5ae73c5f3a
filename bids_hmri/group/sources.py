"""What a model can be fitted to, and reading the people's regional tables for it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.catalogue import kind_of
from bids_hmri.core.errors import BadDataError, MissingInputError, suggest
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.derivatives.members import Member
from bids_hmri.group.design.covariates import Row
from bids_hmri.group.design.sample import Sample
from bids_hmri.group.lookalikes import Samples
from bids_hmri.numerics.stats.chunks import CohortValues, Held, with_common_gaps
from bids_hmri.settings.group import JOINT, VOLUME, GroupSettings

REGIONS = "regions"  # stands for the tissue where an atlas's regions take the place of voxels
_LEAST_RELIABLE = 0.5  # of a region; the mean of a smaller part is not comparable with other people's


@dataclass(frozen=True)
class Target:
    """What one test is of: a map, or several jointly, in the voxels of a tissue or in an atlas's regions."""

    maps: tuple[str, ...]
    tissue: str
    region: Region | None = None  # the voxels that are searched
    names: Mapping[int, str] = field(default_factory=dict)  # of the regions, by index

    @property
    def suffix(self) -> str:
        return JOINT if self.joined else self.maps[0]

    @property
    def joined(self) -> tuple[str, ...]:
        """The maps of a joint test, and otherwise none."""
        return self.maps if len(self.maps) > 1 else ()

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

    def read(self, target: Target, sample: Sample) -> People:
        """Read everyone's values, and give the `target` its voxels or regions. Earlier values are lost."""


def least_rows(rows: int, settings: GroupSettings) -> int:
    """Return how many of some `rows` must have data in a voxel or region."""
    return math.ceil(settings.min_coverage * rows - 1e-9)


def regional_units(suffix: str) -> str:
    """Return the unit of a map's values in the regional tables."""
    return "ml" if suffix == VOLUME else kind_of(suffix).units


@dataclass(frozen=True)
class _Table:
    """One scan's (rows,) values, by map."""

    indices: Array
    healthy: dict[str, Array]
    whole: dict[str, Array]  # with the damaged part


class RegionalTables:
    """Each region's mean of a map, or its volume. It serves as a model's holdings."""

    def __init__(self, members: Sequence[Member], atlas: str) -> None:
        self.atlas = atlas
        self._names: dict[int, tuple[str, Path]] = {}
        holders = (member for member in members if atlas in member.regional_tables)
        self._tables = {member.prefix: self._read(self.path_of(member)) for member in holders}
        if not self._names:
            known = sorted({name for member in members for name in member.regional_tables} - {atlas})
            raise MissingInputError(
                f"Nobody has a table with regions of '{atlas}'. {suggest(atlas, known) if known else ''} The "
                "participant level makes one for each atlas that you give it with --derivatives NAME=PATH."
            )

    def path_of(self, member: Member) -> Path:
        """Return where a member's table lies."""
        return member.path("regions", ".tsv", seg=self.atlas)

    def _read(self, path: Path) -> _Table:
        table = read_table(path, "index")

        def numbers(column: str) -> Array:
            found = [(row[column], parse_number(row[column])) for row in table.rows]
            for cell in (cell for cell, number in found if cell and number is None):
                raise BadDataError(
                    f"{path} has '{cell}' in the column {column}. Write a plain number, or n/a."
                )
            return np.array([number for _, number in found], float)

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

        def optional(column: str, otherwise: float) -> Array:
            return numbers(column) if column in table.columns else np.full(len(indices), otherwise)

        reliable, lost = (
            np.nan_to_num(optional("reliable_share", 1), nan=1),
            np.nan_to_num(optional("damaged_share", 0)),
        )
        healthy, whole = {}, {}
        for suffix in (name.removesuffix("_mean") for name in table.columns if name.endswith("_mean")):
            means, damage = numbers(f"{suffix}_mean"), optional(f"{suffix}_damaged", np.nan)
            healthy[suffix] = np.where(reliable * (1 - lost) < _LEAST_RELIABLE, np.nan, means)
            mixed = np.where(lost < 1, (1 - lost) * means + lost * damage, damage)
            whole[suffix] = np.where(
                reliable < _LEAST_RELIABLE, np.nan, np.where(np.isfinite(damage), mixed, means)
            )
        volume = {VOLUME: numbers("volume_ml")} if "volume_ml" in table.columns else {}
        return _Table(indices, healthy | volume, whole | volume)

    def maps_of(self, member: Member) -> list[str]:
        return list(self._tables[member.prefix].healthy) if member.prefix in self._tables else []

    def has(self, member: Member, suffix: str) -> bool:
        return suffix in self.maps_of(member)

    def describe(self, suffix: str) -> str:
        return f"{suffix} in the regional table of {self.atlas}"

    @property
    def names(self) -> dict[int, str]:
        return {index: self._names[index][0] for index in sorted(self._names)}

    def values(self, member: Member, suffix: str) -> Array:
        """Return a member's (regions,) values, with NaN for those that it lacks."""
        return self._in_order(member, self._tables[member.prefix].healthy[suffix])

    def values_with_damage(self, member: Member, suffix: str) -> Array:
        """Return the same, but with each region's damaged part counted in."""
        return self._in_order(member, self._tables[member.prefix].whole[suffix])

    def _in_order(self, member: Member, own: Array) -> Array:
        values = np.full(len(self._names), np.nan)
        values[np.searchsorted(sorted(self._names), self._tables[member.prefix].indices)] = own
        return values


@dataclass(frozen=True)
class RegionReader:
    tables: RegionalTables
    settings: GroupSettings

    @property
    def tissues(self) -> list[str]:
        return [REGIONS]

    def read(self, target: Target, sample: Sample) -> People:
        names = self.tables.names
        if not target.joined:
            compare_people(self.tables, target.suffix, [scan for row in sample.rows for scan in row], sample)

        def of_row(row: Row, suffix: str) -> Array:
            scans = [self.tables.values(member, suffix) for member in row]
            return scans[1] - scans[0] if len(row) == 2 else scans[0]

        values = np.array([[of_row(row, suffix) for row in sample.rows] for suffix in target.maps])
        values = with_common_gaps(values, least_rows(len(sample.rows), self.settings))
        with warnings.catch_warnings(action="ignore"):  # about regions without data
            spreads = np.nanstd(values, axis=-2, keepdims=True)
        scaled = values / np.where(spreads > 0, spreads, 1)
        return People(replace(target, names=names), Held(values), Held(scaled))


def compare_people(tables: RegionalTables, suffix: str, members: Sequence[Member], sample: Sample) -> None:
    """Stop at a table in another unit, or at a copy. A few regions show that only in all maps together."""
    own = Samples(tables.describe(suffix), tables.path_of)
    whole = Samples(f"the regions of {tables.atlas}", tables.path_of)
    for member in members:
        own.add(member, tables.values(member, suffix))
        if suffix == sample.maps[0]:
            held = (each for each in sample.maps if tables.has(member, each))
            whole.add(member, np.concatenate([tables.values(member, each) for each in held]))
    own.check_units()
    own.check_people(sample)
    whole.check_people(sample, nearly=False)
