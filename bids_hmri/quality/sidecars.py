"""What the sidecars of one set say"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from bids_hmri.core import nifti
from bids_hmri.core.arrays import Grid
from bids_hmri.dataset import reconstruction
from bids_hmri.dataset.scans import Scan
from bids_hmri.quality.check import STOPS, Checklist, Message, check
from bids_hmri.results.plan import RunPlan

MOST_VOLTAGE_CHANGE = 0.01
MOST_VOXEL_DIFFERENCE = 0.1

review_sidecars = Checklist[[RunPlan]]()

Fact = Callable[[Scan], Any]
_NORMALISATION, _DISTORTION = "prescan normalisation (ImageType NORM)", "distortion correction"


def describe_grid(grid: Grid) -> str:
    return f"{'×'.join(map(str, grid.shape))} over {'×'.join(f'{side:.4g}' for side in grid.extent)} mm"


def _first_difference(scans: Sequence[Scan], fact: Fact) -> str | None:
    """In words, among the scans whose sidecars give the fact."""
    known = [(scan, value) for scan in scans if (value := fact(scan)) is not None]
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
        return state if (state := reconstruction.distortion_correction(scan)) in ("2D", "3D") else None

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
def wrong_kind(scans: Sequence[Scan], expected: str) -> Iterator[Message]:
    for scan in scans:
        if not scan.is_complex and (stated := reconstruction.stated_kind(scan)) and stated[0] != expected:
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
def unlike_images(scans: Sequence[Scan], what: str) -> Iterator[Message]:
    differences = {
        _NORMALISATION: _first_difference(scans, reconstruction.normalisation),
        _DISTORTION: _distortion_difference(scans),
        "reference voltage (TxRefAmp)": _first_difference(scans, reconstruction.reference_voltage),
    }
    for name, difference in differences.items():
        if difference:
            yield f"Within {what}, the {name} is {difference}."


@check(
    "prescan-normalisation",
    limit="Only some contrasts or echoes have `NORM` in `ImageType` or `ImageTypeText`, and no matching "
    "head-coil scans make up for it. `NORM` marks prescan normalisation, the scanner's own removal of "
    "receive shading. If there are only calibration scans, the head-coil scans are compared.",
    reason="The maps come from ratios of images. Receive shading cancels in a ratio only if both images "
    "have it, and otherwise biases the maps.",
    remedy="Export all contrasts with prescan normalisation, or all without.",
    on=review_sidecars,
)
def prescan_normalisation(run: RunPlan) -> Iterator[Message]:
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
def receive_scans_unlike_contrasts(contrast: Scan, head_coil: Scan) -> Iterator[Message]:
    plain, normalised = sorted((contrast, head_coil), key=reconstruction.is_prescan_normalised)
    yield (
        f"{normalised.relative} has {_NORMALISATION} and {plain.relative} does not, so the RB1COR scans are "
        "not used."
    )


@check(
    "distortion-correction",
    limit="`ImageType`, `ImageTypeText` or `NonlinearGradientCorrection` shows a distortion correction on "
    "some scans and none on others. A 2D correction on one contrast and a 3D one on another also count.",
    reason="The correction moves the rim of the head by millimetres, which alignment cannot undo. The maps "
    "then combine signals from different places.",
    remedy="Export all scans with the same distortion correction. Siemens names the plain series _ND.",
    on=review_sidecars,
)
def distortion_correction(run: RunPlan) -> Iterator[Message]:
    everything = [*_firsts(run), *run.scans()]
    if difference := _distortion_difference(_firsts(run)) or _first_difference(everything, _is_undistorted):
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
def voltage_changed(scan: Scan, measured_with: Scan) -> Iterator[Message]:
    if difference := _first_difference([measured_with, scan], reconstruction.reference_voltage):
        yield f"The reference voltage (TxRefAmp) is {difference}. The flip angles are corrected for it."


@check(
    "unlike-coil-or-scanner",
    limit="`ReceiveCoilName` differs between contrasts and head-coil scans, `MagneticFieldStrength` between "
    "any scans, or `TxRefAmp` between RB1COR scans.",
    reason="These images then have no common intensity scale, so the maps that combine them may be wrong.",
    remedy="Check that these scans belong together, and that head and body are not swapped.",
    on=review_sidecars,
)
def unlike_coil_or_scanner(run: RunPlan) -> Iterator[Message]:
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


@check(
    "philips-display-values",
    limit="Philips images from several series are combined, and a sidecar neither says that its image "
    "holds floating-point values nor gives the scale factors to compute them.",
    reason="The image may hold display values, which the scanner scales differently for each series. "
    "Ratios between the series, and so the maps, would then be wrong.",
    remedy="Convert them with `dcm2niix -p y`, which records UsePhilipsFloatNotDisplayScaling = 1.",
    on=review_sidecars,
)
def philips_display_values(run: RunPlan) -> Iterator[Message]:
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


@check(
    "unlike-voxels",
    limit="A contrast's voxel size differs from that of the first contrast (usually the PDw) by over "
    f"{MOST_VOXEL_DIFFERENCE:.0%}.",
    reason="Edges are then sharper in one contrast than in another, which gives false values at tissue "
    "borders. Scanners may also scale such images differently.",
    remedy="Distrust the maps at tissue borders, and check their values in white matter.",
    on=review_sidecars,
)
def unlike_voxels(run: RunPlan) -> Iterator[Message]:
    grids = {contrast.name: contrast.echoes[0].header.grid for contrast in run.contrasts}
    for name, grid in grids.items():
        first, reference = next(iter(grids.items()))
        if not np.allclose(grid.spacing, reference.spacing, rtol=MOST_VOXEL_DIFFERENCE, atol=0):
            yield (
                f"The {name} has another voxel size than the {first}: its matrix and field of view are "
                f"{describe_grid(grid)}, against {describe_grid(reference)}."
            )


@check(
    "length-unit",
    limit="In the unit of length that its header states, an image is longer than "
    f"{nifti.LONGEST_IMAGE / 1000:g} m, or shorter than {nifti.SMALLEST_IMAGE:g} mm with voxels under "
    f"{1000 * nifti.FINEST_VOXEL:g} µm.",
    reason="No scanner makes such an image, so the unit must be wrong. NIfTI has only three units of "
    "length, so the right one can be told from the size.",
    remedy="Mend xyzt_units in the headers, so that other tools read them rightly too.",
    effect="The unit that gives a possible size is used, and written to the outputs.",
    on=review_sidecars,
)
def length_unit(run: RunPlan) -> Iterator[Message]:
    if wrong := [scan for scan in run.scans() if scan.header.unit != scan.header.stated_unit]:
        header = wrong[0].header
        yield (
            f"The headers of {len(wrong)} image(s), such as {wrong[0].relative}, give "
            f"{nifti.LENGTH_UNITS[header.stated_unit]} as their unit, in which their size is impossible. They are "
            f"read as {nifti.LENGTH_UNITS[header.unit]}: {describe_grid(header.grid)}."
        )
