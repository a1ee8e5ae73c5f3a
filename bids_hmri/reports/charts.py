"""Charts, as SVG pictures."""

import io
import logging
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.reports.slices import data_uri

_DRAWING = threading.Lock()  # matplotlib keeps its style in a global
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_STYLE = {
    "font.size": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "bids-hmri",
    "text.parse_math": False,  # a dollar sign in a name is text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}

# It remarks on a missing home, and on building its font list.
logging.getLogger("matplotlib").setLevel(logging.ERROR)


@dataclass
class Chart:
    title: str
    uri: str = ""


@contextmanager
def _drawing(chart: Chart, x: str, y: str = "") -> Iterator[Any]:
    import matplotlib
    from matplotlib.figure import Figure

    with _DRAWING, matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.simplefilter("ignore")  # about glyphs, which the browser supplies
        figure = Figure((3.6, 2.5))
        axes = figure.add_axes((0.17, 0.18, 0.8, 0.78), xlabel=x, ylabel=y)
        axes.locator_params(nbins=5)
        yield axes
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    chart.uri = data_uri(buffer.getvalue(), "svg+xml")


def decay(curves: Mapping[str, Array]) -> Chart:
    with _drawing(
        chart := Chart("Decay: measured and fitted"),
        "TE (ms)",
        "signal, % of the highest",
    ) as axes:
        top = max(curve[1].max() for curve in curves.values()) / 100
        for n, (name, (times, measured, fitted)) in enumerate(curves.items()):
            axes.plot(1000 * times, fitted / top, color=COLOURS[n % 6], label=name)
            axes.plot(1000 * times, measured / top, "o", color=COLOURS[n % 6], markersize=4)
    return chart


def residuals(curves: Mapping[str, Array]) -> Chart:
    with _drawing(chart := Chart("Residuals by echo"), "TE (ms)", "measured over fitted, %") as axes:
        misfits = {name: 100 * (measured / fitted - 1) for name, (_, measured, fitted) in curves.items()}
        reach = max(1, *(1.2 * np.nanmax(np.abs(misfit), initial=0) for misfit in misfits.values()))
        axes.axhline(0, color="grey", linewidth=0.8)
        for n, (name, misfit) in enumerate(misfits.items()):
            axes.plot(1000 * curves[name][0], misfit, "o-", color=COLOURS[n % 6], markersize=4, label=name)
        axes.set_ylim(-reach, reach)
    return chart


def histograms(
    title: str,
    units: str,
    samples: Mapping[str, Array],
    limits: tuple[float, float],
    published: Mapping[str, float],
) -> Chart:
    with _drawing(chart := Chart(title), units) as axes:
        for (tissue, values), colour in zip(samples.items(), COLOURS, strict=False):
            counts, edges = np.histogram(values, 80, limits)
            axes.stairs(counts / max(counts.max(), 1), edges, color=colour, label=tissue)
            if tissue in published:
                axes.axvline(published[tissue], color=colour, linestyle="--", linewidth=1)
        axes.set_yticks([])
    return chart


def distribution(title: str, unit: str, names: Sequence[str], values: Array, flagged: Array) -> Chart:
    with _drawing(chart := Chart(title), unit) as axes:
        heights = np.random.default_rng(0).uniform(0, 0.45, len(values))
        worst = [n for n in np.argsort(-np.abs(values - np.median(values))) if flagged[n]][:6]
        heights[worst] = 0.55 + 0.08 * np.arange(len(worst))
        _dots(axes, values[~flagged], heights[~flagged], COLOURS[0])
        _dots(axes, values[flagged], heights[flagged], COLOURS[1])
        for n in worst:
            side = -1 if values[n] > np.median(values) else 1
            axes.annotate(
                names[n],
                (values[n], heights[n]),
                (5 * side, 0),
                textcoords="offset points",
                ha="right" if side < 0 else "left",
                va="center",
                fontsize=8,
            )
        axes.set(yticks=[], ylim=(-0.05, 1.05))
        axes.spines["left"].set_visible(False)
    return chart


def scatter(title: str, x: str, y: str, positions: Array, series: Mapping[str, Array]) -> Chart:
    with _drawing(chart := Chart(title), x, y) as axes:
        for (name, values), colour in zip(series.items(), COLOURS, strict=False):
            _dots(axes, positions, values, colour, name)
        axes.set_ylim(bottom=0)
    return chart


def design(matrix: Array) -> Chart:
    with _drawing(chart := Chart("Design, low in black"), "column", "row") as axes:
        spans = np.ptp(matrix, axis=0)
        axes.imshow(
            np.where(spans > 0, (matrix - matrix.min(0)) / np.where(spans > 0, spans, 1), 0.85),
            "gray",
            vmin=0,
            vmax=1,
            aspect="auto",
            interpolation="nearest",
        )
        numbers = range(0, matrix.shape[1], 1 + matrix.shape[1] // 16)
        axes.set_xticks(numbers, [str(n + 1) for n in numbers])
    return chart


def _dots(axes: Any, x: Array, y: Array, colour: str, label: str = "") -> None:
    many = len(x) > 200
    axes.plot(
        x,
        y,
        "o",
        color=colour,
        markersize=2 if many else 4,
        markeredgewidth=0,
        alpha=0.75,
        label=label,
        rasterized=many,
    )
