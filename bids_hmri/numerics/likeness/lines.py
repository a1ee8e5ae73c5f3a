"""Neighbouring echoes and slices look alike, which shows where an image's voxels lie in the wrong order.

A few hundred lines along an axis are enough for that, and keep the full resolution.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bids_hmri.core.arrays import Array, Volume

MIRRORED = "mirrored"
_SAMPLES = 70_000  # voxels in all lines along one axis
_SHORTEST = 8  # voxels of a line
_CLEARLY_BETTER = 1.5  # times the likeness that an echo has as it stands
_LEAST_ERRORS = 8  # of a likeness; lines are not independent, and hundreds of shifts are tried
_CLEARLY_SHORTER = 0.6  # of the path through the slices as they stand
_FAR, _LEAST_HALF = 0.7, 0.1  # of the distance between far slices; of the other half's signal
_TIE = 1.03
_FREE_GAIN = 1.5
_LEAST_PATH = 1e-8  # of the image's energy; below it lies rounding
_BRIGHT = 0.2  # of the 95th percentile
_DIP = 10.0  # mm in a human head, to each side
_ANATOMY = 0.04  # of a lasting step; a real head under a steep coil has as much
_FEWEST_IN_SLICE = 30  # lines


@dataclass(frozen=True)
class Rearrangement:
    """It puts the slices along one axis of an image into another order."""

    axis: int
    order: tuple[int, ...]  # the slice that each place takes
    fault: str = ""  # completes "The image is ..."

    def __call__(self, data: Array) -> Array:
        return np.take(data, self.order, self.axis - 3)

    def inverse(self) -> "Rearrangement":
        """Return the rearrangement that undoes this one."""
        return Rearrangement(self.axis, tuple(np.argsort(self.order).tolist()), self.fault)


def lines_along(image: Array, axis: int) -> Array:
    """Return (lines, voxels) from all over an (x, y, z) `image`, with 0 for what is not finite."""
    turned = np.moveaxis(image, axis, -1)
    step = max(round(np.sqrt(image.size / _SAMPLES)), 1)
    first, second = (slice(min(step, n) // 2, None, step) for n in turned.shape[:2])
    lines = turned[first, second].reshape(-1, image.shape[axis]).astype(np.float32)
    return np.nan_to_num(lines, copy=False, posinf=0, neginf=0)


def _axes(image: Array) -> list[int]:
    return [axis for axis, size in enumerate(image.shape) if size >= _SHORTEST]


def displaced_echoes(echoes: Sequence[Array]) -> dict[int, Rearrangement]:
    """Return what mends each of the (x, y, z) `echoes` that is mirrored or shifted against most others.

    In a tie, the first echo is right.
    """
    for axis in _axes(echoes[0]) if len(echoes) > 1 else ():
        previous = lines_along(echoes[0], axis)
        moves: list[Rearrangement | None] = [None]
        for echo in echoes[1:]:
            lines = lines_along(echo, axis)
            move = _best_move(lines, previous, axis)
            previous = lines[:, move.order] if move else lines
            moves.append(move)
        usual = Counter(moves).most_common(1)[0][0]
        if usual and set(moves) == {None, usual}:
            moves = [None if move else usual.inverse() for move in moves]
        if any(moves):
            return {n: move for n, move in enumerate(moves) if move}
    return {}


def _best_move(lines: Array, neighbour: Array, axis: int) -> Rearrangement | None:
    """By the signs of the slopes. Their sizes would let fat decide, which a bipolar readout does shift."""
    size = lines.shape[1]
    bright = neighbour > _BRIGHT * np.percentile(neighbour, 95)
    slopes = np.sign(np.roll(neighbour, -1, 1) - neighbour) * bright
    count, wanted = np.count_nonzero(slopes), fft.rfft(slopes)
    own = fft.rfft(np.sign(np.roll(lines, -1, 1) - lines))
    # A mirror image has the conjugate spectrum, with its slopes reversed and two places further on.
    mirrored = -np.roll(fft.irfft((own * wanted).sum(0), size), 2)
    likeness = np.array([fft.irfft((own.conj() * wanted).sum(0), size), mirrored])
    is_mirrored, shift = np.unravel_index(np.argmax(likeness), likeness.shape)
    if likeness.max() < _CLEARLY_BETTER * abs(likeness[0, 0]) + _LEAST_ERRORS * np.sqrt(count + 1):
        return None
    order = np.roll(np.arange(size)[:: -1 if is_mirrored else 1], shift)
    fault = MIRRORED if is_mirrored else f"shifted by {min(shift, size - shift)} voxel(s)"
    return Rearrangement(axis, tuple(order.tolist()), fault)


def interleaved_slices(*images: Array) -> Rearrangement | None:
    """Return what mends (x, y, z) `images` whose odd and even slices were sorted in the wrong way."""
    share, axis, order = min((_best_order(images, axis) for axis in _axes(images[0])), default=(1.0, 0, ()))
    return Rearrangement(axis, order, "stored with interleaved slices") if share < _CLEARLY_SHORTER else None


def _best_order(images: Sequence[Array], axis: int) -> tuple[float, int, tuple[int, ...]]:
    """With the length of its path through the slices, over that of the path as they stand."""
    lines = np.sum([lines_along(image, axis) for image in images], axis=0, dtype=float)
    products = lines.T @ lines
    lengths = np.sqrt(np.diag(products))
    # Blind to a slice's modest gain, or slices that alternate in brightness would be sorted by it.
    excess = np.maximum.outer(lengths, lengths) - _FREE_GAIN * np.minimum.outer(lengths, lengths)
    distances = 2 * (np.outer(lengths, lengths) - products) + excess.clip(0) ** 2
    rounding = _LEAST_PATH * np.trace(products) + 1e-30

    def path(order: Array) -> float:
        return float(distances[order[1:], order[:-1]].sum() + rounding)

    # Slices that only alternate, as after motion between two passes, would be sorted into two copies.
    stored, far = np.arange(len(lengths)), np.diagonal(distances, 2 * (len(lengths) // 4)).mean()
    even, odd = lengths[::2].sum(), lengths[1::2].sum()
    may_part = np.diagonal(distances, 1).mean() > _FAR * far and min(even, odd) > _LEAST_HALF * max(even, odd)
    acquired = [np.r_[stored[start::2], stored[1 - start :: 2]] for start in (0, 1)]
    orders = [*map(np.argsort, acquired), *acquired * bool(may_part)]
    near = [order for order in orders if path(order) < _CLEARLY_BETTER * min(map(path, orders))]
    # The two halves of a head join almost as well at their ends. But then the image would end in its middle.
    costs = np.array([path(order) + np.sum(lengths[order[[0, -1]]] ** 2) for order in near])
    best = near[int(np.argmax(costs <= _TIE * costs.min()))]  # orders can differ by an empty slice alone
    return path(best) / path(stored), axis, tuple(best.tolist())


def slice_gain(image: Volume, scale: float) -> float:
    """Return the largest log gain that slices of an (x, y, z) `image` of this `scale` have over the next.

    Anatomy darkens parts of a slice, such as that between the hemispheres. So a gain counts only as far as
    nine tenths of the slice share it, or three quarters if it lasts beyond such a dip, or as it
    alternates.
    """
    gains = [0.0]
    for axis in _axes(image.data):
        lines = lines_along(image.data, axis)
        with np.errstate(all="ignore"):
            logs = np.log(np.where(lines > _BRIGHT * np.percentile(lines, 95), lines, np.nan))
        low, high = _by_slice(np.diff(logs, 2) / 2, 0.1, 0.9)
        down, steps, up = _by_slice(np.diff(logs), 0.25, 0.5, 0.75)
        width = 2 * max(round(_DIP * scale / image.grid.spacing[axis]), 2) + 1
        lasting = width * ndimage.uniform_filter1d(steps - ndimage.median_filter(steps, width), width)
        step = max(np.minimum(down, lasting).max(), np.minimum(-up, -lasting).max()) - _ANATOMY
        zigzag = abs(steps[::2].sum() - steps[1::2].sum()) / max(np.count_nonzero(steps), _SHORTEST)
        gains += [low.max(), -high.min(), step, zigzag]
    return float(max(gains))


def _by_slice(values: Array, *shares: float) -> Array:
    """The quantiles of (lines, slices) `values`; 0 in small slices, and where a slab may fade."""
    counts = np.isfinite(values).sum(0)
    inner = np.abs(np.arange(len(counts)) + 0.5 - len(counts) / 2) < 0.4 * len(counts)
    shown = inner & (counts >= max(_FEWEST_IN_SLICE, counts.max() / 2))
    places = (np.array(shares)[:, None] * counts).astype(int)
    return np.where(shown, np.take_along_axis(np.sort(values, axis=0), places, 0), 0)
