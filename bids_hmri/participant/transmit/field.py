"""From a transmit scan to a smooth field in the reference's world."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.findings import STOPS, Messages, check
from bids_hmri.core.names import MT_PULSE
from bids_hmri.core.nifti import Header
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.plan import RunPlan, TransmitScan, source_uris
from bids_hmri.dataset.scans import Scan
from bids_hmri.derivatives.metrics import NONE, Metrics, TransmitSummary
from bids_hmri.derivatives.outputs import Outputs
from bids_hmri.numerics.likeness.fields import roughness, steepest_step
from bids_hmri.numerics.likeness.lines import interleaved_slices
from bids_hmri.numerics.noise.floor import measure_floor
from bids_hmri.numerics.physics import transmit as physics
from bids_hmri.numerics.physics.parameters import TransmitRatio
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.participant import read
from bids_hmri.participant.align import AlignedContrast, AlignedRun, Locator, Placement
from bids_hmri.participant.read import Saturation
from bids_hmri.participant.transmit import METHODS
from bids_hmri.participant.transmit.method import WAY_OUT
from bids_hmri.participant.transmit.tb1map import nominal_value
from bids_hmri.participant.workspace import Reference, Workspace
from bids_hmri.settings.schema import Settings, TransmitSettings
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

_DEFAULT_FWHM, _COARSE = 8.0, 4.0  # mm in a human head
MOST_DISCARDED = 0.6
LEAST_USABLE_COVERAGE = 0.05


@dataclass(frozen=True)
class TransmitField:
    """Ratios of the actual to the nominal flip angle, in the reference's world."""

    field: Volume  # defined everywhere
    measured: Volume  # NaN where it was not measured; of a typical brain, if it depends on R1
    summary: TransmitSummary
    name: str = ""  # of its scan; UNICORT has none
    sources: tuple[Scan, ...] = ()
    placements: tuple[Placement, ...] = ()
    scale: float = 1.0  # of the object
    saturation: tuple[Saturation, ...] = ()
    phase_from_wraps: str = ""  # as a contrast's, of its B0 map
    centre_over_rim: float = np.nan
    overhang: float = 0.0  # the share of a masked map that lies beside the head, on one side
    reoriented: bool = False  # it follows its contrast from the qform to the sform
    rim_voxels: int = 0  # that were darkened by a mask's zeros, and are replaced
    overruled_units: str = ""  # what its sidecar says, against its values
    is_registered: bool = False  # or else its header alone places it
    step: float = 0.0  # the largest between slices, as a share of the field
    roughness: float = np.nan  # of a ready-made map
    rearranged: dict[Scan, str] = dataclasses.field(default_factory=dict)  # the fault of each such image


def estimate_transmit_fields(aligned: AlignedRun, settings: Settings) -> dict[str, TransmitField]:
    """Estimate a run's fields by contrast, where one may serve all, and any field of the MT pulse."""
    plan, reference = aligned.plan, aligned.reference
    fields = {
        n: estimate_field(scan, settings, aligned.contrasts[n], reference)
        for n, scan in plan.transmit.items()
    }
    if plan.mt_transmit:
        fields[MT_PULSE] = estimate_field(plan.mt_transmit, settings, aligned.contrasts["MTw"], reference)
    return fields


def ratios_at(
    transmit: Mapping[str, TransmitField], plan: RunPlan, region: Region
) -> tuple[list[TransmitRatio], Array | None]:
    """Return over a `region` one ratio for all contrasts or one for each, and any of the MT pulse."""
    fields = {name: sample(t.field, region) for name, t in transmit.items()}
    pulse = fields.pop(MT_PULSE, None)
    ratios: list[TransmitRatio] = [next(iter(fields.values()), 1.0)]
    if len(fields) > 1 or any(train.transmit_gain != 1 for train in plan.contrasts):
        ratios = [fields.get(train.name, ratios[0] * train.transmit_gain) for train in plan.contrasts]
    return ratios, pulse


