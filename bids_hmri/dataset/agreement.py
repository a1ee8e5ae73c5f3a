"""Comparing the sidecars of one set: corrections that follow from them exactly, and checks of the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_hmri.core import nifti
from bids_hmri.core.arrays import Grid
from bids_hmri.core.findings import STOPS, Checklist, Journal, Messages, check
from bids_hmri.dataset import reconstruction
from bids_hmri.dataset.plan import UNKNOWN_TIME, RunPlan, TransmitScan
from bids_hmri.dataset.scans import Scan
from bids_hmri.settings.schema import Settings

MOST_VOLTAGE_CHANGE = 0.01
MOST_VOXEL_DIFFERENCE = 0.1
_SAME_VOLTAGE = 1e-3  # sidecars round it
_NORMALISATION, _DISTORTION = "prescan normalisation (ImageType NORM)", "distortion correction"

review_sidecars = Checklist[[RunPlan]]()


def describe_grid(grid: Grid) -> str:
    """Put a grid's matrix and its field of view in mm into words."""
    return f"{'×'.join(map(str, grid.shape))} over {'×'.join(f'{side:.4g}' for side in grid.extent)} mm"


def _first_difference(scans: Sequence[Scan], fact: Callable[[Scan], Any]) -> str | None:
    """In words, among the scans whose sidecars give the fact."""
    known = [(scan, fact(scan)) for scan in scans if fact(scan) is not None]
    for scan, value in known[1:]:
        first, expected = known[0]
        numbers = isinstance(value, float) and isinstance(expected, float)
        if not (np.isclose(value, expected, rtol=MOST_VOLTAGE_CHANGE) if numbers else value == expected):
            return f"{value} for {scan.relative}, but {expected} for {first.relative}"
    return None


def _is_undistorted(scan: Scan) -> str | None:
    state = reconstruction.distortion_correction(scan)
    return state and ("off" if state == "off" else "on")


def _distortion_difference(scans: Sequence[Scan]) -> str | None:
    def dimensions(scan: Scan) -> str | None:
        state = reconstruction.distortion_correction(scan)
        return state if state in ("2D", "3D") else None

    return _first_difference(scans, _is_undistorted) or _first_difference(scans, dimensions)


def _firsts(run: RunPlan) -> list[Scan]:
    return [contrast.echoes[0] for contrast in run.contrasts]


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
    "unlike-images",
    limit="The echoes of a contrast, or the images of a transmit scan, differ in prescan normalisation "
    "(the scanner's own removal of receive shading), distortion correction or `TxRefAmp` (the "
    "transmitter's reference voltage).",
    reason="The images come from different scans or reconstructions. They are compared voxel by voxel, so "
    "that difference would end up in the maps.",
    remedy="Take all its images from one reconstruction of one scan.",
    effect=STOPS,
)
def unlike_images(scans: Sequence[Scan], what: str) -> Messages:
    differences = {
        _NORMALISATION: _first_difference(scans, reconstruction.normalisation),
        _DISTORTION: _distortion_difference(scans),
        "reference voltage (TxRefAmp)": _first_difference(scans, reconstruction.reference_voltage),
    }
    for name, difference in differences.items():
        if difference:
            yield f"Within {what}, the {name} is {difference}."


@review_sidecars.add(
    "prescan-normalisation",
    limit="Only some contrasts or echoes have `NORM` in `ImageType` or `ImageTypeText`, and no matching "
    "head-coil scans make up for it. `NORM` marks prescan normalisation, the scanner's own removal of "
    "receive shading. If there are only calibration scans, the head-coil scans are compared.",
    reason="The maps come from ratios of images. Receive shading cancels in a ratio only if both images "
    "have it, and otherwise biases the maps.",
    remedy="Export all contrasts with prescan normalisation, or all without.",
)
def prescan_normalisation(run: RunPlan) -> Messages:
    heads = run.receive.head if run.receive else {}
    images = {c.name: c.echoes for c in run.contrasts} or {name: (scan,) for name, scan in heads.items()}
    states = {name: set(map(reconstruction.is_prescan_normalised, scans)) for name, scans in images.items()}
    mended = bool(run.contrasts) and len(heads) > 1 and all(len(own) == 1 for own in states.values())
    if len(set().union(*states.values())) > 1 and not mended:
        normalised = [
            name if len(own) == 1 else f"some of {name}" for name, own in states.items() if any(own)
        ]
        yield (
            f"Prescan normalisation (ImageType NORM) was applied to {' and '.join(normalised)} only, which "
            "biases the maps."
        )


@check(
    "receive-scans-unlike-contrasts",
    limit="A contrast has prescan normalisation (the scanner's own removal of receive shading) and its "
    "head-coil scan does not, or the reverse. If all contrasts have it, and `--receive` is `auto`, this is "
    "only a note.",
    reason="The head-coil scan does not show the shading that the contrast has. Dividing by it could "
    "remove the shading twice, and so bias the maps.",
    remedy="Export contrasts and RB1COR scans in the same way, best without prescan normalisation.",
    effect="No receive correction is made.",
)
def receive_scans_unlike_contrasts(contrast: Scan, head_coil: Scan) -> Messages:
    plain, normalised = sorted((contrast, head_coil), key=reconstruction.is_prescan_normalised)
    yield (
        f"{normalised.relative} has {_NORMALISATION} and {plain.relative} does not, so the RB1COR scans are "
        "not used."
    )


