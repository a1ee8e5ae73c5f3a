"""The charts of both reports, as SVG pictures."""

import io
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle, repeat
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import style

from bids_hmri.core.arrays import Array
from bids_hmri.core.catalogue import MapKind
from bids_hmri.report.slices import Scale, data_uri

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
SIZE = (260, 180)  # points
_MOST_DOTS = 200  # more become a picture, which takes fewer bytes
_MOST_PEOPLE, _MOST_NAMED = 250, 60  # in a chart of `people`, of which a page can have hundreds
_STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 6),  # longer numbers would push the axis's name out of the picture
    "axes.labelpad": 2,
    "ytick.major.pad": 2,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "text.parse_math": False,  # a user's text stays text
    "svg.fonttype": "none",  # the browser draws it, in any script
    "svg.hashsalt": "bids-hmri",  # or each drawing would have other bytes
}
_DRAWING = threading.Lock()  # the style holds for the whole process


@dataclass
class Chart:
    """The page adds the legend, which it can wrap, and the `dots`, which it can name."""

    title: str
    description: str  # for a screen reader
    legend: list[tuple[str, str]]  # names and colours
    uri: str = ""
    dots: list[tuple] = field(default_factory=list)  # x, y and radius in points; colour and name


@contextmanager
def _drawing(
    title: str, x_label: str, y_label: str = "", series: Iterable[str] = ()
) -> Iterator[tuple[Chart, "Axes"]]:
    """The chart gets its picture at the end. Without a `y_label`, that axis is left out."""
    legend = [(name, colour) for name, colour in zip(series, cycle(COLOURS)) if name]
    chart = Chart(title, f"{y_label} against {x_label}" if y_label else title, legend)
    with _DRAWING, warnings.catch_warnings(action="ignore"), style.context(["default", _STYLE]):
        from matplotlib.figure import Figure  # late, for a job has better use for its 40 MB

        figure = Figure((SIZE[0] / 72, SIZE[1] / 72), dpi=72)
        content = io.BytesIO()
        box = (0.24, 0.19, 0.7, 0.73) if y_label else (0.08, 0.19, 0.84, 0.73)
        axes = figure.add_axes(box, xlabel=_printable(x_label), ylabel=_printable(y_label))
        axes.locator_params(nbins=5, min_n_ticks=3, steps=[1, 2, 5, 10])
        axes.yaxis.set_visible(bool(y_label))
        axes.spines.left.set_visible(bool(y_label))
        yield chart, axes
        figure.savefig(content, format="svg", dpi=144, metadata={"Date": None})
    chart.uri = data_uri(content.getvalue(), "svg+xml")


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))  # XML forbids control characters


def _dots(axes: "Axes", xs: Array, ys: Array) -> None:
    many = len(xs) > _MOST_DOTS
    axes.scatter(xs, ys, s=4 if many else 16, alpha=0.8, linewidths=0, rasterized=many)


def decay(curves: Mapping[str, Array]) -> Chart:
    """Draw each contrast's (3, echoes) `curves`: the times in seconds, the measured and the fitted signal."""
    top = max(np.nanmax(measured) for _, measured, _ in curves.values()) / 100
    title = "Decay: measured and fitted"
    with _drawing(title, "TE (ms)", "signal, % of the highest", curves) as (chart, axes):
        for times, measured, fitted in curves.values():
            axes.plot(1000 * times, fitted / top, linewidth=1.3)
            _dots(axes, 1000 * times, measured / top)
    return chart


def residuals(curves: Mapping[str, Array]) -> Chart:
    """Draw by how many percent the measured signal misses the fitted one, from the `curves` of `decay`."""
    with _drawing("Residuals by echo", "TE (ms)", "measured over fitted, %", curves) as (chart, axes):
        axes.axhline(0, color="grey", linewidth=0.8)
        for times, measured, fitted in curves.values():
            axes.plot(1000 * times, 100 * (measured / fitted - 1), "o-", linewidth=1.3, markersize=3)
        reach = max(1, *np.abs(axes.get_ylim()))
        axes.set_ylim(-reach, reach)
    return chart


def histograms(
    kind: MapKind, samples: Mapping[str, Array], scale: Scale, published: Mapping[str, float]
) -> Chart:
    """Draw each tissue's (voxels,) `samples` of a map, and mark its `published` value in the map's unit."""
    with _drawing(kind.title, kind.units, series=samples) as (chart, axes):
        for (tissue, values), colour in zip(samples.items(), cycle(COLOURS)):
            counts, edges = np.histogram(values, 80, (min(scale.low, scale.high), max(scale.low, scale.high)))
            axes.stairs(counts / max(counts.max(), 1), edges, color=colour)
            if tissue in published:
                axes.axvline(published[tissue], color=colour, linewidth=1, linestyle="--")
    return chart


