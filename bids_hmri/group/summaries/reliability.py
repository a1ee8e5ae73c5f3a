"""The reliability of the regional values, where people have repeats or sessions."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from bids_hmri.core.arrays import Array
from bids_hmri.core.errors import HmriError
from bids_hmri.core.findings import logger
from bids_hmri.core.names import format_entities, natural_key
from bids_hmri.core.tables import Records, format_table
from bids_hmri.dataset.scans import group_by
from bids_hmri.derivatives.members import Member
from bids_hmri.derivatives.store import Staging
from bids_hmri.group.conditions import scanners_of
from bids_hmri.group.design.tables import Tables
from bids_hmri.group.sources import RegionalTables, regional_units
from bids_hmri.numerics.stats.reliability import agreement, mean_difference

_LIMITS = 1.96  # standard deviations, within which 95% of the differences lie
_MOST_DIFFERENCES = 40_000  # of an atlas; beyond, only some people's are kept for the plots
_EARLY = re.compile(r"(?i)pre|before|base|bl$|test|initial")
_SCANNER_COLUMNS = ("scanner", "site")


@dataclass(frozen=True)
class _Repeated:
    """One map of the scans that have a partner."""

    suffix: str
    names: Mapping[int, str]
    values: Array  # (scans, regions)
    scans: Sequence[Member]

    @property
    def people(self) -> Array:
        return np.array([scan.person for scan in self.scans])

    def rows(self, columns: Mapping[str, Array], **same: str) -> Iterator[dict[str, object]]:
        """A row for each region, from (regions,) `columns`."""
        for n, (index, name) in enumerate(self.names.items()):
            region = {"map": self.suffix, "units": regional_units(self.suffix), "index": index, "name": name}
            yield region | same | {column: values[n].item() for column, values in columns.items()}


def write_reliability(source: Path, members: Sequence[Member], staging: Staging) -> None:
    """Write the tables of each atlas that some people have twice. Combined repeats count one by one."""
    atlases: dict[str, dict[Member, Member]] = {}  # for each scan, its job
    for member in members:
        for atlas in member.regional_tables:
            runs = [run for run in member.runs if atlas in run.regional_tables]
            atlases.setdefault(atlas, {}).update(dict.fromkeys(runs if runs[1:] else [member], member))
    for atlas, jobs in atlases.items():
        counts = Counter(scan.person for scan in jobs)
        scans = sorted((scan for scan in jobs if counts[scan.person] > 1), key=_in_time)
        maps = list(_read(atlas, scans)) if scans else []
        if maps:
            scanners = _scanners(source, list(dict.fromkeys(jobs[scan] for scan in scans)))
            where = {scan: scanners[jobs[scan].prefix] for scan in scans}
            tables = {
                "reliability": [row for each in maps for row in _reliability(each)],
                "differences": [row for each in maps for row in _differences(each, len(maps))],
                "scanners": [row for each in maps for row in _between_scanners(each, where)],
            }
            for name, rows in tables.items():
                if rows:
                    staging.add(Path("group", f"seg-{atlas}_{name}.tsv"), format_table(rows))


def _in_time(scan: Member) -> tuple:
    """The alphabet would put post before pre, and retest before test."""
    return natural_key(scan.person), not _EARLY.match(scan.entities.get("ses", "")), natural_key(scan.prefix)


def _label(scan: Member) -> str:
    return format_entities(scan.entities | {"sub": None})


def _read(atlas: str, scans: Sequence[Member]) -> Iterator[_Repeated]:
    tables = RegionalTables(scans, atlas)
    for suffix in dict.fromkeys(suffix for scan in scans for suffix in tables.maps_of(scan)):
        owners = [scan for scan in scans if tables.has(scan, suffix)]
        if len({scan.person for scan in owners}) < len(owners):
            yield _Repeated(
                suffix, tables.names, np.array([tables.values(s, suffix) for s in owners]), owners
            )


def _scanners(source: Path, members: Sequence[Member]) -> dict[str, str]:
    """By prefix. Where the sidecars tell no scanners apart, a column of the sessions' tables may."""
    found = scanners_of(members)
    if len(set(found.values())) == 1 and any(source.glob("sub-*/sub-*_sessions.tsv")):
        try:
            columns = {name.lower(): column for name, column in Tables(source, members).columns.items()}
        except HmriError as error:  # a run without a model has no other need of the tables
            logger.info("The tables cannot say who was in which scanner. %s", error)
            return found
        for column in [columns[name] for name in _SCANNER_COLUMNS if name in columns][:1]:
            return {prefix: (column.texts.get(prefix) or "").casefold() for prefix in found}
    return found


def _occasions(scans: Sequence[Member]) -> Array:
    """Their labels if people share them, and else, as when sessions are named by date, their order."""
    labels = list(map(_label, scans))
    order = pd.Series(labels).groupby([scan.person for scan in scans]).cumcount().to_numpy()
    return np.array(labels) if len(set(labels)) < 2 * (order.max() + 1) else order


def _first_two(repeated: _Repeated) -> tuple[list[list[Member]], Array, Array]:
    """Each person's first two scans, and the (people, regions) values of the first and of the second."""
    rows = [
        own[:2] for own in group_by(range(len(repeated.scans)), lambda n: repeated.scans[n].person) if own[1:]
    ]
    first, second = repeated.values[np.array(rows).T]
    return [[repeated.scans[n] for n in own] for own in rows], first, second


def _reliability(repeated: _Repeated) -> Records:
    found = asdict(agreement(repeated.values, repeated.people, _occasions(repeated.scans)))
    pairs, first, second = _first_two(repeated)
    compared = {f"{_label(later)} less {_label(earlier)}" for earlier, later in pairs}
    _, bias, sd, _ = mean_difference(second - first)
    limits = {"bias": bias, "limit_low": bias - _LIMITS * sd, "limit_high": bias + _LIMITS * sd}
    rows = repeated.rows(
        found | limits, compared=compared.pop() if len(compared) == 1 else "second less first"
    )
    return [row for row in rows if row["people"]]


def _differences(repeated: _Repeated, maps: int) -> Iterator[dict[str, object]]:
    """The dots of the Bland-Altman plots."""
    pairs, first, second = _first_two(repeated)
    for n in range(0, len(pairs), first.size * maps // _MOST_DIFFERENCES + 1):
        for index, one, other in zip(repeated.names, first[n].tolist(), second[n].tolist(), strict=True):
            if np.isfinite(one + other):
                place = {"map": repeated.suffix, "index": index, "participant_id": pairs[n][0].person}
                yield place | {"mean": (one + other) / 2, "difference": other - one}


def _between_scanners(repeated: _Repeated, scanners: Mapping[Member, str]) -> Iterator[dict[str, object]]:
    """For each two scanners, of the people who were in both."""
    where = np.array([scanners[scan] for scan in repeated.scans])
    means = pd.DataFrame(repeated.values).groupby([where, repeated.people]).mean()
    tables = {name: means.loc[name] for name, _ in Counter(sorted(where.tolist())).most_common() if name}
    for reference, scanner in combinations(tables, 2):
        own, other = tables[scanner].align(tables[reference], join="inner")
        count, bias, _, reach = mean_difference((own - other).to_numpy())
        level = other.where(own.notna()).mean().to_numpy()
        percent = 100 * bias / np.where((other.fillna(1) > 0).all().to_numpy(), level, np.nan)
        columns = {"people": count, "bias": bias, "ci_low": bias - reach, "ci_high": bias + reach}
        rows = repeated.rows(columns | {"bias_percent": percent}, scanner=scanner, reference=reference)
        yield from (row for row in rows if row["people"])
