"""Transmit and receive fields"""

from collections.abc import Iterator

import numpy as np

from bids_hmri.derivatives.metrics import Finding
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.numerics.spatial.resampling import sample
from bids_hmri.quality.alignment import review_placements
from bids_hmri.quality.check import STOPS, Checklist, Message, check
from bids_hmri.quality.intensities import saturated
from bids_hmri.results.job import Anatomy
from bids_hmri.results.plan import Job, ReceivePlan, TransmitScan
from bids_hmri.results.run import ReceiveFields, RunResult, TransmitField

WAY_OUT = "To go on without it, pass --transmit unicort or --transmit none."
MOST_DISCARDED = 0.6
LEAST_USABLE_COVERAGE = 0.05
USUAL_MEDIAN, LEAST_MEDIAN_ABOVE_4T = (80, 120), 60  # percent
WEAK_EXCITATION, MOST_WEAK_SHARE = 0.7, 0.01
MOST_DRIFT = 3.0  # mm
LEAST_CENTRE_OVER_RIM = 0.97
MOST_OVERHANG = 0.03
LEAST_PRESENCE = 0.4

transmit_checks = Checklist[[TransmitField, Job]]()
receive_checks = Checklist[[ReceiveFields, ReceivePlan]]()
review_unicort = Checklist[[RunResult, Anatomy]]()


def review_transmit(transmit: TransmitField, job: Job) -> list[Finding]:
    findings = review_placements(transmit.placements) + saturated(transmit.saturation)
    return findings + phase_scale(transmit.phase_from_wraps) + transmit_checks(transmit, job)


def review_receive(receive: ReceiveFields, plan: ReceivePlan) -> list[Finding]:
    return (
        review_placements(receive.placements) + saturated(receive.saturation) + receive_checks(receive, plan)
    )


@check(
    "transmit-unsolved",
    limit="The transmit field cannot be computed from a transmit scan's images in over "
    f"{MOST_DISCARDED:.0%} of the head. A ready-made map may have gaps of any size, unless it is empty.",
    reason="Noise and distortion spoil only the rim of the head, so something is wrong with the scan itself.",
    remedy=f"Its images may be swapped or empty, or their flip angles wrong. {WAY_OUT}",
    effect=STOPS,
)
def transmit_unsolved(measured: MeasuredField, scan: TransmitScan, ready_made: bool) -> Iterator[Message]:
    if np.isnan(measured.median) or (not ready_made and measured.discarded > MOST_DISCARDED):
        yield f"{scan.name}: {scan.method} has no solution in {measured.discarded:.0%} of the head."


@check(
    "transmit-impossible",
    limit="The transmit field's median lies outside the setting `transmit.median_limits`.",
    reason="No scanner is calibrated so badly, so a unit or a flip angle is wrong. Correcting with this "
    "field would make the maps wrong too.",
    remedy=f"Check its FlipAngle and scale, and whether its images are swapped. {WAY_OUT}",
    effect=STOPS,
)
def transmit_impossible(
    measured: MeasuredField, scan: TransmitScan, limits: tuple[float, float]
) -> Iterator[Message]:
    median, (low, high) = 100 * measured.median, limits
    if not low <= median <= high:
        yield (
            f"{scan.name} gives a median transmit field of {median:.0f}%, outside {low:g} to {high:g}% "
            "(transmit.median_limits)."
        )


@check(
    "transmit-elsewhere",
    limit=f"The transmit scan covers under {LEAST_USABLE_COVERAGE:.0%} of the head.",
    reason="Nearly the whole transmit field would be a guess, and so would the correction of the maps.",
    remedy=f"Check its position. {WAY_OUT}",
    effect=STOPS,
)
def transmit_elsewhere(coverage: float, scan: TransmitScan) -> Iterator[Message]:
    if coverage < LEAST_USABLE_COVERAGE:
        yield f"{scan.name} covers {coverage:.0%} of the head."


