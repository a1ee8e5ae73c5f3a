"""The faults that many voxels of a train share. They can be measured far better than one voxel allows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.findings import Messages, check
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.scans import Scan
from bids_hmri.derivatives.metrics import Metrics
from bids_hmri.numerics.noise import correlation, parity
from bids_hmri.numerics.noise.floor import NoiseFloor
from bids_hmri.numerics.noise.pools import Pools
from bids_hmri.numerics.noise.trains import Train
from bids_hmri.numerics.physics.decay import DecayFit
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.participant.align import AlignedRun, Echoes
from bids_hmri.participant.workspace import Workspace

_TELLING_TRAIN = 0.005  # seconds, over which tissue decays and air does not
_SAME_FLOOR = {True: 1.5, False: 1.05}  # between contrasts, with and without such a train; bandwidths differ


@dataclass(frozen=True)
class Mended:
    """What was removed from a run's echoes, by contrast."""

    floors: dict[str, NoiseFloor] = field(default_factory=dict)
    gains: dict[str, float] = field(default_factory=dict)  # percent; the median of the even echoes'


def mend_echoes(echoes: list[Echoes], aligned: AlignedRun, work: Workspace) -> Mended:
    """Replace a run's `echoes`, one contrast at a time, by those without a raised floor or a zigzag."""
    if not work.settings.decay.corrects_echoes:
        return Mended()
    plan, names = aligned.plan, list(aligned.contrasts)
    measured = _floors_of(aligned)
    shared = next(filter(None, measured), None)  # one receiver serves all contrasts
    if shared is None:
        work.journal.warn(floor_unknown(plan.contrasts[0].echoes[0]))
    floors = {
        name: f for name, own in zip(names, measured, strict=True) if (f := own or shared) and f.is_raised
    }
    with work.journal.stage("echo corrections"):
        for name, floor in floors.items():
            echoes[names.index(name)] = _without_floor(echoes[names.index(name)], floor)
        gains = even_out(echoes, plan.acquisitions, aligned.reference.region) if plan.fits_decay else {}
    mended = Mended(floors, {names[c]: gain for c, gain in gains.items()})
    work.journal.note(*_notes(mended, plan.prefix))
    return mended


def _floors_of(aligned: AlignedRun) -> list[NoiseFloor | None]:
    """Dim tissue can pass for air in one contrast, but it does not have the same level in all."""
    contrasts = aligned.contrasts.values()
    floors = [contrast.intensities.floor for contrast in contrasts]
    levels = [floor.level for floor in floors if floor]
    is_telling = all(np.ptp(contrast.times) > _TELLING_TRAIN for contrast in contrasts)
    agree = len(levels) > 1 - is_telling and max(levels) < _SAME_FLOOR[is_telling] * min(levels)
    return [floor if floor and (agree or not floor.is_raised) else None for floor in floors]


def _without_floor(echoes: Echoes, floor: NoiseFloor) -> Echoes:
    def excess(echo: Array) -> Array:
        return np.divide(echo, floor.removed_from(echo), out=np.ones_like(echo), where=echo > 0)

    return echoes.divided_by(np.array(in_parallel(excess, echoes.magnitude)))


def even_out(echoes: list[Echoes], acquisitions: Sequence[Acquisition], region: Region) -> dict[int, float]:
    """Replace the `echoes` whose even ones have a gain. Return its median in percent, by their index.

    A train that is too short to show its gain takes that of a longer one with the same readout.
    """
    pools, times = Pools(region), [a.echo_times for a in acquisitions]
    evens = [parity.even_echoes(own, times) for own in times]
    long = [c for c, even in enumerate(evens) if parity.can_show_gain(even)]

    def measure(c: int) -> tuple[int, Array | None]:
        return c, parity.measure_gain(echoes[c].magnitude, times[c], evens[c], pools)

    gains = dict(in_parallel(measure, long))
    medians = {}
    for c, gain in enumerate(_lent_to_short_trains(gains, times)):
        if gain is not None:
            echoes[c] = echoes[c].divided_by(np.where(evens[c][:, None], gain, np.float32(1)))
            medians[c] = 100 * (float(np.median(gain[pools.picked])) - 1)
    return medians


def _lent_to_short_trains(
    measured: dict[int, Array | None], times: Sequence[Sequence[float]]
) -> list[Array | None]:
    """For each train, what was `measured` in it, or else in the first with the same readout."""
    return [
        measured[c]
        if c in measured
        else next((found for n, found in measured.items() if parity.share_readout(own, times[n])), None)
        for c, own in enumerate(times)
    ]


def with_shared_noise(
    fit: DecayFit, echoes: Sequence[Echoes], sound: Array, acquisitions: Sequence[Acquisition], region: Region
) -> tuple[DecayFit, dict[int, float]]:
    """Return the `fit` with variances for the noise that `sound` voxels share, and its correlations."""
    pools, times = Pools(region), [a.echo_times for a in acquisitions]
    sampled = fit.select(pools.picked)
    rates = sampled.r2star[np.isfinite(sampled.r2star)]
    if not rates.size:
        return fit, {}
    trains = [Train(own, float(np.median(rates))) for own in times]

    def measure(c: int) -> tuple[int, Array | None]:
        signal, fitted = echoes[c].magnitude[:, pools.picked], sampled.predict(c, times[c])
        return c, correlation.measure_correlation(signal, fitted, sound[pools.picked], trains[c], pools)

    long = [c for c, own in enumerate(times) if len(own) >= correlation.FEWEST_ECHOES]
    found = dict(in_parallel(measure, long))
    each = _lent_to_short_trains(found, times)
    medians = {c: float(np.median(rho[pools.picked])) for c, rho in enumerate(each) if rho is not None}
    return correlation.allowing_for(each, fit, trains), medians


def _notes(mended: Mended, prefix: str) -> Iterator[str]:
    for floor in list(mended.floors.values())[:1]:
        kind = f"a constant offset of {floor.offset:.3g}"
        if not floor.offset:
            kind = f"a noise floor like that of a sum of squares of {floor.channels:.0f} channels"
        yield f"The air in {prefix} shows {kind}, which is removed."
    if mended.gains:
        sizes = ", ".join(f"{name} {gain:+.1f}%" for name, gain in mended.gains.items())
        yield f"In {prefix}, a gain of the even echoes over the odd ones is removed (median: {sizes})."


@check(
    "noise-floor-unknown",
    limit="The sidecar's `CoilCombinationMethod` is a sum of squares, and the images hold no air in which "
    "its noise floor could be measured.",
    reason="That floor raises weak signals most, so it lowers R2* and MTsat. With 32 channels, it can take a "
    "tenth from MTsat.",
    remedy="Supply the images without a mask or a crop.",
)
def floor_unknown(scan: Scan) -> Messages:
    if re.fullmatch(r"r?sos|rss|.*sum.?of.?squares", str(scan.metadata.get("CoilCombinationMethod")), re.I):
        yield f"{scan.relative} is a sum of squares, and shows no air from which to measure its noise floor."


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if any(run.floor_channels or run.floor_offset for run in metrics.each_run):
        yield "The noise floor of the magnitude images was measured in the air, and removed."
    if any(run.even_echo_gain for run in metrics.each_run):
        yield "A smooth gain between odd and even echoes was estimated, and divided out."
