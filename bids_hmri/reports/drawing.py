"""Small charts as SVG. matplotlib would take a tenth of a second for each, and a second to start."""

import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.reports.slices import data_uri

Limits = tuple[float, float]
_WIDTH, _HEIGHT = 260, 180
_ACROSS, _UPWARDS = (46, 252), (146, 14)
_FINEST = 1e-9  # of a range, relative to its values


def spanned(values: Iterable[Array | float], margin: float = 0.05) -> Limits:
    """The range of the finite values and a margin, which is never empty."""
    known = np.concatenate([np.empty(0), *map(np.ravel, values)])
    finite = known[np.isfinite(known)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    spare = margin * (high - low) if high - low > _FINEST * abs(high) else 0.05 * abs(high) or 0.5
    return low - spare, high + spare


def ticks(limits: Limits) -> list[tuple[float, str]]:
    """Two to six round numbers within `limits`, each with its label."""
    low, high = sorted(limits)
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 5.001)
    numbers = range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    return [(n * step, f"{n * step:.11g}") for n in numbers]


class Drawing:
    """One pair of axes. Its methods take the data's own coordinates, and skip those that are not finite."""

    def __init__(self, across: Limits, upwards: Limits) -> None:
        self._limits = across, upwards
        self._parts: list[str] = []
        self._legend: dict[str, str] = {}

    def _place(self, xs: Array | Sequence[float], ys: Array | Sequence[float]) -> list[tuple[str, str]]:
        columns = [
            ends[0] + (np.asarray(values, float) - low) / (high - low) * (ends[1] - ends[0])
            for values, (low, high), ends in zip((xs, ys), self._limits, (_ACROSS, _UPWARDS), strict=True)
        ]
        return [(f"{x:.1f}", f"{y:.1f}") for x, y in zip(*columns, strict=True) if math.isfinite(x + y)]

    def line(self, xs: Array, ys: Array, colour: str, width: float = 1.3, dashed: bool = False) -> None:
        points = " ".join(map(",".join, self._place(xs, ys)))
        dashes = ' stroke-dasharray="4 2"' * dashed
        self._parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width}"{dashes}/>'
        )

    def dots(self, xs: Array, ys: Array, colour: str) -> None:
        """Each is a line of no length with round ends, which takes few bytes."""
        path = "".join(f"M{x} {y}h0" for x, y in dict.fromkeys(self._place(xs, ys)))
        self._parts.append(
            f'<path d="{path}" stroke="{colour}" stroke-width="{2 if len(xs) > 200 else 4}" '
            'stroke-linecap="round" opacity="0.8"/>'
        )

    def label(self, x: float, y: float, text: str, to_the_left: bool) -> None:
        ((left, top),) = self._place([x], [y])
        shift, anchor = (-5, "end") if to_the_left else (5, "start")
        self._parts.append(_text(float(left) + shift, float(top) + 3, text, anchor))

    def picture(self, uri: str) -> None:
        """It fills the axes."""
        self._parts.append(
            f'<image href="{uri}" x="{_ACROSS[0]}" y="{_UPWARDS[1]}" width="{_ACROSS[1] - _ACROSS[0]}" '
            f'height="{_UPWARDS[0] - _UPWARDS[1]}" preserveAspectRatio="none"/>'
        )

    def explain(self, name: str, colour: str) -> None:
        if name:
            self._legend[name] = colour

    def uri(self, x_label: str, y_label: str = "", whole_numbers: bool = False) -> str:
        """Without a `y_label`, that axis is left out."""
        (left, right), (bottom, top) = _ACROSS, _UPWARDS
        frame, texts = f"M{left} {bottom}H{right}" + f"M{left} {bottom}V{top}" * bool(y_label), []
        across, upwards = (
            [t for t in ticks(limits) if not (whole_numbers and t[0] % 1)] for limits in self._limits
        )
        for value, label in across:
            x = self._place([value], [0])[0][0]
            frame += f"M{x} {bottom}v3"
            texts.append(_text(float(x), bottom + 14, label))
        for value, label in upwards if y_label else ():
            y = self._place([0], [value])[0][1]
            frame += f"M{left} {y}h-3"
            texts.append(_text(left - 5, float(y) + 3, label, "end"))
        texts.append(_text((left + right) / 2, _HEIGHT - 5, x_label))
        texts.append(f'<g transform="rotate(-90)">{_text(-(top + bottom) / 2, 10, y_label)}</g>')
        names = "".join(f'<tspan dx="8" fill="{c}">{_safe(name)}</tspan>' for name, c in self._legend.items())
        texts.append(f'<text x="{left}" y="9">{names}</text>')
        content = (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}" width="{_WIDTH}" '
            f'height="{_HEIGHT}" font-family="sans-serif" font-size="10">'
            f'<path d="{frame}" fill="none" stroke="#566070" stroke-width="0.8"/>'
            f"{''.join(self._parts)}{''.join(texts)}</svg>"
        )
        return data_uri(content.encode(errors="replace"), "svg+xml")


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{_safe(text)}</text>'


def _safe(text: str) -> str:
    return escape("".join(filter(str.isprintable, text)))  # XML forbids control characters
