"""The charts of both reports, as SVG pictures."""

import io
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import MapKind
from bids_hmri.report.slices import Scale, data_uri

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
SIZE = (260, 180)  # points
_MOST_DOTS = 200  # more become a picture, which takes fewer bytes
_MOST_NAMED = 60
_STYLE = {
    "font.size": 10,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "text.parse_math": False,  # a user's text stays text
    "svg.fonttype": "none",  # the browser draws it, in any script
    "svg.hashsalt": "bids-hmri",  # or each drawing would have other bytes
}
_DRAWING = threading.Lock()  # the style holds for the whole process


@dataclass
class Chart:
    title: str
    uri: str = ""
    names: list[tuple[float, float, str]] = field(default_factory=list)  # of dots, at their place in points


@contextmanager
def _drawing(title: str, x_label: str, y_label: str = "") -> Iterator[tuple[Chart, Axes]]:
    """The chart gets its picture at the end. Without a `y_label`, that axis is left out."""
    chart = Chart(title)
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore"):
        figure = Figure((SIZE[0] / 72, SIZE[1] / 72), dpi=72)
        axes = figure.add_axes(
            (0.24, 0.21, 0.72, 0.69), xlabel=_printable(x_label), ylabel=_printable(y_label)
        )
        axes.locator_params(nbins=4)
        axes.yaxis.set_visible(bool(y_label))
        axes.spines.left.set_visible(bool(y_label))
        yield chart, axes
        handles, labels = axes.get_legend_handles_labels()
        layout = {"handlelength": 0.8, "handletextpad": 0.3, "columnspacing": 0.8, "borderpad": 0}
        figure.legend(handles, [_printable(label) for label in labels], loc="upper right", ncols=4, **layout)
        content = io.BytesIO()
        figure.savefig(content, format="svg", dpi=144, metadata={"Date": None})
    chart.uri = data_uri(content.getvalue(), "svg+xml")


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))  # XML forbids control characters


def _dots(axes: Axes, xs: Array, ys: Array, **style: Any) -> None:
    many = len(xs) > _MOST_DOTS
    style = {"s": 4 if many else 16, "alpha": 0.8, "linewidths": 0} | style
    axes.scatter(xs, ys, rasterized=many, **style)


def decay(curves: Mapping[str, Array]) -> Chart:
    """Draw each contrast's (3, echoes) `curves`: the times in seconds, the measured and the fitted signal."""
    top = max(np.nanmax(measured) for _, measured, _ in curves.values()) / 100
    with _drawing("Decay: measured and fitted", "TE (ms)", "signal, % of the highest") as (chart, axes):
        for name, (times, measured, fitted) in curves.items():
            axes.plot(1000 * times, fitted / top, linewidth=1.3)
            _dots(axes, 1000 * times, measured / top, label=name)
    return chart


def residuals(curves: Mapping[str, Array]) -> Chart:
    """Draw by how many percent the measured signal misses the fitted one, from the `curves` of `decay`."""
    with _drawing("Residuals by echo", "TE (ms)", "measured over fitted, %") as (chart, axes):
        axes.axhline(0, color="grey", linewidth=0.8)
        for name, (times, measured, fitted) in curves.items():
            axes.plot(
                1000 * times, 100 * (measured / fitted - 1), "o-", linewidth=1.3, markersize=3, label=name
            )
        reach = max(1, *np.abs(axes.get_ylim()))
        axes.set_ylim(-reach, reach)
    return chart


def histograms(
    kind: MapKind, samples: Mapping[str, Array], scale: Scale, published: Mapping[str, float]
) -> Chart:
    """Draw each tissue's (voxels,) `samples` of a map, and mark its `published` value in the map's unit."""
    with _drawing(kind.title, kind.units) as (chart, axes):
        for (tissue, values), colour in zip(samples.items(), cycle(COLOURS)):
            counts, edges = np.histogram(values, 80, (min(scale.low, scale.high), max(scale.low, scale.high)))
            axes.stairs(counts / max(counts.max(), 1), edges, color=colour, label=tissue)
            if tissue in published:
                axes.axvline(published[tissue], color=colour, linewidth=1, linestyle="--")
    return chart


