"""What the user is told of an estimated transmit field."""

from collections.abc import Iterable

from bids_hmri.core.findings import Checklist, Messages
from bids_hmri.dataset.plan import Job, RunPlan, TransmitScan
from bids_hmri.derivatives.metrics import Steps
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.derivatives.previews import Slicer
from bids_hmri.participant import read
from bids_hmri.participant.align import review_placements
from bids_hmri.participant.screen.echoes import voxel_order
from bids_hmri.participant.transmit.field import TransmitField, estimate_field
from bids_hmri.participant.transmit.method import WAY_OUT
from bids_hmri.participant.workspace import Workspace

USUAL_MEDIAN, LEAST_MEDIAN_ABOVE_4T = (80, 120), 60  # percent
LEAST_CENTRE_OVER_RIM = 0.97
MOST_OVERHANG = 0.03
MOST_STEP, MOST_ROUGHNESS = 0.04, 0.02

transmit_checks = Checklist[[TransmitField, Job]]()


def map_transmit_alone(scan: TransmitScan, plan: RunPlan, outputs: Outputs, work: Workspace) -> None:
    """Estimate and write the field of a scan that serves no contrast."""
    with work.journal.stage("transmit field"):
        transmit = estimate_field(scan, work.settings)
    review_transmit([transmit], work)
    work.journal.note(*read.note_scale(transmit.scale))
    outputs = outputs.stating(Steps=Steps(transmit_correction=scan.method), Field=transmit.summary)
    outputs.image("TB1map", 100 * transmit.field.data)
    work.previews.add(f"transmit/{plan.prefix}", Slicer.of_grid(outputs.header.grid), transmit.field)
    work.record(transmit=work.metrics.transmit | {plan.prefix: transmit.summary})
    work.steps["transmit_correction"] = scan.method


@transmit_checks.add(
    "images-disagree",
    limit=f"A slice of the measured transmit field lies over {MOST_STEP:.0%} off the mean of its neighbours, "
    f"or a ready-made map has detail of typically over {MOST_ROUGHNESS:.0%} at the scale of tissues.",
    reason="A transmit field is smooth along every axis. R1 changes with its square, so each step or pattern "
    "appears twice as large in the maps.",
    remedy=f"Convert the scan again, and check that it is a map of the flip angle. {WAY_OUT}",
)
def transmit_rough(transmit: TransmitField, job: Job) -> Messages:
    if transmit.step > MOST_STEP:
        yield (
            f"The field of {transmit.name} jumps by at least {transmit.step:.0%} between slices, as no real "
            "field does. Its slices are in the wrong order, or differ in gain."
        )
    elif transmit.roughness > MOST_ROUGHNESS:
        yield (
            f"{transmit.name} is not smooth, as a transmit field is: it varies by {transmit.roughness:.0%} "
            "within a centimetre or two, so it shows anatomy or an artefact."
        )


@transmit_checks.add(
    "transmit-scale",
    limit=f"The transmit field's median lies outside {USUAL_MEDIAN[0]} to {USUAL_MEDIAN[1]}%. Above 4 T, or "
    f"if there are only calibration scans, the lower limit is {LEAST_MEDIAN_ABOVE_4T}%.",
    reason="Scanners calibrate the field to about 100%, so a median far from that suggests a wrong scale, "
    "which would bias R1. At 7 T the median can be lower, because the field falls steeply away from the "
    "head's centre.",
    remedy="Check the scale and FlipAngle of {scan}: R1 changes with the square of this field.",
)
def transmit_scale(transmit: TransmitField, job: Job) -> Messages:
    ultra_high = max(run.field_strength or 0 for run in job.runs) > 4 or job.fields_only
    low = LEAST_MEDIAN_ABOVE_4T if ultra_high else USUAL_MEDIAN[0]
    median = transmit.summary.median
    if median is not None and not low <= median <= USUAL_MEDIAN[1]:
        message = (
            f"The transmit field's median is {median:.0f}%, far from the 100% that scanners calibrate to."
        )
        yield message, {"scan": transmit.name}


