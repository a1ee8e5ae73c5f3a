"""A transmit scan whose signal does not recover depends on R1, and R1 on its field. Both are solved here."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.findings import STOPS, Messages, check
from bids_hmri.core.names import MT_PULSE
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.numerics.physics.parameters import SignalModel
from bids_hmri.numerics.physics.transmit import MeasuredField, smooth_and_extend
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.participant.align import AlignedRun
from bids_hmri.participant.fit.coarse import CoarseRun
from bids_hmri.participant.fit.decay import Fitted
from bids_hmri.participant.transmit import METHODS
from bids_hmri.participant.transmit.field import TransmitField
from bids_hmri.participant.transmit.planning import HIGHEST_UNICORT_FIELD
from bids_hmri.participant.workspace import Workspace

_MOST_ROUNDS = 30  # of R1 and the transmit field; with a TR of 2 s, each leaves a third of the error
_FINE = 2.0  # mm in a human head; an R1 from larger voxels would hide their fluid
_DIM = 0.15  # of the median signal; bone and air add nothing to a transmit scan's voxel
_SETTLED = 1e-4  # by which a round still moves the field, on average
_QUICK, _HARMLESS = 10.0, 1.0  # an R1 in 1/s that recovers within any TR; percent of the field
_LEAST_PRINT = 0.005  # the SD of the tissues' pattern, in the log of the field
_MOST_PRINT = 0.3  # only outliers exceed it
_PRINT_FWHM, _FEWEST_FOR_PRINT = 4, 2000  # voxels
LEAST_SHOWN = 0.15
USUAL_MEDIAN = (85, 104)  # percent, over a whole head; a scan that had recovered comes out higher
_STATE_RECOVERY = (
    "Check the scan's RepetitionTimeExcitation. If a saturation pulse was used, pass "
    "--metadata TB1DAM:RepetitionTimeExcitation=60."
)


def solve_recovery(
    aligned: AlignedRun,
    transmit: dict[str, TransmitField],
    fitted: Fitted,
    model: SignalModel,
    work: Workspace,
) -> dict[str, TransmitField]:
    """Return a run's `transmit` fields, with those that depend on R1 solved for the head's own."""
    plan, region = aligned.plan, aligned.reference.region
    scans = {
        name: s for name, s in (*plan.transmit.items(), (MT_PULSE, plan.mt_transmit)) if s and s.depends_on_r1
    }
    if not scans:
        return transmit
    levels = region.volume(np.nan_to_num(fitted.signals.levels, posinf=0))
    coarse = CoarseRun.of(levels, _FINE * aligned.reference.scale, 0.5, plan, model)
    is_bright = coarse.levels[0] > _DIM * np.median(coarse.levels[0])

    def own_r1(fields: Mapping[str, TransmitField]) -> Volume:
        r1 = coarse.maps(fields)["R1map"]
        return coarse.region.volume(np.where(is_bright & (r1 > 0), r1, 0))

    r1 = own_r1(transmit)
    if not r1.data.any():
        return transmit
    doubts = {name: recovery_not_shown(s, _tissue_shown(transmit[name], s, r1)) for name, s in scans.items()}
    for name in filter(doubts.get, scans):
        recovered = _with_own_r1(transmit[name], scans[name], r1.like(_QUICK * (r1.data > 0)))
        median, without = (each.summary.median or 0 for each in (transmit[name], recovered))
        if abs(median - without) > _HARMLESS:
            recovery_unknown(scans[name], median, plan.field_strength)
    work.journal.warn([finding for findings in doubts.values() for finding in findings])
    for _ in range(_MOST_ROUNDS):
        solved = {name: _with_own_r1(transmit[name], s, r1) for name, s in scans.items() if not doubts[name]}
        moves = [np.abs(each.field.data - transmit[name].field.data).mean() for name, each in solved.items()]
        transmit = transmit | solved
        if max(moves, default=0) < _SETTLED:
            break
        r1 = own_r1(transmit)
    return transmit


def _ratios_with(transmit: TransmitField, scan: TransmitScan, r1: Volume) -> Array:
    correct, typical = METHODS[scan.method].with_r1, transmit.measured
    assert correct is not None
    return scan.gain * correct(scan, typical.like(typical.data / scan.gain), r1)


def _with_own_r1(transmit: TransmitField, scan: TransmitScan, r1: Volume) -> TransmitField:
    """Return the field of a `scan` whose signals depend on R1, given the head's `r1` in 1/s."""
    typical = transmit.measured
    measured = MeasuredField(typical.like(_ratios_with(transmit, scan, r1)), np.isfinite(typical.data))
    field = smooth_and_extend(measured, transmit.summary.smoothing_fwhm or 0.0)
    return replace(transmit, field=field, summary=transmit.summary.updated(median=100 * measured.median))


def _tissue_shown(transmit: TransmitField, scan: TransmitScan, r1: Volume) -> float:
    """Return how much is there of the detail that `r1` should print on such a scan; NaN if it is faint."""
    typical = transmit.measured
    with np.errstate(all="ignore"):
        seen = np.log(typical.data)
        expected = seen - np.log(_ratios_with(transmit, scan, r1))
    known = np.abs(expected) < _MOST_PRINT
    fwhm = _PRINT_FWHM * float(typical.grid.spacing.max())
    seen, expected = (
        (image - smooth_weighted(typical.like(np.where(known, image, 0)), known, fwhm).data)[known]
        for image in (seen, expected)
    )
    if known.sum() < _FEWEST_FOR_PRINT or expected.std() < max(_LEAST_PRINT, seen.std() / 4):
        return np.nan
    return float(seen.clip(-_MOST_PRINT, _MOST_PRINT) @ expected / (expected @ expected))


@check(
    "recovery-not-shown",
    limit="A double-angle scan's TR is short enough for the tissues to show in its field, but the scan has "
    f"under {LEAST_SHOWN:.0%} of that pattern.",
    reason="The stated TR may be wrong, or a saturation pulse may have reset the signal before each image. "
    "The head's own R1 would then print anatomy on the field.",
    remedy=_STATE_RECOVERY,
    effect="The field is solved with a typical brain's R1.",
)
def recovery_not_shown(scan: TransmitScan, shown: float) -> Messages:
    if shown < LEAST_SHOWN:
        yield f"{scan.images[0].relative} does not show the differences between tissues that its TR implies."


@check(
    "recovery-unknown",
    limit=f"As for `recovery-not-shown`, but the TR matters, and the field's median lies outside "
    f"{USUAL_MEDIAN[0]} to {USUAL_MEDIAN[1]}% or the scans are from above {HIGHEST_UNICORT_FIELD:g} T.",
    reason="Nothing then confirms the stated TR, and a wrong one moves R1 by up to a third.",
    remedy=_STATE_RECOVERY,
    effect=STOPS,
)
def recovery_unknown(scan: TransmitScan, median: float, tesla: float | None) -> Messages:
    if not USUAL_MEDIAN[0] < median < USUAL_MEDIAN[1] or (tesla or 0) > HIGHEST_UNICORT_FIELD:
        yield (
            f"{scan.images[0].relative} does not show the differences between tissues that its TR implies, "
            f"and with that TR the field's median is {median:.0f}%."
        )