def distribution(title: str, unit: str, names: Sequence[str], values: Array, flagged: Array) -> Chart:
    """Draw the (people,) `values` of a measure in its `unit`, and name the worst of those `flagged`."""
    median, heights = np.median(values), np.random.default_rng(0).uniform(0, 0.45, len(values))
    worst = [n for n in np.argsort(-np.abs(values - median)) if flagged[n]][:6]
    heights[worst] = 0.55 + 0.09 * np.arange(len(worst))
    with _drawing(title, unit) as (chart, axes):
        _dots(axes, values[~flagged], heights[~flagged])
        _dots(axes, values[flagged], heights[flagged])
        for n in worst:
            side = "right" if values[n] > median else "left"
            axes.text(values[n], heights[n], f" {_printable(names[n])} ", ha=side, va="center")
        axes.set_ylim(-0.05, 1.05)
    return chart


def scatter(title: str, x_label: str, y_label: str, positions: Array, series: Mapping[str, Array]) -> Chart:
    """Draw each of the (people,) `series` over the same (people,) `positions`."""
    with _drawing(title, x_label, y_label) as (chart, axes):
        for name, values in series.items():
            _dots(axes, positions, values, label=name)
        axes.set_ylim(bottom=0)
    return chart


def design(matrix: Array) -> Chart:
    """Draw a (rows, columns) design `matrix`, each column on its own scale."""
    spans, (rows, columns) = np.ptp(matrix, axis=0), matrix.shape
    levels = np.where(spans > 0, (matrix - matrix.min(0)) / np.where(spans > 0, spans, 1), 0.85)
    with _drawing("Design, low in black", "column", "row") as (chart, axes):
        extent = (0.5, columns + 0.5, rows + 0.5, 0.5)
        axes.imshow(levels, "gray", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
        axes.locator_params(integer=True, min_n_ticks=1)
    return chart


def people(title: str, x_label: str, y_label: str, values: pd.DataFrame, of_levels: bool) -> Chart:
    """Draw the rows of a model's `values` table against the regressor, which may be one `of_levels`."""
    persons, levels = (values[name].factorize(sort=True)[0] for name in ("participant_id", "level"))
    with _drawing(title, x_label, y_label) as (chart, axes):
        if of_levels:  # a second factor's levels stand side by side
            places, names = values["regressor"].factorize(sort=True)
            width = 0.8 / (levels.max() + 1)
            centres = places + width * (levels - levels.max() / 2)
            xs = centres + width * np.random.default_rng(0).uniform(-0.3, 0.3, persons.max() + 1)[persons]
            axes.set_xticks(range(len(names)), [_printable(name)[: 30 // len(names) or 1] for name in names])
        else:
            xs = centres = values["regressor"].to_numpy(float)
        ys, weights = values["adjusted"].to_numpy(), values["weight"].to_numpy()
        visits = [np.flatnonzero(persons == person) for person in np.flatnonzero(np.bincount(persons) > 1)]
        threads = [sorted(zip(xs[own], ys[own], strict=True)) for own in visits]
        axes.add_collection(
            LineCollection(
                threads, colors="#b4bcc8", linewidths=0.6, zorder=0, rasterized=len(xs) > _MOST_DOTS
            )
        )
        # Someone with next to no weight must still be seen.
        areas = np.maximum(np.clip(2400 / len(xs), 8, 45) * weights / weights.mean(), 4)
        for level, colour in zip(range(levels.max() + 1), cycle(COLOURS)):
            own = levels == level
            _dots(
                axes,
                xs[own],
                ys[own],
                s=areas[own],
                color=colour,
                alpha=0.6,
                label=f" {values['level'][own].iloc[0]}".rstrip(),
            )
            fit = values["fitted"][own].groupby(centres[own]).mean().dropna()
            if of_levels:
                axes.hlines(fit, fit.index - 0.45 * width, fit.index + 0.45 * width, colour, linewidth=2)
            else:
                axes.plot(fit.index, fit, color=colour, linewidth=2)
        axes.autoscale_view()
        if len(xs) <= _MOST_NAMED:
            dots = axes.transData.transform(np.column_stack([xs, ys]))
            labels = values["scan_id" if "scan_id" in values else "participant_id"]
            chart.names = [(x, SIZE[1] - y, label) for (x, y), label in zip(dots, labels, strict=True)]
    return chart