@transmit_checks.add(
    "transmit-inverted",
    limit=f"In the middle of a human head, the transmit field is under {LEAST_CENTRE_OVER_RIM:.0%} of that "
    "further out.",
    reason="The usual transmit coil gives a field that is strongest in the middle, and an inverted field "
    "adds bias to the maps instead of removing it. Swapped images, reversed flip angles or a map of one "
    "over the field invert the pattern, but leave the median plausible.",
    remedy="Check the order of its images and their FlipAngle. Only a local coil or RF shimming gives such "
    "a field.",
)
def transmit_inverted(transmit: TransmitField, job: Job) -> Messages:
    if transmit.centre_over_rim < LEAST_CENTRE_OVER_RIM:
        yield (
            f"The field of {transmit.name} is weakest in the middle of the head, at "
            f"{transmit.centre_over_rim:.0%} of that further out. It appears inverted, as by swapped images."
        )


@transmit_checks.add(
    "transmit-reoriented",
    limit="A contrast was reoriented after scanning (its sform differs from its qform), and nothing shows "
    "that the transmit scan was reoriented too. This applies only to a transmit scan that is placed by its "
    "header, and not by registration.",
    reason="The transmit field would otherwise lie in the wrong place. Tools that reorient images change "
    "the sform, and leave the scanner's position in the qform.",
    remedy="Check the field's position in the report. Better, reorient all scans of a session together.",
    effect="The scan is moved as the contrast was.",
)
def transmit_reoriented(transmit: TransmitField, job: Job) -> Messages:
    if transmit.reoriented:
        yield f"The contrasts were reoriented without {transmit.name}, so it is placed by their qform."


@transmit_checks.add(
    "transmit-misplaced",
    limit="A masked transmit map, placed by its header, is shifted against the head. Over "
    f"{MOST_OVERHANG:.0%} of it lies in the air on one side, and as much of the head is uncovered on the "
    "other.",
    reason="A shifted field gives each voxel the wrong correction, which biases R1 and PD. The map shows "
    "no anatomy to register, so only its outline can be checked.",
    remedy="Register the map to the contrasts, or supply the scans that it was made from.",
)
def transmit_misplaced(transmit: TransmitField, job: Job) -> Messages:
    if transmit.overhang > MOST_OVERHANG:
        yield (
            f"{transmit.name} is shifted against the head: at least {transmit.overhang:.0%} of it lies "
            "in the air on one side. Its position is wrong, and so are R1 and PD."
        )


@transmit_checks.add(
    "transmit-units",
    limit="The `Units` of a `TB1map` say percent but its median is near 1, or they say ratio but its "
    "values look like percentages.",
    reason="No transmit field is off a hundredfold, so the stated unit must be wrong.",
    remedy="Mend Units in its sidecar.",
    effect="The values decide.",
)
def transmit_units(transmit: TransmitField, job: Job) -> Messages:
    if transmit.overruled_units:
        yield f"The values of {transmit.name} contradict its Units, {transmit.overruled_units!r}."


def review_transmit(fields: Iterable[TransmitField], work: Workspace) -> None:
    """Run all checks of these fields, and note what was mended."""
    for transmit in fields:
        work.journal.warn(voxel_order(transmit.rearranged))
        work.journal.warn(review_placements(transmit.placements) + read.saturated(transmit.saturation))
        work.journal.warn(read.phase_scale(transmit.phase_from_wraps) + transmit_checks(transmit, work.job))
        if transmit.rim_voxels:
            work.journal.note(
                f"{transmit.name} fades into the zeros around it, as if it was masked and then "
                f"resampled. The {transmit.rim_voxels:,} voxels of that dark rim are replaced by the field's "
                "continuation."
            )
