"""The phase of an echo train gives the main field's offset, and shows what reconstruction has done to it.

Odd and even echoes each get a phase of their own at TE = 0, because a bipolar readout shifts one against the
other. Only differences between echoes of equal parity then count. The faults that are measured are a
high-pass filter and singularities. A `scale` is the object's size over that of a human head.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.compiled import kernel
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.spatial.filters import FWHM_PER_SIGMA, smooth, smooth_weighted
from bids_hmri.numerics.spatial.masks import enlarge, erode
from bids_hmri.numerics.spatial.resampling import resample

TURN = np.float32(2 * np.pi)
_GRADES = 32  # of trust in a step between neighbours; unwrapping takes the most trustworthy first

_LEAST_SNR, _LEAST_SIGNAL = 4.0, 0.1  # of the first two echoes; the second is a share of typical tissue's
_MOST_TWIST = 0.25  # turns across a voxel; beyond, an echo may leave k-space and take its phase along
_OFFSET_FWHM = 8.0  # mm in a human head; the shift between odd and even echoes is smoother than that

_DETAIL_FWHM, _TREND_FWHM = 4.0, 24.0  # mm in a human head, as are the next
_LOOP_FWHM, _RIM = 12.0, 8.0
_WHOLE_LINE = 0.65  # of what a straight line gives; a bent one gives less


def wrap(phase: Array) -> Array:
    """Bring each `phase` in radians to within half a turn of zero."""
    return phase - TURN * np.rint(phase / TURN)


def unwrap(phase: Array, quality: Array) -> Array:
    """Add to an (x, y, z) `phase` in radians the whole turns that make it smooth, and its median least.

    Its `quality` runs from 0 to 1. Voxels with 0 are not entered, and keep their phase.
    """
    # A rim of quality 0 spares the kernel every test for the image's border.
    padded, grades = (np.pad(image.astype(np.float32, copy=False), 1) for image in (phase, quality))
    strides = np.array([padded[0].size, padded.shape[2], 1])
    _grow(padded.reshape(-1), grades.reshape(-1), strides)
    result = padded[1:-1, 1:-1, 1:-1]
    good = quality > 0.5 * quality.max()
    if good.any():
        result -= TURN * np.rint(np.median(result[good][::7]) / TURN) * (quality > 0)
    return result


@kernel
def _grow(phase: Array, quality: Array, strides: Array) -> None:
    """A spanning tree of the best steps. They wait in linked lists, one for each grade."""
    done = quality <= 0
    following, heads = np.empty(3 * len(phase), np.int32), np.full(_GRADES, -1, np.int32)
    for seed in range(len(phase)):
        voxel, best = (-1 if done[seed] else seed), _GRADES
        while voxel >= 0:
            done[voxel] = True
            for axis in range(3):
                for other in (voxel - strides[axis], voxel + strides[axis]):
                    if not done[other]:
                        jump = (phase[other] - phase[voxel]) / TURN
                        trust = (1 - 2 * abs(jump - np.rint(jump))) * min(quality[voxel], quality[other])
                        grade, step = int((_GRADES - 1) * (1 - trust)), 3 * min(voxel, other) + axis
                        following[step], heads[grade] = heads[grade], step
                        best = min(best, grade)
            voxel = -1
            while voxel < 0 and best < _GRADES:
                step = heads[best]
                if step < 0:
                    best += 1
                    continue
                heads[best] = following[step]
                low = step // 3
                high = low + strides[step % 3]
                if not (done[low] and done[high]):
                    source, voxel = (low, high) if done[low] else (high, low)
                    phase[voxel] -= TURN * np.rint((phase[voxel] - phase[source]) / TURN)


@dataclass(frozen=True)
class Frequency:
    """On the grid of the echoes. The sign is that of the stored phase."""

    hertz: Volume  # NaN where there is too little signal
    strength: Array  # in proportion to one over the offset's standard error
    misfit: Array  # radians: the root mean square by which the echoes miss a straight line


def parities(times: Sequence[float]) -> Array:
    """Return 0 or 1 for each of the echo `times`. A gap in an even train counts as its missing echoes."""
    if len(times) < 3:
        return np.zeros(len(times), int)
    places = (np.array(times) - times[0]) / np.diff(times).min()
    even = np.abs(places - np.rint(places)).max() < 0.1
    found = (np.rint(places).astype(int) if even else np.arange(len(times))) % 2
    return found if np.bincount(found).max() > 1 else np.zeros(len(times), int)


def fit_frequency(
    magnitudes: Sequence[Volume], phases: Sequence[Array], times: Sequence[float], head: Array, scale: float
) -> Frequency:
    """Fit the offset to (x, y, z) `magnitudes` and finite `phases` in radians, at `times` in seconds.

    `head` masks the voxels with data, and `scale` is the object's size over a human head's.
    """
    first = magnitudes[0]
    signal = np.nan_to_num(np.minimum(first.data, magnitudes[1].data), posinf=0) * head
    if not signal.any():
        return Frequency(first.like(np.full_like(signal, np.nan)), signal, signal)
    step = wrap(phases[1] - phases[0])
    typical = float(np.percentile(signal[signal > 0][::7], 70))
    quality = np.clip(signal / np.float32(typical), 0, 1)
    parity = parities(times)
    partner = 1 + int(np.argmax(parity[1:] == parity[0])) if parity[0] in parity[1:] else 1
    turned = unwrap(step, quality)
    if partner > 1:
        turned *= np.float32((times[partner] - times[0]) / (times[1] - times[0]))
        turned += _smooth_rest(first.like(phases[partner] - phases[0] - turned), quality, scale)
        turned += wrap(phases[partner] - phases[0] - turned)
        turned -= TURN * np.rint(np.median(turned[quality > 0.5][::7]) / TURN)

    voxels = np.flatnonzero(signal > max(_LEAST_SNR * _noise(step, signal, typical), _LEAST_SIGNAL * typical))
    fitted = np.empty((3, len(voxels)), np.float32)
    turned /= np.float32(times[partner] - times[0])
    fitted[0] = turned.take(voxels)
    with np.errstate(divide="ignore"):
        latest = np.maximum(TURN * _MOST_TWIST / _steepest(turned).take(voxels), np.float64(times[partner]))

    def fit(chunk: slice) -> None:
        lengths = np.array([echo.data.take(voxels[chunk]) for echo in magnitudes]) / np.float32(typical)
        angles = np.array([phase.take(voxels[chunk]) for phase in phases])
        _fit_lines(lengths, angles, np.array(times), parity, latest[chunk], fitted[:, chunk])

    in_parallel(fit, slices(len(voxels), 1 << 15))
    images = np.zeros((3, head.size), np.float32)
    images[0] = np.nan
    images[:, voxels] = fitted
    rate, strength, misfit = images.reshape(3, *head.shape)
    return Frequency(first.like(rate / TURN), strength * np.float32(typical), misfit.copy())


def _smooth_rest(rest: Volume, quality: Array, scale: float) -> Array:
    """What the first two echoes could not foretell of the next, smoothed and unwrapped."""
    steps = rest.grid.steps_for(3.0 * scale)
    parts = rest.like(np.stack([quality * np.cos(rest.data), quality * np.sin(rest.data)]))
    cosine, sine = smooth(parts, _OFFSET_FWHM * scale, steps, keep_mean=True).data
    coarse = unwrap(np.arctan2(sine, cosine), np.clip(np.hypot(cosine, sine), 1e-3, 1))
    return enlarge(coarse, steps, rest.grid)


def _steepest(image: Array) -> Array:
    """The largest change per voxel along any axis."""
    steepest = np.zeros_like(image)
    for axis, size in enumerate(image.shape):
        if size > 1:
            np.maximum(steepest, np.abs(np.gradient(image, axis=axis)), out=steepest)
    return steepest


def _noise(step: Array, signal: Array, typical: float) -> float:
    """The noise of one echo, from the roughness of the phase `step` between two, in bright tissue."""
    axis = int(np.argmax(step.shape))
    angles, lengths = (np.moveaxis(image, axis, 0)[:, ::3] for image in (step, signal))
    weakest = np.minimum(np.minimum(lengths[2:], lengths[:-2]), lengths[1:-1])
    bends = (np.abs(wrap(np.diff(angles, 2, axis=0))) * lengths[1:-1])[weakest > 0.5 * typical]
    return float(1.4826 * np.median(bends) / np.sqrt(12)) if bends.size else 0.0


@kernel
def _fit_lines(
    lengths: Array, angles: Array, times: Array, parity: Array, latest: Array, fitted: Array
) -> None:
    """Each echo is unwrapped towards the line through the earlier ones, and then joins them.

    `fitted` brings the first guess of the slope, and takes the slope, its strength and the misfit.
    """
    totals, mean_times, means = np.empty(2), np.empty(2), np.empty(2)
    for voxel in range(lengths.shape[1]):
        totals[:], mean_times[:], means[:] = 0.0, 0.0, 0.0
        slope, spread, product, squares, count = float(fitted[0, voxel]), 0.0, 0.0, 0.0, 0
        for echo in range(len(times)):
            weight, p = float(lengths[echo, voxel]) ** 2, parity[echo]
            if not 0 < weight < np.inf or times[echo] > latest[voxel]:
                continue
            later, ahead = times[echo] - mean_times[p], angles[echo, voxel] - means[p]
            ahead -= 2 * np.pi * np.rint((ahead - slope * later) / (2 * np.pi))
            share = weight / (totals[p] + weight)
            leverage = share * totals[p]
            spread += leverage * later**2
            product += leverage * later * ahead
            squares += leverage * ahead**2
            count += 1
            totals[p] += weight
            mean_times[p] += share * later
            means[p] += share * ahead
            if spread > 0:
                slope = product / spread
        left = max(squares - slope * product, 0.0) / (totals[0] + totals[1]) * count
        freedom = count - 2 - parity.max()
        fitted[0, voxel] = slope if spread > 0 else np.nan
        fitted[1, voxel] = np.sqrt(spread)
        fitted[2, voxel] = np.sqrt(left / freedom) if freedom > 0 else 0.0


def trend_over_detail(hertz: Volume, brain: Volume, scale: float) -> float:
    """Return the spread of a field's smooth part over that of its details, which a high-pass filter lowers.

    `hertz` and the mask `brain` are (x, y, z), and `scale` is the object's size over a human head's.
    """
    sparse = hertz.every(hertz.grid.steps_for(2.0 * scale))
    inside = (resample(brain, sparse.grid, 0.0).data > 0.5) & np.isfinite(sparse.data)
    if np.count_nonzero(inside) < 100:
        return np.nan
    # What a filter leaves beside a sinus must not pass for a trend.
    low, high = np.percentile(sparse.data[inside], [5, 95])
    tame = sparse.like(np.clip(sparse.data, low, high))
    detail = smooth_weighted(tame, inside, _DETAIL_FWHM * scale).data[inside]
    trend = smooth_weighted(tame, inside, _TREND_FWHM * scale).data[inside]
    spreads = [np.median(np.abs(part - np.median(part))) for part in (trend, detail - trend)]
    return float(spreads[0] / spreads[1]) if spreads[1] else np.nan


def roughness_in(lines: Volume, hertz: Volume, brain: Volume, scale: float) -> float:
    """Return the size of the details of `hertz` around singular `lines`, over that in the whole `brain`.

    All are (x, y, z) of this `scale`. A line that moves between echoes leaves a steep dipole in the field.
    """
    if not lines.data.any():
        return 0.0
    sparse = hertz.every(hertz.grid.steps_for(2.0 * scale))
    known = np.isfinite(sparse.data)
    details = np.abs(sparse.data - smooth_weighted(sparse, known, _LOOP_FWHM * scale).data)
    near = details[known & (resample(lines, sparse.grid, 0.0).data > 0.5)]
    anywhere = details[known & (resample(brain, sparse.grid, 0.0).data > 0.5)]
    return float(np.median(near) / max(np.median(anywhere), 1e-6)) if len(near) else 0.0


def singular_lines(phase: Volume, brain: Volume, scale: float) -> tuple[float, Volume]:
    """Find the lines, deep in the `brain`, around which an (x, y, z) `phase` in radians makes a whole turn.

    They come as the extent of the longest, in mm over `scale`, and as a coarse mask. Noise and veins make
    such lines too, but in close pairs of opposite sense. Smoothing cancels those.
    """
    grid, sigma = phase.grid, _LOOP_FWHM * scale / FWHM_PER_SIGMA
    wraps = [np.rint(_to_next(phase.data, axis) / TURN).astype(np.int8) for axis in range(3)]
    steps, density = grid.steps_for(3.0 * scale), 0.0
    for axis in range(3):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        turns = _to_next(wraps[b], a)
        turns -= _to_next(wraps[a], b)
        per_area = smooth(phase.like(turns), _LOOP_FWHM * scale, steps, keep_mean=True).data
        density = density + (per_area * 2 * np.pi * sigma**2 / (grid.spacing[a] * grid.spacing[b])) ** 2
    coarse = grid.every(steps)
    deep = erode(resample(brain, coarse, 0.0).data > 0.5, _RIM * scale, coarse.spacing)
    lines = deep & (density > _WHOLE_LINE**2)
    boxes = ndimage.find_objects(ndimage.label(lines, np.ones((3, 3, 3)))[0])
    extents = (np.linalg.norm([side.stop - side.start for side in box] * coarse.spacing) for box in boxes)
    return float(max(extents, default=0.0)) / scale, Volume(lines, coarse.affine)


def _to_next(image: Array, axis: int) -> Array:
    return np.diff(image, axis=axis, append=image.take([-1], axis))
