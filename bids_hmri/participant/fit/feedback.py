"""The fields that rest on the maps: the receive field's change, and a transmit field that needs R1.

Both are smooth, so they are found in turn with maps from coarse copies of the signals.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Volume, bounding_box, mean_displacement
from bids_hmri.core.findings import Messages, check
from bids_hmri.derivatives.metrics import Metrics
from bids_hmri.numerics.physics.parameters import SignalModel
from bids_hmri.numerics.physics.shading import follow_shading
from bids_hmri.numerics.physics.smooth_bias import COARSE
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant.align import AlignedRun
from bids_hmri.participant.fit.coarse import CoarseRun
from bids_hmri.participant.fit.decay import Fitted
from bids_hmri.participant.fit.maps import Fields, signal_model
from bids_hmri.participant.fit.recovery import solve_recovery
from bids_hmri.participant.main_field.phase import on_grid
from bids_hmri.participant.receive.field import ReceiveFields
from bids_hmri.participant.workspace import Workspace

_MARGIN = 30.0  # mm in a human head: around the brain, where it may move to
MOST_UNCORRECTED_MOTION = 2.0  # mm


def refine_fields(
    aligned: AlignedRun, fields: Fields, fitted: Fitted, work: Workspace
) -> tuple[Fields, Fitted]:
    """Return a run's fields as its own maps complete them, and its fit with any new receive fields."""
    if "R1map" not in aligned.plan.maps:
        return fields, fitted
    model = signal_model(work.settings.maps, aligned.plan.field_strength)
    with work.journal.stage("transmit and receive fields"):
        fields, fitted = follow_motion(aligned, fields, fitted, model)
        fields = replace(fields, transmit=solve_recovery(aligned, fields.transmit, fitted, model, work))
    if not aligned.plan.awaits_anatomy:
        review_motion(aligned, fields.receive, work)
    return fields, fitted


def review_motion(aligned: AlignedRun, receive: ReceiveFields, work: Workspace) -> None:
    """Tell the user what became of the receive field's change."""
    work.journal.warn(uncorrected_motion(aligned, receive))
    if receive.changes:
        work.journal.note(
            f"The head moved between the contrasts of {aligned.plan.prefix}, so the receive field's change "
            "is estimated from its own shading. In a real coil about a third of that error stays; a "
            "head-coil scan before each contrast removes more."
        )


def _motions(aligned: AlignedRun) -> list[Array]:
    """From where each tissue lay in the coil during the first contrast to where it lay during each."""
    contrasts = list(aligned.contrasts.values())
    return [np.linalg.inv(contrasts[0].to_contrast) @ contrast.to_contrast for contrast in contrasts]


def follow_motion(
    aligned: AlignedRun, fields: Fields, fitted: Fitted, model: SignalModel, damage: Array | float = 0.0
) -> tuple[Fields, Fitted]:
    """Estimate the receive field's change anew with these transmit fields, and apply it to the fit.

    Voxels with an (x, y, z) share of `damage` have no say, since their water does not follow their R1.
    """
    reference, before, motions = aligned.reference, fields.receive, _motions(aligned)
    if not aligned.plan.follows_motion or np.allclose(motions, np.eye(4), atol=1e-6):
        return fields, fitted
    region, scale, names = reference.region, reference.scale, list(aligned.contrasts)
    brain = on_grid(reference.rough_brain, region.grid, scale) & region.mask & (damage == 0)
    if not brain.any():
        return fields, fitted

    def sensitivities(receive: ReceiveFields) -> Array:
        if not receive.fields:
            return np.ones((len(names), 1), np.float32)
        return np.array([sample(receive.of(name), region) for name in names])

    removed = sensitivities(before)
    levels = np.where(brain[region.mask], np.nan_to_num(fitted.signals.levels, posinf=0) * removed, 0)
    box = bounding_box(brain, region.grid.steps_for(_MARGIN * scale))
    coarse = CoarseRun.of(region.volume(levels).crop(box), COARSE * scale, 0.9, aligned.plan, model)
    voxel = region.grid.voxel_volume ** (1 / 3)
    found = follow_shading(
        lambda changes: coarse.maps(fields.transmit, changes), coarse.region, motions, scale, voxel
    )
    if found is None:
        return fields, fitted
    changes = {names[c]: change for c, change in found.changes.items()}
    grid = coarse.region.grid
    first = before.of(names[0]) if before.fields else Volume(np.ones(grid.shape, np.float32), grid.affine)
    each = {name: first.like(first.data * resample(c, first.grid).data) for name, c in changes.items()}
    receive = replace(
        before,
        fields={name: each.get(name, first) for name in names} if each or before.changes else before.fields,
        changes={
            n: 100 * float(np.sqrt(np.mean((c.data[coarse.region.mask] - 1) ** 2)))
            for n, c in changes.items()
        },
        is_followed=not found.contradicted,
    )
    if each or before.changes:
        fitted = fitted.divided_by(sensitivities(receive) / removed)
    return replace(fields, receive=receive), fitted


def motion_left(aligned: AlignedRun, receive: ReceiveFields) -> float:
    """Return by how many mm the head moved between its contrasts, or 0 if the receive fields allow for it."""
    plan, reference = aligned.plan, aligned.reference
    if receive.is_followed or plan.is_prescan_normalised or (plan.receive and len(plan.receive.head) > 1):
        return 0.0
    sphere = reference.image.grid.centre + 55 * reference.scale * np.vstack(
        [np.eye(3), -np.eye(3)]
    )  # a brain
    return max(mean_displacement(motion, sphere) for motion in _motions(aligned))


@check(
    "uncorrected-motion",
    limit=f"The head moved by over {MOST_UNCORRECTED_MOTION:g} mm between contrasts that have neither a "
    "head-coil scan each nor prescan normalisation (the scanner's own removal of receive shading). The "
    "receive field's change was not estimated from the head itself, or the maps contradict that estimate.",
    reason="The coil stays still while the head moves, so each contrast is shaded differently. The shading "
    "then no longer cancels between the contrasts, and biases R1 and MTsat.",
    remedy="Use --receive auto, with images whose headers are the scanner's. A quick head-coil scan before "
    "each contrast removes these errors best.",
)
def uncorrected_motion(aligned: AlignedRun, receive: ReceiveFields) -> Messages:
    plan, moved = aligned.plan, motion_left(aligned, receive)
    if moved > MOST_UNCORRECTED_MOTION * aligned.reference.scale:
        yield (
            f"The head moved by {moved:.1f} mm between the contrasts of {plan.prefix}, and no receive field "
            "per contrast corrects for it."
        )


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    if any(run.receive_change for run in metrics.each_run):
        yield (
            "Where the head had moved between contrasts, the change of the receive field was computed from "
            "that motion and from the smooth bias of the amplitude, which was taken as fixed in the scanner."
        )
