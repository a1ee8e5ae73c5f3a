"""What the sidecars and headers of one set allow to correct exactly, and what they say of single images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_hmri.core import nifti
from bids_hmri.core.arrays import Grid
from bids_hmri.core.findings import STOPS, Checklist, Journal, Messages, check
from bids_hmri.dataset.matching import unused_scan
from bids_hmri.dataset.plan import UNKNOWN_TIME, RunPlan, TransmitScan
from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars import reconstruction, traits
from bids_hmri.dataset.sidecars.comparison import unlike_images
from bids_hmri.settings.schema import Settings

_SAME_VOLTAGE = 1e-3  # sidecars round it

review_headers = Checklist[[RunPlan]]()


def describe_grid(grid: Grid) -> str:
    """Put a grid's matrix and its field of view in mm into words."""
    return f"{'×'.join(map(str, grid.shape))} over {'×'.join(f'{side:.4g}' for side in grid.extent)} mm"


@check(
    "wrong-image-kind",
    limit="An image is named as a magnitude or a phase image, but its `ImageType`, `ImageTypeText`, "
    "`ComplexImageComponent` or `Units` says that it is something else.",
    reason="The wrong kind of image would give meaningless maps. The kinds are easily mixed up, because "
    "scanners write phase, real parts and maps as further series with the same timing.",
    remedy="Give it the right part entity, or leave it out. If the sidecar is wrong, mend {field} there or "
    "with --metadata.",
    effect=STOPS,
)
def wrong_kind(scans: Sequence[Scan], expected: str) -> Messages:
    for scan in scans:
        stated = None if scan.is_complex else reconstruction.stated_kind(scan)
        if stated and stated[0] != expected:
            kind, key = stated
            message = f"{scan.relative} is named as {expected}, but its {key} says that it shows the {kind}."
            yield message, {"field": key}


@check(
    "voltage-changed",
    limit=f"`TxRefAmp`, the transmitter's reference voltage, differs by over {traits.SAME_NUMBER:.0%} "
    "between contrasts, or between a contrast and the transmit scan of the same session. Smaller changes "
    "are corrected with a note.",
    reason="Every flip angle grows with this voltage, so an uncorrected change would bias the maps. The "
    "correction is wrong if the scanner changed the voltage to make up for a new position of the head.",
    remedy="If the scanner adjusted itself because the participant was put in anew, give both the same "
    "TxRefAmp with --metadata.",
    effect="The transmit field is scaled by the ratio.",
)
def voltage_changed(scan: Scan, measured_with: Scan) -> Messages:
    difference = traits.VOLTAGE.difference([measured_with, scan])
    if difference:
        yield f"{difference} The flip angles are corrected for it."


@review_headers.add(
    "philips-display-values",
    limit="Philips images from several series are combined, and a sidecar neither says that its image "
    "holds floating-point values nor gives the scale factors to compute them.",
    reason="The image may hold display values, which the scanner scales differently for each series. "
    "Ratios between the series, and so the maps, would then be wrong.",
    remedy="Convert them with `dcm2niix -p y`, which records UsePhilipsFloatNotDisplayScaling = 1.",
)
def philips_display_values(run: RunPlan) -> Messages:
    # Images at one flip angle are one series.
    groups = [[c.echoes[0] for c in run.contrasts], run.receive.scans if run.receive else ()]
    groups += [
        s.images
        for s in run.transmit.values()
        if len({str(i.metadata.get("FlipAngle")) for i in s.images}) > 1
    ]
    unknown = [
        s for group in groups for s in group if len(group) > 1 and not reconstruction.philips_rescale(s)
    ]
    if unknown:
        yield f"{unknown[0].relative} may hold Philips display values, whose scale differs between series."


@review_headers.add(
    "length-unit",
    limit="In the unit of length that its header states, an image is longer than "
    f"{nifti.LONGEST_IMAGE / 1000:g} m, or shorter than {nifti.SMALLEST_IMAGE:g} mm with voxels under "
    f"{1000 * nifti.FINEST_VOXEL:g} µm.",
    reason="No scanner makes such an image, so the unit must be wrong. NIfTI has only three units of "
    "length, so the right one can be told from the size.",
    remedy="Mend xyzt_units in the headers, so that other tools read them rightly too.",
    effect="The unit that gives a possible size is used, and written to the outputs.",
)
def length_unit(run: RunPlan) -> Messages:
    wrong = [scan for scan in run.scans() if scan.header.unit != scan.header.stated_unit]
    if wrong:
        header = wrong[0].header
        yield (
            f"The headers of {len(wrong)} image(s), such as {wrong[0].relative}, give "
            f"{nifti.LENGTH_UNITS[header.stated_unit]} as their unit, in which their size is impossible. "
            f"They are read as {nifti.LENGTH_UNITS[header.unit]}: {describe_grid(header.grid)}."
        )


def require_one_reconstruction(scans: Sequence[Scan], journal: Journal) -> None:
    """Stop unless magnitude images can be compared voxel by voxel as they are."""
    with journal.together():
        with journal.collecting():
            wrong_kind(scans, "magnitude")
        with journal.collecting():
            unlike_images(scans)


