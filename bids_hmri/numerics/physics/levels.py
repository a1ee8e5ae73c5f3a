"""A magnitude image's ceiling, decay and noise give evidence on its intensity scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array

_INTEGER_LIMITS = (4095, 32767, 65535)
_FEWEST_AT_CEILING = 10
_FEWEST_CUBES = 30
_PHASE_SAMPLES = 100_000


@dataclass(frozen=True)
class Ratio:
    """Of two levels. `doubt` is the relative size of what else could have made it."""

    value: float
    doubt: float = 0.0

    def exceeds(self, limit: float) -> bool:
        """Tell whether it differs from 1 by more than the fraction `limit`, beyond its doubt."""
        return bool(abs(np.log(self.value)) > np.log1p(limit) + self.doubt)

    def with_ghosts(self, more: float, less: float) -> "Ratio":
        """Return this ratio of two levels in the air, if ghosts have these shares of their powers."""
        return Ratio(self.value, self.doubt + max(np.log((1 - less) / (1 - more)) / 2, 0))


def saturation_level(image: Array, step: float = 1.0) -> float | None:
    """Return the value at which an (x, y, z) `image` is cut off, if it is; a stored integer is worth `step`.

    Samples pile up at its maximum. A uniform object without noise does that too, but is even elsewhere.
    """
    peaks = np.fmax.reduce(image, axis=0)
    ceiling = float(np.fmax.reduce(peaks, axis=None))
    if not 0 < ceiling < np.inf:
        return None
    columns = image[:, peaks > 0.99 * ceiling]  # spares a second pass over the image
    top = columns[columns > 0.99 * ceiling]
    count = np.count_nonzero(top == ceiling)
    if count < 2:
        return None
    at_limit = np.isclose(ceiling / step, _INTEGER_LIMITS, rtol=0, atol=0.05).any()
    below = np.unique(top[top < ceiling], return_counts=True)[1]
    piled = count >= max(_FEWEST_AT_CEILING, 5 * below.max(initial=0))
    return ceiling if (at_limit or piled) and not _is_even(image, ceiling) else None


def _is_even(image: Array, ceiling: float) -> bool:
    """Whether bright neighbours below the `ceiling` are often equal, or all that are bright lie on it."""
    bright = (image > 0.3 * ceiling) & (image < ceiling)
    if bright.sum() < 0.1 * np.count_nonzero(image == ceiling):
        return True
    equal = ((np.diff(image, axis=axis) == 0) & np.delete(bright, 0, axis) for axis in range(3))
    return bool(max(map(np.count_nonzero, equal)) > 0.15 * bright.sum())


def looks_like_phase(image: Array) -> bool:
    """Tell whether an (x, y, z) `image` often zigzags by a third of its range, as phase does in the air."""
    step = max(3, round(np.sqrt(image.size / _PHASE_SAMPLES)))
    lines = np.moveaxis(image, int(np.argmax(image.shape)), -1)[::step, ::step].astype(np.float32)
    if lines.size < 1000:
        return False
    steps, present = np.diff(lines), lines > 0
    leap = np.fmax.reduce(lines, axis=None) / 3
    with np.errstate(invalid="ignore"):
        zigzag = (np.abs(steps[..., 1:]) > leap) & (np.abs(steps[..., :-1]) > leap)
        zigzag &= (steps[..., 1:] > 0) != (steps[..., :-1] > 0)
    return bool(np.mean(zigzag & present[..., 2:] & present[..., 1:-1] & present[..., :-2]) > 0.04)


def bright_logs(signal: Array) -> Array:
    """Return the (echoes, voxels) logarithm of the brighter half of an (echoes, voxels) `signal`."""
    logs = np.log(signal[:, ((signal > 0) & (signal < np.inf)).all(0)])
    level = logs.mean(0)
    return logs[:, level >= np.median(level)] if level.size else logs


def offsets_from_line(values: Array, times: Sequence[float], without: Sequence[int] = ()) -> Array:
    """Return (echoes, …) `values` less their line over `times` in any unit, fitted `without` some echoes."""
    design = np.stack([np.ones(len(times)), np.asarray(times) / max(times)], axis=1)
    kept = np.delete(np.arange(len(times)), np.array(without, int))
    return values - design @ np.linalg.pinv(design[kept]) @ values[kept]


def noise_ratio(levels: Array, reference: Array) -> Ratio | None:
    """Return the ratio of two images' noise, from the (cubes,) mean `levels` and `reference` of the same air.

    Ghosts and ringing add to the noise, in each image and cube by another amount. So the ratio comes from
    the darkest cubes, and is in doubt as far as it changes in brighter ones and scatters among them.
    NaN marks a cube that is missing.
    """
    known = np.isfinite(levels) & np.isfinite(reference)
    if known.sum() < _FEWEST_CUBES:
        return None
    levels, reference = levels[known], reference[known]
    logs = np.log(levels / reference)[np.argsort(levels.astype(float) * reference)]
    darkest = logs[: max(len(logs) // 10, _FEWEST_CUBES // 3)]
    darker = logs[len(darkest) : max(len(logs) // 2, 2 * len(darkest))]
    value, scatter = np.median(darkest), 1.48 * np.median(np.abs(darker - np.median(darker)))
    drift = abs(np.median(darker) - value)
    doubt = 2 * drift + 3 * scatter / np.sqrt(len(darkest)) + 2 * max(scatter - 0.1, 0)
    return Ratio(float(np.exp(value)), float(doubt))


def shared_noise(first: Array, second: Array) -> float:
    """Correlate the noise `first` and `second`, of one shape, by their signs: no outlier or gain matters."""
    products = (np.sign(first) * np.sign(second)).ravel()
    products = products[np.abs(products) == 1]
    return float(np.sin(np.pi / 2 * products.mean())) if len(products) >= 500 else np.nan
