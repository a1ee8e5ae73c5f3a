"""The double-angle method. Unless its TR is very long, the larger angle also leaves less to recover."""

from dataclasses import dataclass

import numpy as np

from bids_hmri.core.arrays import Array, Grid, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.dataset.scans import TR
from bids_hmri.numerics.physics.signal import ernst
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.numerics.spatial.filters import extend, shrink
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.transmit.method import WAY_OUT, Files, Locate, Method, within_signal
from bids_hmri.settings.schema import TransmitSettings

_TYPICAL_R1 = 0.84  # 1/s, of a brain at 3 T
_RECOVERED = 20  # seconds, after which even fluid has recovered
_POSSIBLE_R1 = (0.2, 10.0)  # 1/s; nothing in a head relaxes more slowly than water
_FLUID_R1, _GREY_R1 = 0.25, 0.7  # 1/s; a voxel between these, or the head's own nearer levels, holds both


@dataclass(frozen=True, kw_only=True)
class DamScan(TransmitScan):
    times: tuple[float, float] = (np.inf, np.inf)  # each image's TR, in seconds

    @property
    def depends_on_r1(self) -> bool:
        return bool(np.isfinite(self.times).all())


def double_angle(
    single: Array,
    double: Array,
    angle: float,
    times: tuple[float, float] = (np.inf, np.inf),
    r1: Array | float = _TYPICAL_R1,
) -> Array:
    """Return f in the images' shape, with the `angle` α in radians; NaN without a solution.

    With E = exp(−TR·R1) for their `times`, the ratio of the two Ernst signals is a quadratic in cos(f·α).
    With full relaxation, f = acos(S(2α)/(2·S(α)))/α.
    """
    first, second = (np.exp(-time * r1) for time in times)
    with np.errstate(all="ignore"):
        ratio = double / single * (1 - first) / (1 - second)
        constant = ratio * (1 + second)
        cosine = constant / (1 + np.sqrt(1 - 2 * (first - ratio * second) * constant))
        return np.where((single > 0) & (double > 0), np.arccos(cosine) / angle, np.nan).astype(single.dtype)


def plan(files: Files) -> DamScan:
    """Check the two images, and order them by their flip angle."""
    single, double = files.pair("FlipAngle")
    angle = single.number("FlipAngle")
    if abs(double.number("FlipAngle") / angle - 2) > 0.02:
        raise double.fault(
            "FlipAngle",
            f"is {double.metadata['FlipAngle']}, and not twice the other image's {np.degrees(angle):g}",
        )
    if single.optional(TR) is None and double.optional(TR) is None:
        files.journal.note(
            f"{single.relative} states no {TR}, so the signal is taken to recover fully between its pulses."
        )
        return DamScan("TB1DAM", (single, double), (angle,))
    times = single.number(TR), double.number(TR)
    if min(times) < _RECOVERED:
        files.journal.note(
            f"{single.relative} is solved for its TR of {times[0]:g} s. If a saturation pulse preceded each "
            f"image, pass --metadata TB1DAM:{TR}=60."
        )
    return DamScan("TB1DAM", (single, double), (angle,), times=times)


def measure(scan: DamScan, images: Volume, settings: TransmitSettings, locate: Locate) -> MeasuredField:
    """Return the field, as ratios, of the (2, x, y, z) `images` of a typical brain."""
    single, double = images.data
    if np.array_equal(single, double):  # which would pass for an even field
        names = " and ".join(image.relative for image in scan.images)
        raise BadDataError(f"{names} are the same image: one is a copy. Convert both again. {WAY_OUT}")
    return within_signal(double_angle(single, double, scan.angles[0], scan.times), images.like(single))


def with_r1(scan: DamScan, typical: Volume, r1: Volume) -> Array:
    """Return the (x, y, z) ratios that the signals behind a `typical` field give with this `r1` in 1/s.

    `r1` is 0 where it is unknown.
    """
    angles, rates = typical.data * scan.angles[0], _effective_r1(r1, scan.times[0], typical.grid)
    single, double = (ernst(n * angles, time, np.array(_TYPICAL_R1)) for n, time in enumerate(scan.times, 1))
    return double_angle(single, double, scan.angles[0], scan.times, rates)


def _effective_r1(r1: Volume, tr: float, grid: Grid) -> Array:
    """On the scan's `grid`. Its voxels mix their tissues' recoveries, in which slow fluid counts the most."""
    rates = r1.data.clip(*_POSSIBLE_R1)
    slowest, median = np.percentile(rates[r1.data > 0], [2, 50])
    ends = np.array([max(slowest, _FLUID_R1), min(median, _GREY_R1)])
    is_mixed = (rates > ends[0]) & (rates < ends[1])
    left = np.where(is_mixed, np.interp(rates, ends, np.exp(-tr * ends)), np.exp(-tr * rates))
    weights, spacing = (r1.data > 0) * (1 - left), grid.voxel_volume ** (1 / 3)
    sums = shrink(r1.like(np.array([left * weights, weights], np.float32)), spacing)
    total, share = sums.data
    mean = np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0.01 * share.max())
    return -np.log(resample(extend(sums.like(mean)), grid).data.clip(1e-30)) / tr


METHOD = Method("by the double-angle method", plan, measure, with_r1=with_r1)
