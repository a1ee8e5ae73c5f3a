"""A gradient of the main field takes signal from a voxel.

A gradient of g Hz per voxel twists the phase by g·TE turns across it. How much that costs depends on the
scanner. A box-shaped voxel loses signal at once, as sinc(g·TE). With Fourier encoding the echo only moves in
k-space, and is lost when it leaves: at half a turn, or earlier on the short side of partial Fourier. To
assume the wrong one does more harm than no correction. So the response is chosen by how it explains the bends
of the decay curves. Each voxel keeps its own level and R2* in that, so nothing is presumed of the tissue.

Fourier encoding is modelled by the voxel spread function (Yablonskiy 2013). A voxel gathers signal from far
along each axis, with the weights of its point spread function. The field and the signal are interpolated
between the neighbours, and summed with those weights at each echo time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import itemgetter

import numpy as np
from scipy import optimize

from bids_hmri.core.arrays import Array
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import in_parallel, slices

_REACH = 10  # voxels to each side
_PLACES = np.arange(-2 * _REACH, 2 * _REACH + 1) / 2  # at and between their centres

LEAST_KEPT = 0.3  # the share of its signal that an echo needs in order to be used
_MOST_KEPT = 1.5  # just before an echo leaves k-space, ripples raise it
_FELT = 0.08  # turns per voxel, in the last echo, from which the voxel spread function is worked out
_STRATA, _PER_STRATUM = (0.05, 0.15, 0.25, 0.35, 0.5, 0.8), 2500  # by the twist of the last echo
_FEWEST_VOXELS = 30
_LEAST_GAIN = 0.01  # in the mean log of the misfit, for which other windows are taken
_DOUBT = 2.0  # of a foretold ripple, counted as misfit: else a few large ones would decide both powers
_LEAST_BOX = 0.08  # a lower power is within its own error, and most scans have none
_MOST_POWERS = (4.0, 1.2)  # a box that was interpolated to twice the matrix has 4
_POWER_SD = 2.0  # a prior around 0, which matters only where hardly any voxel is steep


@dataclass(frozen=True)
class Window:
    """The part of k-space that is measured along one axis, in turns per voxel."""

    low: float = -0.5
    high: float = 0.5
    taper: float = 0.0  # the share of it that a filter fades out

    def spread(self) -> Array:
        """Return the point spread function's complex weights, as (places,) half a voxel apart."""
        waves = self.low + (self.high - self.low) * (np.arange(200) + 0.5) / 200
        fading = np.clip((1 - np.abs(waves) / self.high) / max(self.taper, 1e-9), 0, 1) if self.taper else 1
        weights = np.exp(-2j * np.pi * np.outer(_PLACES, waves)) * np.sin(np.pi / 2 * fading) ** 2
        return weights.sum(1) * np.cos(np.pi * _PLACES / (2 * _REACH + 1))  # fades out its far end


_EVEN = (None, Window(), Window(-0.375, 0.375), Window(-0.25, 0.25), Window(taper=0.5), Window(taper=1.0))
_PARTIAL = (Window(low=-0.375), Window(high=0.375), Window(low=-0.25), Window(high=0.25))

Windows = tuple[Window | None, ...]  # one for each axis


@dataclass(frozen=True)
class MainField:
    """On the grid on which a contrast was scanned."""

    hertz: Array  # NaN where unknown
    level: Array  # the signal of the first echo

    @cached_property
    def gradients(self) -> Array:
        """Hz per voxel along each axis, as (3, voxels); 0 where unknown."""
        slopes = np.zeros((3, *self.hertz.shape), np.float32)

        def fill(axis: int) -> None:
            steps, out = np.diff(np.moveaxis(self.hertz, axis, 0), axis=0), np.moveaxis(slopes[axis], axis, 0)
            known, count = np.isfinite(steps), np.zeros_like(out, np.int8)
            steps[~known] = 0
            for side in (slice(1, None), slice(None, -1)):
                out[side] += steps
                count[side] += known
            out /= np.maximum(count, 1)

        in_parallel(fill, range(3))
        return slopes.reshape(3, -1)

    @cached_property
    def steepest(self) -> Array:
        """The (voxels,) size of the largest of those."""
        return reduce(np.maximum, map(np.abs, self.gradients))

    def log_box(self, voxels: Array, times: Sequence[float]) -> Array:
        """The (echoes, voxels) log of what box-shaped voxels keep."""
        places = np.linspace(0, 0.95, 1024)
        table, steep = np.log(np.sinc(places)).astype(np.float32), np.abs(self.gradients[:, voxels])
        twists = ((steep * np.float32(time / places[1]) + 0.5).astype(np.int32) for time in times)
        return np.array([table.take(twist, mode="clip").sum(0) for twist in twists])

    def log_spread(
        self, voxels: Array, axis: int, times: Sequence[float], windows: Sequence[Window]
    ) -> Array:
        """The (windows, echoes, voxels) log of what Fourier encoding keeps along one axis."""
        logs = np.zeros((len(windows), len(times), len(voxels)), np.float32)
        felt = np.abs(self.gradients[axis, voxels]) * times[-1] > _FELT
        shares = gathered(self.hertz, self.level, voxels[felt], axis, times, windows)
        logs[..., felt] = np.log(shares.clip(0.1, _MOST_KEPT))
        return logs


