"""The charts of both reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.reports.drawing import Drawing, Limits, spanned
from bids_hmri.reports.slices import encode

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


@dataclass(frozen=True)
class Chart:
    title: str
    uri: str


def decay(curves: Mapping[str, Array]) -> Chart:
    top = spanned((curve[1] for curve in curves.values()), 0)[1] / 100
    drawing = Drawing(_echo_times(curves), spanned((curve[1:] / top for curve in curves.values()), 0.1))
    for (name, (times, measured, fitted)), colour in zip(curves.items(), cycle(COLOURS)):
        drawing.line(1000 * times, fitted / top, colour)
        drawing.dots(1000 * times, measured / top, colour)
        drawing.explain(name, colour)
    return Chart("Decay: measured and fitted", drawing.uri("TE (ms)", "signal, % of the highest"))


def residuals(curves: Mapping[str, Array]) -> Chart:
    misfits = {name: 100 * (measured / fitted - 1) for name, (_, measured, fitted) in curves.items()}
    reach = max(1, 1.2 * np.abs(spanned(misfits.values(), 0)).max())
    drawing = Drawing(across := _echo_times(curves), (-reach, reach))
    drawing.line(np.array(across), np.zeros(2), "grey", 0.8)
    for (name, misfit), colour in zip(misfits.items(), cycle(COLOURS)):
        drawing.line(1000 * curves[name][0], misfit, colour)
        drawing.dots(1000 * curves[name][0], misfit, colour)
        drawing.explain(name, colour)
    return Chart("Residuals by echo", drawing.uri("TE (ms)", "measured over fitted, %"))


def _echo_times(curves: Mapping[str, Array]) -> Limits:
    return spanned(1000 * curve[0] for curve in curves.values())


def histograms(
    title: str, units: str, samples: Mapping[str, Array], limits: Limits, published: Mapping[str, float]
) -> Chart:
    drawing = Drawing(spanned(limits, 0.02), (0, 1.05))
    for (tissue, values), colour in zip(samples.items(), cycle(COLOURS)):
        counts, edges = np.histogram(values, 80, (min(limits), max(limits)))
        drawing.line(edges.repeat(2), np.pad(counts.repeat(2), 1) / max(counts.max(), 1), colour, 1)
        drawing.explain(tissue, colour)
        if tissue in published:
            drawing.line(np.full(2, published[tissue]), np.array([0, 1.05]), colour, 1, dashed=True)
    return Chart(title, drawing.uri(units))


def distribution(title: str, unit: str, names: Sequence[str], values: Array, flagged: Array) -> Chart:
    drawing, median = Drawing(spanned([values]), (-0.05, 1.05)), np.median(values)
    heights = np.random.default_rng(0).uniform(0, 0.45, len(values))
    worst = [n for n in np.argsort(-np.abs(values - median)) if flagged[n]][:6]
    heights[worst] = 0.55 + 0.09 * np.arange(len(worst))
    drawing.dots(values[~flagged], heights[~flagged], COLOURS[0])
    drawing.dots(values[flagged], heights[flagged], COLOURS[1])
    for n in worst:
        drawing.label(values[n], heights[n], names[n], to_the_left=values[n] > median)
    return Chart(title, drawing.uri(unit))


def scatter(title: str, x: str, y: str, positions: Array, series: Mapping[str, Array]) -> Chart:
    drawing = Drawing(spanned([positions]), (0, spanned([0, *series.values()], 0.2)[1]))
    for (name, values), colour in zip(series.items(), cycle(COLOURS)):
        drawing.dots(positions, values, colour)
        drawing.explain(name, colour)
    return Chart(title, drawing.uri(x, y))


def design(matrix: Array) -> Chart:
    spans, (rows, columns) = np.ptp(matrix, axis=0), matrix.shape
    levels = np.where(spans > 0, (matrix - matrix.min(0)) / np.where(spans > 0, spans, 1), 0.85)
    drawing = Drawing((0.5, columns + 0.5), (rows + 0.5, 0.5))
    # A browser would blur a picture of few pixels.
    pixels = (255 * levels).astype(np.uint8).repeat(1 + 400 // rows, 0).repeat(1 + 400 // columns, 1)
    drawing.picture(encode(pixels, "png"))
    return Chart("Design, low in black", drawing.uri("column", "row", whole_numbers=True))