@check(
    "transmit-scale",
    limit=f"The transmit field's median lies outside {USUAL_MEDIAN[0]} to {USUAL_MEDIAN[1]}%. Above 4 T, or "
    f"if there are only calibration scans, the lower limit is {LEAST_MEDIAN_ABOVE_4T}%.",
    reason="Scanners calibrate the field to about 100%, so a median far from that suggests a wrong scale, "
    "which would bias R1. At 7 T the median can be lower, because the field falls steeply away from the "
    "head's centre.",
    remedy="Check the scale and FlipAngle of {scan}: R1 changes with the square of this field.",
    on=transmit_checks,
)
def transmit_scale(transmit: TransmitField, job: Job) -> Iterator[Message]:
    ultra_high = max(run.field_strength or 0 for run in job.runs) > 4 or job.fields_only
    low, median = LEAST_MEDIAN_ABOVE_4T if ultra_high else USUAL_MEDIAN[0], transmit.summary.median
    if transmit.scan and median is not None and not low <= median <= USUAL_MEDIAN[1]:
        message = (
            f"The transmit field's median is {median:.0f}%, far from the 100% that scanners calibrate to."
        )
        yield message, {"scan": transmit.scan.name}


@check(
    "transmit-inverted",
    limit=f"In the middle of a human head, the transmit field is under {LEAST_CENTRE_OVER_RIM:.0%} of that "
    "further out.",
    reason="The usual transmit coil gives a field that is strongest in the middle, and an inverted field "
    "adds bias to the maps instead of removing it. Swapped images, reversed flip angles or a map of one "
    "over the field invert the pattern, but leave the median plausible.",
    remedy="Check the order of its images and their FlipAngle. Only a local coil or RF shimming gives such "
    "a field.",
    on=transmit_checks,
)
def transmit_inverted(transmit: TransmitField, job: Job) -> Iterator[Message]:
    if transmit.scan and transmit.centre_over_rim < LEAST_CENTRE_OVER_RIM:
        yield (
            f"The field of {transmit.scan.name} is weakest in the middle of the head, at "
            f"{transmit.centre_over_rim:.0%} of that further out. It appears inverted, as by swapped images."
        )


@check(
    "transmit-reoriented",
    limit="A contrast was reoriented after scanning (its sform differs from its qform), and nothing shows "
    "that the transmit scan was reoriented too. This applies only to a transmit scan that is placed by its "
    "header, and not by registration.",
    reason="The transmit field would otherwise lie in the wrong place. Tools that reorient images change "
    "the sform, and leave the scanner's position in the qform.",
    remedy="Check the field's position in the report. Better, reorient all scans of a session together.",
    effect="The scan is moved as the contrast was.",
    on=transmit_checks,
)
def transmit_reoriented(transmit: TransmitField, job: Job) -> Iterator[Message]:
    if transmit.scan and transmit.reoriented:
        yield f"The contrasts were reoriented without {transmit.scan.name}, so it is placed by their qform."


@check(
    "transmit-misplaced",
    limit="A masked transmit map, placed by its header, is shifted against the head. Over "
    f"{MOST_OVERHANG:.0%} of it lies in the air on one side, and as much of the head is uncovered on the "
    "other.",
    reason="A shifted field gives each voxel the wrong correction, which biases R1 and PD. The map shows "
    "no anatomy to register, so only its outline can be checked.",
    remedy="Register the map to the contrasts, or supply the scans that it was made from.",
    on=transmit_checks,
)
def transmit_misplaced(transmit: TransmitField, job: Job) -> Iterator[Message]:
    if transmit.scan and transmit.overhang > MOST_OVERHANG:
        yield (
            f"{transmit.scan.name} is shifted against the head: at least {transmit.overhang:.0%} of it lies "
            "in the air on one side. Its position is wrong, and so are R1 and PD."
        )