@dataclass(frozen=True)
class Response:
    """A voxel keeps what a box would, and what Fourier encoding would, each to a power."""

    box: float = 1.0  # over 0 in Fourier encoding where a filter acts like the box
    fourier: float = 0.0  # under 1 as far as the field is too coarse to foretell the ripples
    windows: Windows = (None, None, None)

    def kept(self, field: MainField, voxels: Array, times: Sequence[float]) -> Array:
        """Return the (echoes, voxels) shares of signal in the flat indices `voxels`, at `times` in s."""
        logs = np.float32(self.box) * field.log_box(voxels, times)
        for axis, window in enumerate(self.windows):
            if window:
                logs += np.float32(self.fourier) * field.log_spread(voxels, axis, times, [window])[0]
        return np.minimum(np.exp(logs, out=logs), _MOST_KEPT, out=logs)


def lost(kept: Array) -> Array:
    """Mark, in (echoes, voxels) shares `kept`, the first echo that keeps too little, and all later ones."""
    return np.logical_or.accumulate(kept < LEAST_KEPT)


def line_of(logs: Array, times: Array, weights: Array) -> tuple[Array, Array]:
    """Return each voxel's line through (..., echoes, voxels) `logs`, and its (..., voxels) slope in 1/s.

    The (echoes,) `times` are in seconds, and the `weights` are (echoes, voxels).
    """
    shares = weights / weights.sum(0)
    offsets = times[:, None] - times @ shares
    slope = (shares * offsets * logs).sum(-2, keepdims=True) / (shares * offsets**2).sum(0)
    return (shares * logs).sum(-2, keepdims=True) + slope * offsets, slope[..., 0, :]


