"""The reliability of one atlas's regions, on the cohort's page."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bids_hmri.core.names import parse_name
from bids_hmri.core.tables import Records, read_own_table
from bids_hmri.report import charts
from bids_hmri.report.page import TITLES

_TEXTS = ("map", "units", "name", "participant_id", "scanner", "reference", "compared")


@dataclass(frozen=True)
class ReliabilitySection:
    atlas: str
    maps: Records  # the medians over the regions
    plots: list[charts.Chart]
    regions: Records  # each with the dots of its own plot
    scanners: Records


def reliability_section(path: Path) -> ReliabilitySection:
    """Read the table of reliability at `path`, and those beside it."""

    def read(suffix: str) -> pd.DataFrame | None:
        beside = path.with_name(path.name.replace("_reliability", f"_{suffix}"))
        return read_own_table(beside, _TEXTS) if beside.exists() else None

    table, differences, scanners = read_own_table(path, _TEXTS), read("differences"), read("scanners")
    by_map = table.groupby(["map", "units"], sort=False).agg(
        {"people": "max", "cov": "median", "icc": "median"}
    )
    plots, dots = [], dict[Any, list]()
    for suffix, own in () if differences is None else differences.groupby("map", sort=False):
        row, columns = table[table["map"] == suffix].iloc[0], own[["mean", "difference"]].to_numpy().T
        title = f"{TITLES.get(suffix, suffix)}, all regions"
        plots.append(charts.bland_altman(title, row["units"], row["compared"], *columns))
        for index, rows in own.groupby("index"):
            dots[suffix, index] = rows[["mean", "difference", "participant_id"]].to_numpy().tolist()
    regions = [row | {"dots": dots.get((row["map"], row["index"]), [])} for row in table.to_dict("records")]
    atlas = parse_name(path.name).entities["seg"]
    return ReliabilitySection(
        atlas, by_map.reset_index().to_dict("records"), plots, regions, _summary_of(scanners)
    )


def _summary_of(scanners: pd.DataFrame | None) -> Records:
    if scanners is None:
        return []
    pairs = scanners.groupby(["scanner", "reference", "map"], sort=False)
    summary = pairs.agg(
        people=("people", "max"),
        median=("bias_percent", "median"),
        low=("bias_percent", "min"),
        high=("bias_percent", "max"),
    )
    return summary.reset_index().to_dict("records")
