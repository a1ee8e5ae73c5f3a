"""Reading the people's regional tables for a model."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import BadDataError, MissingInputError, suggest
from bids_hmri.core.names import parse_name
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.derivatives.members import Member
from bids_hmri.group.sources import People, least_rows, name_of
from bids_hmri.numerics.stats.chunks import Held, with_common_gaps
from bids_hmri.results.group import REGIONS, Row, Sample, Target
from bids_hmri.settings.group import VOLUME, GroupSettings


@dataclass(frozen=True)
class _Table:
    indices: Array
    values: dict[str, Array]  # by map


class RegionalTables:
    """Each region's mean of a map, or its volume. It is both the catalogue and the reader."""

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
            for cell in (cell for cell in cells if cell is not None and parse_number(cell) is None):
                raise BadDataError(
                    f"{path} has '{cell}' in the column {column}. Write a plain number, or n/a."
                )
            return np.array([parse_number(cell) for cell in cells], float)

        indices = numbers("index").astype(int)
        if len(set(indices)) < len(indices):
            raise BadDataError(f"{path} lists an index twice. Keep one row for each region.")
        for index, row in zip(indices.tolist(), table.rows, strict=True):
            name = row.get("name") or str(index)
            if (first := self._names.setdefault(index, (name, path)))[0] != name:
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