def estimate_field(
    scan: TransmitScan,
    settings: Settings,
    contrast: AlignedContrast | None = None,
    reference: Reference | None = None,
) -> TransmitField:
    """In the scan's own world, or in the reference's once it is registered to its `contrast`."""
    method, scan = METHODS[scan.method], _with_slices_in_order(scan)
    scale = reference.scale if reference else read.own_scale(scan.anatomy or scan.images[0], settings)
    locate = Locator(settings.align, scale)
    measured, saturation = _measure(scan, settings, locate)
    shows_head, rim_voxels = measured.anatomy is not None, 0
    if not shows_head:
        measured, rim_voxels = physics.without_dark_rim(measured, scale)
    matrix, head, reoriented, beside = np.eye(4), None, False, 0.0
    if contrast is not None and reference is not None:
        head = reference.head.every(reference.region.grid.steps_for(_COARSE * scale))
        matrix, reoriented, beside = _place(measured, scan, contrast, reference, locate)
        if not shows_head:
            inside = resample(head, measured.field.moved(matrix).grid, 0.0).data > 0.5
            inside = inside if method.ready_made else inside & measured.head
            measured = replace(measured, head=inside if inside.any() else measured.head)
    nominal, overruled = 1.0, ""
    if method.ready_made:
        nominal, overruled = nominal_value(scan, measured.median, settings.transmit.scale)
    measured = replace(measured, field=measured.field.like(measured.field.data / (nominal / scan.gain)))
    transmit_unsolved(measured, scan, method.ready_made)
    transmit_impossible(measured, scan, settings.transmit.median_limits)

    fwhm = settings.transmit.fwhm
    if fwhm is None:
        fwhm = 0.0 if method.ready_made else _DEFAULT_FWHM * scale
    field = physics.smooth_and_extend(measured, fwhm).moved(matrix)
    placed = measured.field.moved(matrix)
    if head is None:
        covered = physics.coverage(placed, Region(placed.grid, measured.head), scale)
    else:
        covered = physics.coverage(placed, Region(head.grid, head.data), scale)
        transmit_elsewhere(covered, scan)
    summary = TransmitSummary(
        method=scan.method,
        median=100 * measured.median,
        discarded=measured.discarded,
        smoothing_fwhm=fwhm,
        unwarped=scan.unwarped,
        coverage=covered,
    )
    return TransmitField(
        field,
        placed,
        summary,
        scan.name,
        scan.scans,
        locate.placements,
        scale=scale,
        saturation=saturation,
        phase_from_wraps=measured.phase_from_wraps,
        centre_over_rim=physics.centre_over_rim(measured) if shows_head or head is not None else np.nan,
        overhang=beside,
        reoriented=reoriented,
        rim_voxels=rim_voxels,
        overruled_units=overruled,
        is_registered=shows_head
        and settings.align.enabled
        and all(p.trusted for p in locate.placements[-1:]),
        step=steepest_step(measured.field.like(np.where(measured.head, measured.field.data, np.nan)), scale),
        roughness=roughness(measured.field, measured.head, scale) if method.ready_made else np.nan,
        rearranged={image: image.order.fault for image in scan.scans if image.order},
    )


def _with_slices_in_order(scan: TransmitScan) -> TransmitScan:
    """The images of one scan share their order. A map can be too noisy in the air to show it."""
    anatomy = scan.anatomy and replace(scan.anatomy, order=interleaved_slices(scan.anatomy.read().data))
    move = interleaved_slices(scan.images[0].read().data) or (anatomy.order if anatomy else None)
    return replace(scan, images=tuple(replace(image, order=move) for image in scan.images), anatomy=anatomy)


def _measure(
    scan: TransmitScan, settings: Settings, locate: Locator
) -> tuple[MeasuredField, tuple[Saturation, ...]]:
    if TRANSMIT_METHODS[scan.method].compares_signals:
        pairs = in_parallel(lambda image: read.read_magnitude(image, settings.scans), scan.images)
        images, saturation = zip(*pairs, strict=True)
    else:
        images = tuple(in_parallel(Scan.read, scan.images))
        saturation = ()
    stack = np.nan_to_num([image.data for image in images], nan=0, posinf=0, neginf=0)
    for image, cut in zip(images, saturation, strict=False):
        if cut.count:
            stack[:, np.isnan(image.data)] = 0  # the others alone could give a wrong solution there
    floor = measure_floor(stack) if saturation and settings.decay.corrects_echoes else None
    if floor and floor.is_raised:
        stack = floor.removed_from(stack)
    return METHODS[scan.method].measure(scan, images[0].like(stack), settings.transmit, locate), saturation


def _place(
    measured: MeasuredField,
    scan: TransmitScan,
    contrast: AlignedContrast,
    reference: Reference,
    locate: Locator,
) -> tuple[Array, bool, float]:
    """The matrix from the reference's world to the scan's, whether it rests on qforms, and the overhang."""
    own, header = scan.images[0].header, contrast.contrast.echoes[0].header
    # Tools that reorient the contrasts change their sform, and leave the scanner's world in the qform.
    via_qform = np.linalg.inv(header.reorientation) if header.forms_differ and not own.forms_differ else None
    if measured.anatomy is not None:
        placement = locate.place(contrast.image, measured.anatomy, scan.name, compare_shapes=True)
        if locate.settings.enabled and placement.trusted:
            return placement.matrix @ contrast.to_contrast, False, 0.0
    head = reference.outline.every(reference.outline.grid.steps_for(_COARSE * reference.scale))
    footprint = physics.footprint_of(measured.field, _COARSE * reference.scale)
    matrix, reoriented = contrast.to_contrast, False
    if via_qform is not None and not _lies_in_sform(
        own, header, footprint, head.moved(np.linalg.inv(matrix)), via_qform
    ):
        matrix, reoriented = via_qform @ matrix, True
    return matrix, reoriented, 0.0 if footprint is None else physics.overhang(footprint.moved(matrix), head)


