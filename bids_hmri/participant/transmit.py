"""From a transmit scan to a smooth field in the reference's world."""

from dataclasses import replace

import numpy as np

from bids_hmri.derivatives.metrics import TransmitSummary
from bids_hmri.errors import BadDataError
from bids_hmri.fields.transmit import Measurement, coverage, smooth_and_extend
from bids_hmri.images.scans import Scan
from bids_hmri.participant.align import Locator
from bids_hmri.quality.fields import WAY_OUT, transmit_elsewhere, transmit_impossible, transmit_unsolved
from bids_hmri.results.plan import TransmitScan
from bids_hmri.results.run import AlignedContrast, Reference, TransmitField
from bids_hmri.settings.schema import Settings
from bids_hmri.spatial.grid import Region
from bids_hmri.spatial.resampling import resample
from bids_hmri.threads import in_parallel
from bids_hmri.transmit import METHODS

_DEFAULT_FWHM = 8.0  # mm


def estimate_transmit(
    scan: TransmitScan,
    settings: Settings,
    contrast: AlignedContrast | None = None,
    reference: Reference | None = None,
) -> TransmitField:
    """In the scan's own world, or in the reference's once it is registered to its `contrast`."""
    ready_made, locate = METHODS[scan.method].ready_made, Locator(settings.align)
    measured, matrix, head = _measure(scan, settings, locate), np.eye(4), None
    if contrast is not None and reference is not None:
        if measured.anatomy is not None:
            matrix = locate(contrast.image, measured.anatomy, scan.name)
        matrix = matrix @ contrast.to_contrast
        head = reference.head.every(reference.region.grid.steps_for(4.0))
        if ready_made:
            inside = resample(head, measured.field.moved(matrix).grid, 0.0).data > 0.5
            measured = replace(measured, head=inside if inside.any() else measured.head)
    if ready_made:
        measured = _as_ratio(measured, settings.transmit.scale, scan.name)
    transmit_unsolved(measured, scan, ready_made)
    transmit_impossible(measured, scan, settings.transmit.median_limits)

    fwhm = (
        (0.0 if ready_made else _DEFAULT_FWHM) if settings.transmit.fwhm is None else settings.transmit.fwhm
    )
    field, placed = smooth_and_extend(measured, fwhm).moved(matrix), measured.field.moved(matrix)
    if head is None:
        covered = coverage(placed, Region(placed.grid, measured.head))
    else:
        transmit_elsewhere(covered := coverage(placed, Region(head.grid, head.data)), scan)
    summary = TransmitSummary(
        method=scan.method,
        median=100 * measured.median,
        discarded=measured.discarded,
        smoothing_fwhm=fwhm,
        unwarped=scan.unwarped,
        coverage=covered,
    )
    return TransmitField(field, placed, summary, scan, locate.placements)


def _measure(scan: TransmitScan, settings: Settings, locate: Locator) -> Measurement:
    images = in_parallel(Scan.read, scan.images)
    stack = images[0].like(np.nan_to_num([image.data for image in images], nan=0, posinf=0, neginf=0))
    return METHODS[scan.method].measure(scan, stack, settings.transmit, locate)


def _as_ratio(measured: Measurement, scale: str, name: str) -> Measurement:
    median = measured.median
    if scale == "auto" and np.isfinite(median) and not (0.3 < median < 2 or 30 < median < 200):
        raise BadDataError(
            f"{name} has a median of {median:.4g} in the head, which is near neither 1 (a ratio) nor 100 "
            f"(percent). Rescale it, or name its unit with --set transmit.scale=ratio or percent. {WAY_OUT}"
        )
    percent = scale == "percent" or (scale == "auto" and median > 2)
    return replace(measured, field=measured.field.like(measured.field.data / 100)) if percent else measured
