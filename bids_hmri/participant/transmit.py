"""From a transmit scan to a smooth field in the reference's world."""

from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.nifti import Header
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.scans import Scan
from bids_hmri.derivatives.metrics import TransmitSummary
from bids_hmri.numerics.physics.transmit import (
    MeasuredField,
    centre_over_rim,
    coverage,
    footprint_of,
    overhang,
    share_inside,
    smooth_and_extend,
    without_dark_rim,
)
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.align import Locator, own_scale
from bids_hmri.participant.intensities import read_magnitude
from bids_hmri.quality.fields import transmit_elsewhere, transmit_impossible, transmit_unsolved
from bids_hmri.results.plan import TransmitScan
from bids_hmri.results.run import AlignedContrast, Reference, Saturation, TransmitField
from bids_hmri.settings.schema import Settings
from bids_hmri.transmit import METHODS
from bids_hmri.transmit.tb1map import nominal_value

_DEFAULT_FWHM, _COARSE = 8.0, 4.0  # mm in a human head


def estimate_transmit(
    scan: TransmitScan,
    settings: Settings,
    contrast: AlignedContrast | None = None,
    reference: Reference | None = None,
) -> TransmitField:
    """In the scan's own world, or in the reference's once it is registered to its `contrast`."""
    method, scale = (
        METHODS[scan.method],
        reference.scale if reference else own_scale(scan.anatomy or scan.images[0], settings),
    )
    locate = Locator(settings.align, scale)
    measured, saturation = _measure(scan, settings, locate)
    shows_head, rim_voxels = measured.anatomy is not None, 0
    if not shows_head:
        measured, rim_voxels = without_dark_rim(measured, scale)
    matrix, head, reoriented, beside = np.eye(4), None, False, 0.0
    if contrast is not None and reference is not None:
        head = reference.head.every(reference.region.grid.steps_for(_COARSE * scale))
        matrix, reoriented, beside = _place(measured, scan, contrast, reference, locate)
        if not shows_head:
            inside = resample(head, measured.field.moved(matrix).grid, 0.0).data > 0.5
            inside = inside if method.ready_made else inside & measured.head
            measured = replace(measured, head=inside if inside.any() else measured.head)
    nominal, overruled = (
        nominal_value(scan, measured.median, settings.transmit.scale) if method.ready_made else (1.0, "")
    )
    measured = replace(measured, field=measured.field.like(measured.field.data / (nominal / scan.gain)))
    transmit_unsolved(measured, scan, method.ready_made)
    transmit_impossible(measured, scan, settings.transmit.median_limits)

    if (fwhm := settings.transmit.fwhm) is None:
        fwhm = 0.0 if method.ready_made else _DEFAULT_FWHM * scale
    field, placed = smooth_and_extend(measured, fwhm).moved(matrix), measured.field.moved(matrix)
    if head is None:
        covered = coverage(placed, Region(placed.grid, measured.head), scale)
    else:
        transmit_elsewhere(covered := coverage(placed, Region(head.grid, head.data), scale), scan)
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
        scan,
        locate.placements,
        scale=scale,
        saturation=saturation,
        phase_from_wraps=measured.phase_from_wraps,
        centre_over_rim=centre_over_rim(measured) if shows_head or head is not None else np.nan,
        overhang=beside,
        reoriented=reoriented,
        rim_voxels=rim_voxels,
        overruled_units=overruled,
    )


def _measure(
    scan: TransmitScan, settings: Settings, locate: Locator
) -> tuple[MeasuredField, tuple[Saturation, ...]]:
    method = METHODS[scan.method]
    saturation: tuple[Saturation, ...] = ()
    if method.compares_signals:
        images, saturation = zip(
            *in_parallel(lambda s: read_magnitude(s, settings.scans), scan.images), strict=True
        )
    else:
        images = tuple(in_parallel(Scan.read, scan.images))
    stack = np.nan_to_num([image.data for image in images], nan=0, posinf=0, neginf=0)
    for image in (image for image, cut in zip(images, saturation, strict=False) if cut.count):
        stack[:, np.isnan(image.data)] = 0  # the others alone could give a wrong solution there
    return method.measure(scan, images[0].like(stack), settings.transmit, locate), saturation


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
    footprint = footprint_of(measured.field, _COARSE * reference.scale)
    matrix, reoriented = contrast.to_contrast, False
    if via_qform is not None and not _lies_in_sform(
        own, header, footprint, head.moved(np.linalg.inv(matrix)), via_qform
    ):
        matrix, reoriented = via_qform @ matrix, True
    return matrix, reoriented, 0.0 if footprint is None else overhang(footprint.moved(matrix), head)


def _lies_in_sform(
    own: Header, contrast: Header, footprint: Volume | None, head: Volume, via_qform: Array
) -> bool:
    """Whether the scan was made from reoriented images: its outline tells, or else its grid."""
    if footprint is not None:
        stays, follows = (share_inside(footprint.moved(m), head) for m in (np.eye(4), via_qform))
        if abs(stays - follows) > 0.01:
            return stays > follows
    axes = (np.linalg.inv(contrast.grid.affine) @ own.grid.affine)[:3, :3]
    turned = not np.allclose(via_qform[:3, :3], np.eye(3), atol=1e-3)
    parallel = np.allclose(axes - np.diag(np.diag(axes)), 0, atol=1e-3 * np.abs(axes).max())
    return own.grid.matches(contrast.grid) or (turned and parallel)
