"""The people's values in a cluster or region, against the tested regressor.

Their template draws them within the page, where a dot can show its person's name. This module finds the
coordinates, within that template's axes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number
from bids_hmri.derivatives.outputs import UNITS
from bids_hmri.reports.charts import COLOURS
from bids_hmri.reports.drawing import spanned, ticks
from bids_hmri.reports.page import TITLES
from bids_hmri.settings.group import VOLUME

_ACROSS, _UPWARDS = (66, 284), (164, 12)
_MOST_PEOPLE, _MOST_NAMED = 250, 60

Cells = Mapping[str, str | None]
Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Series:
    name: str
    colour: str
    dots: list[tuple[float, float, float, str]]  # x, y, radius and name
    fit: str  # an SVG path


@dataclass(frozen=True)
class Plot:
    title: str
    x_label: str
    y_label: str
    x_ticks: Ticks
    y_ticks: Ticks
    series: list[Series]
    threads: str  # an SVG path through each person's scans


@dataclass(frozen=True)
class ValueTable:
    """Models of earlier releases have no such file, and get no plots."""

    path: Path
    key: str
    contrast: Mapping[str, Any]
    regional: bool
    of_change: bool

    @cached_property
    def _rows(self) -> dict[str | None, dict[str, list[Cells]]]:
        """By number, and then by map."""
        rows: dict[str | None, dict[str, list[Cells]]] = {}
        for row in read_table(self.path, self.key).rows if self.path.exists() else ():
            if row["adjusted"] is not None:
                rows.setdefault(row[self.key], {}).setdefault(str(row["map"]), []).append(row)
        return rows

    def plots(self, number: int, title: str) -> list[Plot]:
        """One for each map of the test."""
        plots = []
        for suffix, rows in self._rows.get(str(number), {}).items():
            units = {VOLUME: "ml" if self.regional else "ml/ml"}.get(suffix) or UNITS.get(suffix)
            name = "change of " * self.of_change + TITLES.get(suffix, suffix) + f" ({units})" * bool(units)
            plots.append(
                _plot(rows, title, self.contrast["Regressor"] or "", name, self.contrast["OfLevels"])
            )
        return plots


def _plot(rows: Sequence[Cells], title: str, x_label: str, y_label: str, of_levels: bool) -> Plot:
    people = np.unique(_texts(rows, "participant_id"), return_inverse=True)[1]
    if (step := -(-(people.max() + 1) // _MOST_PEOPLE)) > 1:
        title += f" (one person in {step})"
        rows, people = list(compress(rows, people % step == 0)), people[people % step == 0]
    adjusted, fitted, weights = (_numbers(rows, name) for name in ("adjusted", "fitted", "weight"))
    to_y, y_ticks = _axis(adjusted, _UPWARDS)
    names, levels = np.unique(_texts(rows, "level"), return_inverse=True)
    if of_levels or not x_label:
        centres, reach, x_ticks = _columns(_texts(rows, "regressor"), levels)
        xs = centres + reach * np.random.default_rng(0).uniform(-0.7, 0.7, people.max() + 1)[people]
    else:
        to_x, x_ticks = _axis(_numbers(rows, "regressor"), _ACROSS)
        xs, reach = to_x(_numbers(rows, "regressor")), 0.0
        centres = xs
    xs, ys, series = xs.round(1), to_y(adjusted), []
    radii = (np.clip(28 / np.sqrt(len(rows)), 1.8, 3.8) * np.sqrt(weights / weights.mean())).round(2)
    radii = np.maximum(radii, 1.0)  # someone with next to no weight must still be seen
    labels = _texts(rows, "scan_id" if "scan_id" in rows[0] else "participant_id")
    labels = labels if len(rows) <= _MOST_NAMED else [""] * len(rows)
    for n, name in enumerate(names):
        members = np.flatnonzero(levels == n)
        dots = [(xs[k], ys[k], radii[k], labels[k]) for k in members]
        fit = _fit(centres[members], to_y(fitted[members]), reach)
        series.append(Series(str(name), COLOURS[n % len(COLOURS)], dots, fit))
    repeated = (people == person for person in np.flatnonzero(np.bincount(people) > 1))
    threads = "".join(_path(xs[own], ys[own]) for own in repeated)
    return Plot(title, x_label, y_label, x_ticks, y_ticks, series, threads)


def _texts(rows: Sequence[Cells], column: str) -> list[str]:
    return [row[column] or "" for row in rows]


def _numbers(rows: Sequence[Cells], column: str) -> Array:
    return np.array([parse_number(row[column]) for row in rows], float)


def _axis(values: Array, ends: tuple[float, float]) -> tuple[Callable[[Array], Array], Ticks]:
    """From values to coordinates, and the ticks."""
    low, high = spanned([values], 0)

    def place(numbers: Array) -> Array:
        return np.round(ends[0] + (numbers - low) / (high - low) * (ends[1] - ends[0]), 1)

    return place, [(float(place(np.array(value))), label) for value, label in ticks((low, high))]


def _columns(texts: Sequence[str], levels: Array) -> tuple[Array, float, Ticks]:
    """Each row's column, their half width, and the ticks. A second factor's `levels` stand side by side."""
    names, places = np.unique(texts, return_inverse=True)
    width, count = (_ACROSS[1] - _ACROSS[0]) / len(names), levels.max() + 1
    middles, each = _ACROSS[0] + width * (np.arange(len(names)) + 0.5), min(0.8 * width / count, 60)
    marks = [
        (round(x, 1), str(name)[: max(int(width / 6), 1)]) for x, name in zip(middles, names, strict=True)
    ]
    return middles[places] + each * (levels - (count - 1) / 2), 0.45 * each, marks


def _fit(xs: Array, ys: Array, reach: float) -> str:
    """A curve, or with a `reach` a bar for each column."""
    known = np.isfinite(ys)
    places, at = np.unique(xs[known], return_inverse=True)
    heights = np.bincount(at, ys[known]) / np.bincount(at)
    if reach:
        return "".join(
            f"M{x - reach:.1f} {y:.1f}h{2 * reach:.1f}" for x, y in zip(places, heights, strict=True)
        )
    some = np.unique(np.linspace(0, len(places) - 1, min(len(places), 25)).astype(int))
    return _path(places[some], heights[some])


def _path(xs: Array, ys: Array) -> str:
    return "M" * bool(len(xs)) + " ".join(f"{xs[n]:g} {ys[n]:.1f}" for n in np.argsort(xs, kind="stable"))