def reconcile(run: RunPlan, settings: Settings, journal: Journal) -> RunPlan:
    """Return the plan with what its sidecars allow to correct."""
    for contrast in run.contrasts:
        with journal.collecting():
            require_one_reconstruction(contrast.echoes, journal)
            wrong_kind(contrast.phases, "phase")
    if run.receive:
        with journal.collecting():
            wrong_kind(run.receive.scans, "magnitude")
        run = _without_second_receive_correction(run, settings, journal)
    _note_what_is_mended(run, journal)
    return _with_voltages(run, journal) if "R1map" in run.maps else run


def _without_second_receive_correction(run: RunPlan, settings: Settings, journal: Journal) -> RunPlan:
    """A head-coil scan shows its contrast's receive field only if both are normalised, or neither is."""
    assert run.receive is not None
    head = run.receive.head
    pairs = [(c.echoes[0], head.get(c.name, next(iter(head.values())))) for c in run.contrasts]
    unlike = [pair for pair in pairs if len(set(map(reconstruction.is_prescan_normalised, pair))) > 1]
    if not unlike:
        return run
    if run.is_prescan_normalised and settings.receive.method == "auto":
        journal.note(
            "The scanner has removed the receive field from all contrasts (ImageType NORM), so the RB1COR "
            "scans are not used."
        )
    else:
        plain, normalised = sorted(unlike[0], key=reconstruction.is_prescan_normalised)
        why = (
            f"{normalised.path.name} has prescan normalisation (ImageType NORM) and {plain.path.name} does "
            "not"
        )
        journal.warn(unused_scan(unlike[0][1], why))
    return replace(run, receive=None)


def _with_voltages(run: RunPlan, journal: Journal) -> RunPlan:
    """All pulses grow with the reference voltage, so a field holds at another one after scaling."""

    def gain(scan: Scan, measured_with: Scan) -> float:
        played, known = map(reconstruction.reference_voltage, (scan, measured_with))
        # In another session the coil's load differs, and the voltage with it.
        if not (played and known) or scan.entities.get("ses") != measured_with.entities.get("ses"):
            return 1.0
        if abs(played / known - 1) < _SAME_VOLTAGE:
            return 1.0
        journal.warn(voltage_changed(scan, measured_with))
        journal.note(
            f"The transmit field of {scan.path.name} is scaled by {played / known:.3f}, the ratio of its "
            f"TxRefAmp to that of {measured_with.path.name}."
        )
        return played / known

    firsts = {contrast.name: contrast.echoes[0] for contrast in run.contrasts}
    transmit: dict[str, TransmitScan] = {
        name: replace(scan, gain=gain(firsts[name], scan.images[0])) for name, scan in run.transmit.items()
    }
    owner = firsts[next(iter(transmit or firsts))]
    contrasts = tuple(
        c if c.name in transmit else replace(c, transmit_gain=gain(c.echoes[0], owner)) for c in run.contrasts
    )
    pulse = run.mt_transmit and replace(run.mt_transmit, gain=gain(firsts["MTw"], run.mt_transmit.images[0]))
    return replace(run, contrasts=contrasts, transmit=transmit, mt_transmit=pulse)


def _note_what_is_mended(run: RunPlan, journal: Journal) -> None:
    scans = [file for scan in run.scans() for file in scan.files]
    rescaled = list(dict.fromkeys(scan.relative for scan in scans if scan.rescale != (1, 0)))
    if rescaled:
        journal.note(
            f"{len(rescaled)} image(s), such as {rescaled[0]}, hold Philips display values. Their sidecars' "
            "slopes turn them into floating-point values, which share one scale."
        )
    for contrast in run.contrasts:
        if contrast.echoes[0].header.forms_differ:
            journal.note(f"The qform and sform of {contrast.name} differ; the sform is used.")
    singular = [scan.relative for scan in run.scans() if scan.header.has_singular_sform]
    if singular:
        journal.note(f"The sform of {singular[0]} is singular, so its qform is used.")
    if any(contrast.echoes[0].is_complex for contrast in run.contrasts):
        journal.note("Magnitudes are computed from the real and imaginary parts.")
    if run.contrasts and run.acquisitions[0].echo_times == (UNKNOWN_TIME,):
        journal.note("No sidecar gives an EchoTime. The maps hold if the contrasts share one.")
    for contrast in run.contrasts[1:]:
        grid, reference = (c.echoes[0].header.grid for c in (contrast, run.contrasts[0]))
        if grid.shape != reference.shape or not np.allclose(grid.extent, reference.extent, rtol=1e-3):
            journal.note(
                f"The {contrast.name} has the matrix and field of view {describe_grid(grid)}, and is "
                f"resampled to the {run.contrasts[0].name}'s {describe_grid(reference)}."
            )


@review_headers.add(
    "no-orientation",
    limit="A contrast's header has neither a qform nor an sform.",
    reason="Left and right may be swapped in the maps, and a mirrored brain looks too normal for you to "
    "notice.",
    remedy="Convert the scans again if sides matter.",
)
def no_orientation(run: RunPlan) -> Messages:
    if not all(contrast.echoes[0].header.is_oriented for contrast in run.contrasts):
        yield "The image headers hold no orientation, so left and right are unknown."
