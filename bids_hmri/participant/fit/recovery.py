"""A transmit scan whose signal does not recover depends on R1, and R1 on its field. Both are solved here."""

from collections.abc import Mapping

import numpy as np

from bids_hmri.core.arrays import Volume
from bids_hmri.core.findings import STOPS, Messages, check
from bids_hmri.core.names import MT_PULSE
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.numerics.physics.parameters import SignalModel
from bids_hmri.participant.align import AlignedRun
from bids_hmri.participant.fit.coarse import CoarseRun
from bids_hmri.participant.fit.decay import Fitted
from bids_hmri.participant.transmit.field import TransmitField, tissue_shown, with_own_r1
from bids_hmri.participant.transmit.planning import HIGHEST_UNICORT_FIELD
from bids_hmri.participant.workspace import Workspace

_MOST_ROUNDS = 30  # of R1 and the transmit field; with a TR of 2 s, each leaves a third of the error
_FINE = 2.0  # mm in a human head; an R1 from larger voxels would hide their fluid
_DIM = 0.15  # of the median signal; bone and air add nothing to a transmit scan's voxel
_SETTLED = 1e-4  # by which a round still moves the field, on average
_QUICK, _HARMLESS = 10.0, 1.0  # an R1 in 1/s that recovers within any TR; percent of the field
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
    doubts = {name: recovery_not_shown(s, tissue_shown(transmit[name], s, r1)) for name, s in scans.items()}
    for name in filter(doubts.get, scans):
        recovered = with_own_r1(transmit[name], scans[name], r1.like(_QUICK * (r1.data > 0)))
        median, without = (each.summary.median or 0 for each in (transmit[name], recovered))
        if abs(median - without) > _HARMLESS:
            recovery_unknown(scans[name], median, plan.field_strength)
    work.journal.warn([finding for findings in doubts.values() for finding in findings])
    for _ in range(_MOST_ROUNDS):
        solved = {name: with_own_r1(transmit[name], s, r1) for name, s in scans.items() if not doubts[name]}
        moves = [np.abs(each.field.data - transmit[name].field.data).mean() for name, each in solved.items()]
        transmit = transmit | solved
        if max(moves, default=0) < _SETTLED:
            break
        r1 = own_r1(transmit)
    return transmit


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