def _lies_in_sform(
    own: Header, contrast: Header, footprint: Volume | None, head: Volume, via_qform: Array
) -> bool:
    """Whether the scan was made from reoriented images: its outline tells, or else its grid."""
    if footprint is not None:
        stays, follows = (physics.share_inside(footprint.moved(m), head) for m in (np.eye(4), via_qform))
        if abs(stays - follows) > 0.01:
            return stays > follows
    axes = (np.linalg.inv(contrast.grid.affine) @ own.grid.affine)[:3, :3]
    turned = not np.allclose(via_qform[:3, :3], np.eye(3), atol=1e-3)
    parallel = np.allclose(axes - np.diag(np.diag(axes)), 0, atol=1e-3 * np.abs(axes).max())
    return own.grid.matches(contrast.grid) or (turned and parallel)


@check(
    "transmit-unsolved",
    limit="The transmit field cannot be computed from a transmit scan's images in over "
    f"{MOST_DISCARDED:.0%} of the head. A ready-made map may have gaps of any size, unless it is empty.",
    reason="Noise and distortion spoil only the rim of the head, so something is wrong with the scan itself.",
    remedy=f"Its images may be swapped or empty, or their flip angles wrong. {WAY_OUT}",
    effect=STOPS,
)
def transmit_unsolved(measured: MeasuredField, scan: TransmitScan, ready_made: bool) -> Messages:
    if np.isnan(measured.median) or (not ready_made and measured.discarded > MOST_DISCARDED):
        yield f"{scan.name}: {scan.method} has no solution in {measured.discarded:.0%} of the head."


@check(
    "transmit-impossible",
    limit="The transmit field's median lies outside the setting `transmit.median_limits`. Or, with the "
    "default limits, an SE/STE scan gives about half of the nominal angle.",
    reason="No scanner is calibrated so badly, so a unit or a flip angle is wrong. Correcting with this "
    "field would make the maps wrong too.",
    remedy=f"Check its FlipAngle and scale, and whether its images are swapped. {WAY_OUT}",
    effect=STOPS,
)
def transmit_impossible(measured: MeasuredField, scan: TransmitScan, limits: tuple[float, float]) -> Messages:
    median, (low, high) = 100 * measured.median, limits
    cause = METHODS[scan.method].explain(measured.median)
    if not low <= median <= high or (cause and limits == TransmitSettings().median_limits):
        why = cause or f"That is outside {low:g} to {high:g}% (transmit.median_limits)."
        yield f"{scan.name} gives a median transmit field of {median:.0f}%. {why}"


@check(
    "transmit-elsewhere",
    limit=f"The transmit scan covers under {LEAST_USABLE_COVERAGE:.0%} of the head.",
    reason="Nearly the whole transmit field would be a guess, and so would the correction of the maps.",
    remedy=f"Check its position. {WAY_OUT}",
    effect=STOPS,
)
def transmit_elsewhere(coverage: float, scan: TransmitScan) -> Messages:
    if coverage < LEAST_USABLE_COVERAGE:
        yield f"{scan.name} covers {coverage:.0%} of the head."


def write_transmit(
    fields: Mapping[str, TransmitField], aligned: AlignedRun, outputs: Outputs, work: Workspace
) -> None:
    """Write a run's fields in percent, and show those of the first run."""
    for name, transmit in fields.items():
        is_shared = name != MT_PULSE and len(fields.keys() - {MT_PULSE}) == 1
        named = outputs if is_shared else outputs.of_contrast(name)
        named = named.stating(Sources=source_uris(transmit.sources)) if transmit.sources else named
        named.stating(Field=transmit.summary).field("TB1map", transmit.field)
        if work.is_first(aligned.plan):
            title = "all contrasts" if is_shared else "the MT pulse" if name == MT_PULSE else name
            work.previews.add(f"transmit/{title}", aligned.reference.slicer, transmit.field)


def describe(metrics: Metrics) -> Iterator[str]:
    """Yield this step's part of the methods text."""
    steps, correction = metrics.steps, metrics.steps.transmit_correction
    if correction.startswith("UNICORT"):
        yield (
            "Without a transmit scan, the transmit field was estimated from the smooth bias of apparent "
            f"R1 against the other maps ({correction})."
        )
    elif correction != NONE:
        how = " and ".join(METHODS[method].wording for method in correction.split("+"))
        if any(field.unwarped for field in metrics.transmit.values()):
            how += ", unwarped with a B0 field map"
        each = ", for each contrast" if steps.transmit_per_contrast else ""
        yield f"The transmit field was obtained {how}{each}."
    elif "R1map" in metrics.maps:
        yield "No transmit correction was applied."
    if steps.mt_transmit != NONE:
        yield f"The MT pulse's own transmit field was obtained {METHODS[steps.mt_transmit].wording}."


PAPERS = {
    "Lutti 2010": (
        "Lutti A, Hutton C, Finsterbusch J, Helms G, Weiskopf N",
        "Optimization and validation of methods for mapping of the radiofrequency transmit field at 3T",
        "Magnetic Resonance in Medicine 64, 229–238",
    ),
}