@check(
    "transmit-units",
    limit="The `Units` of a `TB1map` say percent but its median is near 1, or they say ratio but its "
    "values look like percentages.",
    reason="No transmit field is off a hundredfold, so the stated unit must be wrong.",
    remedy="Mend Units in its sidecar.",
    effect="The values decide.",
    on=transmit_checks,
)
def transmit_units(transmit: TransmitField, job: Job) -> Iterator[Message]:
    if transmit.scan and transmit.overruled_units:
        yield f"The values of {transmit.scan.name} contradict its Units, {transmit.overruled_units!r}."


@check(
    "phase-scale",
    limit="A phase image wraps (its values jump from one end of their range to the other), but that range "
    "does not equal a whole turn in any known unit.",
    reason="A wrong unit would scale the B0 field that is computed from the phase. Phase always wraps "
    "after a whole turn, so the range shows the unit even if the header's scale factor (slope) is wrong.",
    remedy="Check the header's slope. --set transmit.phase_units gives the unit, or the value of a turn.",
    effect="The range is taken as a whole turn.",
)
def phase_scale(name: str) -> Iterator[Message]:
    if name:
        yield f"The phase in {name} is in no known unit. It wraps, so its range is taken as a whole turn."


@check(
    "weak-excitation",
    limit=f"The transmit field that UNICORT estimates from R1 is under {WEAK_EXCITATION:.0%} in over "
    f"{MOST_WEAK_SHARE:.0%} of the brain.",
    reason="MTsat is too high in those places, and R1 is uncertain. A transmit field at 3 T stays above "
    "this limit, but the flip angle falls below it at the edges of a scanned slab.",
    remedy="See the transmit field in the report, and leave those regions out.",
    on=review_unicort,
)
def weak_excitation(run: RunResult, anatomy: Anatomy) -> Iterator[Message]:
    region, (transmit,) = run.reference.region, run.transmit.values()
    share = np.mean(sample(transmit.field, region)[anatomy.brain[region.mask]] < WEAK_EXCITATION)
    if share > MOST_WEAK_SHARE:
        yield (
            f"In {share:.0%} of the brain the flip angle appears to be under {WEAK_EXCITATION:.0%} of its "
            "mean, as at the edge of a slab. MTsat is too high there, and R1 rests on UNICORT alone."
        )


@check(
    "receive-scan-moved",
    limit=f"The head moved by over {MOST_DRIFT:g} mm between a contrast and its own head-coil scan.",
    reason="The correction assumes that the head lay in the same place for both. After a movement it "
    "removes the wrong shading, and some bias stays in the maps.",
    remedy="Check that each contrast has its own calibration scan; some receive bias remains in R1.",
    on=receive_checks,
)
def receive_scan_moved(receive: ReceiveFields, plan: ReceivePlan) -> Iterator[Message]:
    for contrast, drift in receive.drifts.items():
        if drift > MOST_DRIFT * receive.scale and len(plan.head) > 1:
            yield (
                f"The head moved by {drift:.1f} mm between {plan.head[contrast].relative} and its "
                f"{contrast}, so the scan shows another position's field."
            )


@check(
    "receive-field-absent",
    limit="The head- and body-coil scans give a receive field that varies at least twofold, but the first "
    f"contrast shows under {LEAST_PRESENCE:.0%} of that shading.",
    reason="Correcting for shading that is not there adds a bias to the maps. A contrast is shaded as its "
    "head-coil scan is, unless the scanner has evened it out.",
    remedy="If the contrasts are prescan-normalised, pass --receive none. Otherwise check that the head- and "
    "body-coil scans are not swapped.",
    on=receive_checks,
)
def receive_field_absent(receive: ReceiveFields, plan: ReceivePlan) -> Iterator[Message]:
    if receive.presence < LEAST_PRESENCE:
        yield (
            f"The contrasts do not have the shading that {plan.scans[0].relative} has against the body coil, "
            "so the receive correction adds a bias: they appear to be normalised already, or head and body "
            "are swapped."
        )