def pick_voxels(field: MainField, among: Array, times: Sequence[float]) -> Array:
    """Pick as many steep voxels as flat ones, for `times` in s, as places in the flat indices `among`."""
    strata = np.digitize(field.steepest[among] * times[-1], _STRATA)
    members = [np.flatnonzero(strata == n) for n in range(len(_STRATA))]
    return np.concatenate([some[:: 1 + len(some) // _PER_STRATUM] for some in members])


def measure_response(
    field: MainField, voxels: Array, echoes: Array, times: Sequence[float]
) -> Response | None:
    """Choose the response that explains (echoes, voxels) `echoes` at three or more `times`, in seconds.

    `voxels` are their flat indices in the `field`. The result is None if too few of them have all echoes.
    """
    usable = ((echoes > 0) & (echoes < np.inf)).all(0) & np.isfinite(field.hertz.take(voxels))
    if len(times) < 3 or np.count_nonzero(usable) < _FEWEST_VOXELS:
        return None
    voxels, echoes, seconds = voxels[usable], echoes[:, usable].astype(float), np.array(times)
    logs, steepness = np.log(echoes), field.steepest[voxels]
    flat = steepness <= max(_STRATA[0] / times[-1], np.percentile(steepness, 15))
    logs -= _shared_bend(logs[:, flat], seconds)
    box, windows = field.log_box(voxels, times), [w for w in (*_EVEN, *_PARTIAL) if w]
    along_axes = in_parallel(lambda axis: field.log_spread(voxels, axis, times, windows), range(3))
    spreads = [dict(zip(windows, along_axis, strict=True)) for along_axis in along_axes]

    def judge(choice: Windows, roots: Array) -> tuple[float, Response]:
        spread = sum((spreads[axis][w] for axis, w in enumerate(choice) if w), np.zeros_like(box))
        table = np.array([logs, box, spread])
        misfit, powers = _fit_powers((table - line_of(table, seconds, roots**2)[0]) * roots)
        return misfit, Response(float(powers[0]), float(powers[1]), choice)

    measured = echoes / np.maximum(echoes[0], np.median(echoes[0]))
    best = _choose_windows(partial(judge, roots=measured))
    # Weights from the echoes themselves are fair to all windows, but their noise would bend the fit.
    typical = np.median(echoes / echoes[0], axis=1)[:, None] * measured[0]
    found = judge(best.windows, typical * best.kept(field, voxels, times).clip(0.03, 1))[1]
    return replace(found, box=0.0) if found.box < _LEAST_BOX else found


def _choose_windows(judge: Callable[[Windows], tuple[float, Response]]) -> Response:
    """From the box, by steps that are clearly better: a window for all axes, or for one."""
    least, best = judge((None,) * 3)
    for _ in range(4):
        others = [(window,) * 3 for window in _EVEN] + [
            (*best.windows[:axis], window, *best.windows[axis + 1 :])
            for axis in range(3)
            for window in (*_EVEN, *_PARTIAL)
        ]
        misfit, response = min(in_parallel(judge, dict.fromkeys(others)), key=itemgetter(0))
        if misfit > least - _LEAST_GAIN:
            break
        least, best = misfit, response
    return best


def _shared_bend(logs: Array, times: Array) -> Array:
    """Of flat voxels. Real tissue bends the decay too, and odd echoes differ from even ones."""
    bends = logs - line_of(logs, times, np.ones_like(logs))[0]
    sizes = np.square(bends - np.median(bends, axis=1)[:, None]).sum(0)
    return np.average(bends, axis=1, weights=1 / (sizes + np.median(sizes) + 1e-12))[:, None]


def _fit_powers(bends: Array) -> tuple[float, Array]:
    """The misfit, and the two powers with which the last two (echoes, voxels) `bends` explain the first.

    The regression is robust, because the bend of a voxel beside air has little to do with its field.
    """
    products, powers = np.einsum("aev,bev->abv", bends, bends), np.zeros(2)
    for _ in range(8):
        signs = np.array([1, *-powers])
        misfits = np.maximum(np.einsum("a,abv,b->v", signs, products, signs), 0)
        typical = float(np.median(misfits)) + 1e-12
        sums = products @ (1 / (typical + misfits + _DOUBT**2 * products[2, 2])) * typical
        root = np.linalg.cholesky(sums[1:, 1:] + np.eye(2) * typical / _POWER_SD**2)
        powers = optimize.nnls(root.T, np.linalg.solve(root, sums[1:, 0]))[0].clip(0, _MOST_POWERS)
    return float(np.log(misfits + typical).mean()), powers


def gathered(
    hertz: Array, level: Array, voxels: Array, axis: int, times: Sequence[float], windows: Sequence[Window]
) -> Array:
    """Return the (windows, echoes, voxels) signals at `times` in seconds over an even field's, for one axis.

    `hertz` (NaN where unknown) and an early echo's `level` are (x, y, z). `voxels` are flat indices.
    """
    spreads = np.array([window.spread() for window in windows], np.complex64)
    shares = np.ones((len(windows), len(times), len(voxels)), np.float32)
    stride, size = int(np.prod(hertz.shape[axis + 1 :])), hertz.shape[axis]
    fields, levels, seconds = hertz.ravel(), level.ravel(), np.array(times, np.float32)
    in_parallel(
        lambda c: _gather(fields, levels, voxels, stride, size, seconds, spreads, shares, c.start, c.stop),
        slices(len(voxels), 4096),
    )
    return shares


@kernel
def _gather(
    hertz: Array,
    level: Array,
    voxels: Array,
    stride: int,
    size: int,
    times: Array,
    spreads: Array,
    shares: Array,
    start: int,
    stop: int,
) -> None:
    middle, count = _REACH + 1, 4 * _REACH + 1
    fields, levels = np.empty(2 * middle + 1, np.float32), np.empty(2 * middle + 1, np.float32)
    rates, even = np.empty(count, np.float32), np.empty(len(spreads), np.float32)
    signal, turn = np.empty(count, np.complex64), np.empty(count, np.complex64)
    for n in range(start, stop):
        voxel = voxels[n]
        place = voxel // stride % size
        for side in (-1, 1):
            field = np.float32(0)
            for distance in range(middle + 1):
                other = voxel + (min(max(place + side * distance, 0), size - 1) - place) * stride
                known = np.isfinite(hertz[other]) and np.isfinite(level[other])
                field = hertz[other] - hertz[voxel] if known else field
                fields[middle + side * distance] = field
                levels[middle + side * distance] = level[other] if known else 0
        for u in range(count):
            k = 1 + u // 2
            rates[u], signal[u] = fields[k], levels[k]
            if u % 2:
                rates[u] = (9 * (fields[k] + fields[k + 1]) - fields[k - 1] - fields[k + 2]) / 16
                signal[u] = (levels[k] + levels[k + 1]) / 2
        for w in range(len(spreads)):
            even[w] = _weighted(spreads[w], signal)
        elapsed, step = np.float32(0), np.float32(-1)
        for echo in range(len(times)):
            if abs(times[echo] - elapsed - step) > 1e-5:  # an even train reuses the last step's turns
                step = times[echo] - elapsed
                for u in range(count):
                    angle = np.float32(2 * np.pi) * rates[u] * step
                    turn[u] = complex(np.cos(angle), np.sin(angle))
            elapsed += step
            for u in range(count):
                signal[u] *= turn[u]
            for w in range(len(spreads)):
                if even[w] > 0:
                    shares[w, echo, n] = _weighted(spreads[w], signal) / even[w]


@kernel
def _weighted(spread: Array, signal: Array) -> float:
    total = np.complex64(0)
    for u in range(len(spread)):
        total += spread[u] * signal[u]
    return np.sqrt(total.real**2 + total.imag**2)