@review_sidecars.add(
    "distortion-correction",
    limit="`ImageType`, `ImageTypeText` or `NonlinearGradientCorrection` shows a distortion correction on "
    "some scans and none on others. A 2D correction on one contrast and a 3D one on another also count.",
    reason="The correction moves the rim of the head by millimetres, which alignment cannot undo. The maps "
    "then combine signals from different places.",
    remedy="Export all scans with the same distortion correction. Siemens names the plain series _ND.",
)
def unlike_distortion_correction(run: RunPlan) -> Messages:
    everything = [*_firsts(run), *run.scans()]
    difference = _distortion_difference(_firsts(run)) or _first_difference(everything, _is_undistorted)
    if difference:
        yield f"The {_DISTORTION} is {difference}, so the two do not show the same place in each voxel."


@check(
    "voltage-changed",
    limit=f"`TxRefAmp`, the transmitter's reference voltage, differs by over {MOST_VOLTAGE_CHANGE:.0%} "
    "between contrasts, or between a contrast and the transmit scan of the same session. Smaller changes "
    "are corrected with a note.",
    reason="Every flip angle grows with this voltage, so an uncorrected change would bias the maps. The "
    "correction is wrong if the scanner changed the voltage to make up for a new position of the head.",
    remedy="If the scanner adjusted itself because the participant was put in anew, give both the same "
    "TxRefAmp with --metadata.",
    effect="The transmit field is scaled by the ratio.",
)
def voltage_changed(scan: Scan, measured_with: Scan) -> Messages:
    difference = _first_difference([measured_with, scan], reconstruction.reference_voltage)
    if difference:
        yield f"The reference voltage (TxRefAmp) is {difference}. The flip angles are corrected for it."


@review_sidecars.add(
    "unlike-coil-or-scanner",
    limit="`ReceiveCoilName` differs between contrasts and head-coil scans, `MagneticFieldStrength` between "
    "any scans, or `TxRefAmp` between RB1COR scans.",
    reason="These images then have no common intensity scale, so the maps that combine them may be wrong.",
    remedy="Check that these scans belong together, and that head and body are not swapped.",
)
def unlike_coil_or_scanner(run: RunPlan) -> Messages:
    def tesla(scan: Scan) -> float | None:
        value = reconstruction.positive_field(scan, "MagneticFieldStrength")
        return value and round(2 * value) / 2  # a scanner of 3 T may say 2.89

    heads, receive = (list(run.receive.head.values()), run.receive.scans) if run.receive else ([], ())
    differences = {
        "ReceiveCoilName": _first_difference([*_firsts(run), *heads], reconstruction.receive_coil),
        "MagneticFieldStrength": _first_difference(list(run.scans()), tesla),
        "TxRefAmp": _first_difference(receive, reconstruction.reference_voltage),
    }
    for key, difference in differences.items():
        if difference:
            yield f"{key} is {difference}."


@review_sidecars.add(
    "philips-display-values",
    limit="Philips images from several series are combined, and a sidecar neither says that its image "
    "holds floating-point values nor gives the scale factors to compute them.",
    reason="The image may hold display values, which the scanner scales differently for each series. "
    "Ratios between the series, and so the maps, would then be wrong.",
    remedy="Convert them with `dcm2niix -p y`, which records UsePhilipsFloatNotDisplayScaling = 1.",
)
def philips_display_values(run: RunPlan) -> Messages:
    # Images at one flip angle are one series.
    groups = [_firsts(run), run.receive.scans if run.receive else ()]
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


@review_sidecars.add(
    "unlike-voxels",
    limit="A contrast's voxel size differs from that of the first contrast (usually the PDw) by over "
    f"{MOST_VOXEL_DIFFERENCE:.0%}.",
    reason="Edges are then sharper in one contrast than in another, which gives false values at tissue "
    "borders. Scanners may also scale such images differently.",
    remedy="Distrust the maps at tissue borders, and check their values in white matter.",
)
def unlike_voxels(run: RunPlan) -> Messages:
    grids = {contrast.name: contrast.echoes[0].header.grid for contrast in run.contrasts}
    for name, grid in grids.items():
        first, reference = next(iter(grids.items()))
        if not np.allclose(grid.spacing, reference.spacing, rtol=MOST_VOXEL_DIFFERENCE, atol=0):
            yield (
                f"The {name} has another voxel size than the {first}: its matrix and field of view are "
                f"{describe_grid(grid)}, against {describe_grid(reference)}."
            )


@review_sidecars.add(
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


def require_one_reconstruction(scans: Sequence[Scan], what: str, journal: Journal) -> None:
    """Stop unless magnitude images can be compared voxel by voxel as they are."""
    with journal.together():
        with journal.collecting():
            wrong_kind(scans, "magnitude")
        with journal.collecting():
            unlike_images(scans, what)


def reconcile(run: RunPlan, settings: Settings, journal: Journal) -> RunPlan:
    """Return the plan with what its sidecars allow to correct. `review_sidecars` warns of the rest."""
    for contrast in run.contrasts:
        with journal.collecting():
            require_one_reconstruction(contrast.echoes, "a contrast", journal)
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
        journal.warn(receive_scans_unlike_contrasts(*unlike[0]))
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


@review_sidecars.add(
    "no-orientation",
    limit="A contrast's header has neither a qform nor an sform.",
    reason="Left and right may be swapped in the maps, and a mirrored brain looks too normal for you to "
    "notice.",
    remedy="Convert the scans again if sides matter.",
)
def no_orientation(run: RunPlan) -> Messages:
    if not all(contrast.echoes[0].header.is_oriented for contrast in run.contrasts):
        yield "The image headers hold no orientation, so left and right are unknown."