def distribution(title: str, unit: str, names: Sequence[str], values: Array, flagged: Array) -> Chart:
    """Draw the (people,) `values` of a measure in its `unit`, and name the worst of those `flagged`."""
    median = np.median(values)
    heights = np.random.default_rng(0).uniform(0, 0.45, len(values))
    worst = [n for n in np.argsort(-np.abs(values - median)) if flagged[n]][:6]
    heights[worst] = 0.55 + 0.09 * np.arange(len(worst))
    with _drawing(title, unit) as (chart, axes):
        _dots(axes, values[~flagged], heights[~flagged])
        _dots(axes, values[flagged], heights[flagged])
        for n in worst:
            side, gap = ("right", -5) if values[n] > median else ("left", 5)
            name = _printable(names[n])
            dot = (values[n], heights[n])
            axes.annotate(name, dot, (gap, -3), textcoords="offset points", ha=side)
        axes.set_ylim(-0.05, 1.05)
    return chart


def scatter(title: str, x_label: str, y_label: str, positions: Array, series: Mapping[str, Array]) -> Chart:
    """Draw each of the (people,) `series` over the same (people,) `positions`."""
    with _drawing(title, x_label, y_label, series) as (chart, axes):
        for values in series.values():
            _dots(axes, positions, values)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return chart


def bland_altman(title: str, unit: str, compared: str, means: Array, differences: Array) -> Chart:
    """Draw the (pairs,) `differences` of two scans against their `means`, with the limits of agreement."""
    with _drawing(title, f"mean ({unit})", compared[:30]) as (chart, axes):
        _dots(axes, means, differences)
        for steps, dashes in ((0, "-"), (-1.96, "--"), (1.96, "--")) if len(means) > 1 else ():
            level = differences.mean() + steps * differences.std(ddof=1)
            axes.axhline(level, color=COLOURS[1], linewidth=1, linestyle=dashes)
    return chart


def design(matrix: Array) -> Chart:
    """Draw a (rows, columns) design `matrix`, each column on its own scale."""
    spans = np.ptp(matrix, axis=0)
    (rows, columns) = matrix.shape
    levels = np.where(spans > 0, (matrix - matrix.min(0)) / np.where(spans > 0, spans, 1), 0.85)
    with _drawing("Design, low in black", "column", "row") as (chart, axes):
        extent = (0.5, columns + 0.5, rows + 0.5, 0.5)
        axes.imshow(levels, "gray", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
        axes.locator_params(integer=True, min_n_ticks=1)
    return chart


def people(title: str, x_label: str, y_label: str, values: pd.DataFrame, of_levels: bool) -> Chart:
    """Draw the rows of a model's `values` table against the regressor, which may be one `of_levels`."""
    persons = values["participant_id"].factorize(sort=True)[0]
    step = persons.max() // _MOST_PEOPLE + 1
    if step > 1:
        title += f" (one person in {step})"
        values = values[persons % step == 0]
        persons = persons[persons % step == 0]
    levels, level_names = values["level"].factorize(sort=True)
    with _drawing(title, x_label, y_label, level_names) as (chart, axes):
        if of_levels:  # a second factor's levels stand side by side
            places, names = values["regressor"].factorize(sort=True)
            width = 0.8 / len(level_names)
            centres = places + width * (levels - levels.max() / 2)
            xs = centres + width * np.random.default_rng(0).uniform(-0.3, 0.3, persons.max() + 1)[persons]
            axes.set_xticks(range(len(names)), [_printable(name)[: 30 // len(names) or 1] for name in names])
        else:
            xs = centres = values["regressor"].to_numpy(float)
        points = np.column_stack([xs, values["adjusted"]])
        axes.update_datalim(points)
        threads = []  # one line with gaps takes far fewer bytes than a line for each person
        for person in np.flatnonzero(np.bincount(persons) > 1):
            threads += sorted(points[persons == person].tolist())
            threads.append([np.nan, np.nan])
        axes.plot(*np.reshape(threads, (-1, 2)).T, color="#b4bcc8", linewidth=0.6)
        for level, colour in zip(range(len(level_names)), cycle(COLOURS)):
            own = levels == level
            fit = values["fitted"][own].groupby(centres[own]).mean().dropna()
            if of_levels:
                axes.hlines(fit, fit.index - 0.45 * width, fit.index + 0.45 * width, colour, linewidth=2)
            else:
                axes.plot(fit.index, fit, color=colour, linewidth=2)
        axes.autoscale_view()
        across, upwards = axes.transData.transform(points).T
    radii = np.clip(24 / np.sqrt(len(xs)), 1.5, 3.3) * np.sqrt(values["weight"] / values["weight"].mean())
    radii = radii.clip(lower=1)  # someone with next to no weight must still be seen
    labels = values.get("scan_id", values["participant_id"]) if len(xs) <= _MOST_NAMED else repeat("")
    colours = np.take(COLOURS, levels, mode="wrap")
    chart.dots = list(zip(across, SIZE[1] - upwards, radii, colours, labels, strict=False))
    return chart
