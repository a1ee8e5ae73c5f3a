"""Maps of the flip angle that the scanner computed, each with an anatomical image."""

from collections.abc import Callable

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.dataset.plan import TransmitScan
from bids_hmri.dataset.scans import Scan, only_image
from bids_hmri.dataset.sidecars.reconstruction import image_type, positive_field
from bids_hmri.numerics.physics.transmit import MeasuredField
from bids_hmri.numerics.spatial.filters import smooth_weighted
from bids_hmri.numerics.spatial.masks import erode, head_mask, object_scale
from bids_hmri.participant.transmit.method import WAY_OUT, Files, Locate, Method, within_signal
from bids_hmri.settings.schema import TransmitSettings


def scanner_map(wording: str, to_ratio: Callable[[Array, float], Array]) -> Method[TransmitScan]:
    """Make a method whose `to_ratio` turns (x, y, z) stored values and an angle in radians into the field."""

    def measure(
        scan: TransmitScan, images: Volume, settings: TransmitSettings, locate: Locate
    ) -> MeasuredField:
        field = to_ratio(images.data[0], scan.angles[0])
        if scan.anatomy is None:
            return MeasuredField(images.like(field), np.isfinite(field))
        anatomy = images.like(np.nan_to_num(scan.anatomy.read().data, posinf=0, neginf=0))
        _require_not_swapped(scan, images.like(images.data[0]), anatomy)
        return within_signal(field, anatomy)

    return Method(wording, _plan, measure)


def _plan(files: Files) -> TransmitScan:
    angles, anatomy = ([s for s in files.scans if files.role_of(s) == role] for role in ("famp", "anat"))
    if not angles and len(files.scans) == 2 and not anatomy:
        angles, anatomy = _told_by_angle(files)
    if not angles:
        raise BadDataError(
            f"{files.name} has no flip-angle image, whose acq label starts with famp. Add it. {WAY_OUT}"
        )
    if anatomy and "FLIP ANGLE MAP" in image_type(anatomy[0]) - image_type(angles[0]):
        raise BadDataError(
            f"{anatomy[0].relative} has the ImageType FLIP ANGLE MAP: anat and famp are swapped. Rename them."
        )
    if not anatomy:
        files.journal.note(
            f"{angles[0].relative} has no anat image to register, so it is placed by its header."
        )
    image = only_image(angles)
    return TransmitScan(
        image.suffix, (image,), (image.number("FlipAngle"),), only_image(anatomy) if anatomy else None
    )


def _told_by_angle(files: Files) -> tuple[list[Scan], list[Scan]]:
    """The map's FlipAngle is the preparation pulse's, and the anatomical image's is the small readout's."""
    small, large = sorted(files.scans, key=lambda scan: positive_field(scan, "FlipAngle") or 0)
    angles = [positive_field(scan, "FlipAngle") or np.nan for scan in (small, large)]
    if not angles[1] > 2 * angles[0]:
        return [], []
    files.journal.note(f"{large.relative} has the larger FlipAngle, and is taken as the flip-angle image.")
    return [large], [small]


def _require_not_swapped(scan: TransmitScan, angles: Volume, anatomy: Volume) -> None:
    """A flip-angle map is smooth inside the head, where an anatomical image shows tissues and the skull."""
    spacing = anatomy.grid.spacing
    inner = erode(head_mask(angles) & head_mask(anatomy), spacing.min(), spacing)
    widths = np.array([8.0, 25.0]) * object_scale(anatomy.like(inner))

    def structure(image: Volume) -> float:
        fine, coarse = (smooth_weighted(image, inner, fwhm).data[inner] for fwhm in widths)
        return float(np.mean(np.abs(fine - coarse) / np.maximum(coarse, 1e-30)))

    if inner.any() and structure(angles) > max(2.5 * structure(anatomy), 0.025):
        raise BadDataError(
            f"{scan.name} shows anatomy, and its anat image does not: the two appear "
            f"swapped. Rename them. {WAY_OUT}"
        )
