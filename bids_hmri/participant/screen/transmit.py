"""Screening a transmit field that only its header places, against the contrasts' own pattern."""

import numpy as np

from bids_hmri.core.arrays import Array
from bids_hmri.core.findings import Messages, check
from bids_hmri.numerics.likeness.contrasts import CoarseHead
from bids_hmri.numerics.likeness.fields import FieldFit, fit_to_contrasts
from bids_hmri.numerics.physics.parameters import estimate_parameters
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.align import AlignedRun
from bids_hmri.participant.fit.feedback import motion_left
from bids_hmri.participant.fit.maps import Fields, signal_model
from bids_hmri.participant.workspace import Workspace

LEAST_BIAS, LEAST_SHIFT, MOST_LEFT = 0.03, 14.0, 0.55
MOST_BIAS = 0.1
_BIAS_PER_MM = 0.012  # of R1, where a movement's change of the receive field stays uncorrected


def screen_transmit(aligned: AlignedRun, head: CoarseHead | None, fields: Fields, work: Workspace) -> None:
    """Warn if the run's field would fit its contrasts far better in another place."""
    plan = aligned.plan
    transmit = fields.transmit.get(next(iter(plan.transmit), ""))
    if head is None or transmit is None or transmit.is_registered:
        return
    moved = motion_left(aligned, fields.receive) / aligned.reference.scale
    if work.journal.knows_cause or (moved and not plan.follows_motion):  # any bias could pass for a shift
        return
    with work.journal.stage("screening"):
        receive = fields.receive
        logs = head.logs + np.nan_to_num(head.rates[0]) * _early_times(aligned)[:, None, None, None]
        if receive.fields:
            logs -= np.log([resample(receive.of(name), head.outline.grid).data for name in aligned.contrasts])
        model = signal_model(work.settings.maps, plan.field_strength)
        with np.errstate(all="ignore"):
            found = estimate_parameters(np.exp(logs).reshape(len(logs), -1), plan.acquisitions, [1.0], model)
        maps = {name: estimate.value.reshape(head.known.shape) for name, estimate in found.items()}
        fit = fit_to_contrasts(transmit.field, head, maps["R1map"], maps.get("MTsat"))
    least = max(LEAST_BIAS, _BIAS_PER_MM * moved)
    work.journal.warn(transmit_shifted(transmit.name, fit, least, head.scale) if fit else [])


def _early_times(aligned: AlignedRun) -> Array:
    """Only their differences count, and those are zero in most protocols."""
    times = np.array([contrast.times[0] for contrast in aligned.contrasts.values()])
    return times - times[0]


@check(
    "transmit-misplaced",
    limit="With a transmit field that only its header places, R1 keeps a regional bias of over "
    f"{LEAST_BIAS:.0%}, and under {MOST_LEFT:.0%} of that is left when the field is shifted by "
    f"{LEAST_SHIFT:g} mm or more. Or it keeps over {MOST_BIAS:.0%}, and far more than it has without the "
    "field.",
    reason="Before its correction, R1 shows the true field's pattern, so a map without a mask or an "
    "anatomical image can be checked against it.",
    remedy="Register the map to the contrasts, or supply the scans that it was made from.",
)
def transmit_shifted(name: str, fit: FieldFit, least: float, scale: float) -> Messages:
    is_better_elsewhere = fit.best < MOST_LEFT * fit.placed and fit.shift >= LEAST_SHIFT * scale
    if fit.placed > least and is_better_elsewhere:
        yield (
            f"With {name}, R1 is typically {fit.placed:.0%} off from region to region. The map fits the "
            f"contrasts far better about {fit.shift:.0f} mm from its position, so it is shifted against the "
            "head, or one contrast is shaded unlike the others."
        )
    elif fit.placed > max(MOST_BIAS, 2 * least, 1.5 * fit.unaided):
        yield (
            f"With {name}, R1 is typically {fit.placed:.0%} off from region to region, and more than "
            "without it. The map is turned or shifted against the head, or belongs to other scans."
        )
