"""Registering each contrast, and bringing it to the reference's voxels in one resampling."""

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, mean_displacement, rotation_degrees, transform_points
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.scans import Scan
from bids_hmri.derivatives.metrics import Motion
from bids_hmri.numerics.spatial.alignment import register_rigid
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import head_mask, is_masked, object_scale
from bids_hmri.numerics.spatial.resampling import sample_echoes
from bids_hmri.participant.phase import with_phase
from bids_hmri.quality.alignment import can_register, is_registered
from bids_hmri.results.run import AlignedContrast, ContrastImages, Echoes, Placement, Reference
from bids_hmri.settings.schema import AlignSettings, Settings

_COARSE = 2.0  # mm in a human head


def make_reference(images: ContrastImages, settings: Settings) -> Reference:
    image, first = images.summary, images.contrast.echoes[0]
    outline = image.like(head_mask(image))
    mask = outline.data if settings.maps.mask_air else np.ones(image.grid.shape, bool)
    if not mask.any():
        raise BadDataError(
            f"{first.relative} shows nothing but noise. Check it, or use --set maps.mask_air=false."
        )
    scale = settings.scans.object_scale or object_scale(outline)
    return Reference(images.contrast.name, first.header, Region(image.grid, mask), image, outline, scale)


def own_scale(scan: Scan, settings: Settings) -> float:
    """The size of the object in a calibration scan that has no contrast to take it from."""
    return settings.scans.object_scale or object_scale((image := scan.read()).like(head_mask(image)))


class Locator:
    """Registers scans of an object of this `scale`, and keeps their placements for the step's result."""

    def __init__(self, settings: AlignSettings, scale: float) -> None:
        self.settings, self.scale = settings, scale
        self.placements: tuple[Placement, ...] = ()

    def place(
        self,
        fixed: Volume,
        moving: Volume,
        name: str,
        mask: Volume | None = None,
        compare_shapes: bool = False,
    ) -> Placement:
        """The rigid mapping from the world of `fixed` to that of `moving`; failing that, the headers'."""
        placement = Placement(name, trusted=not self.settings.enabled)
        if self.settings.enabled and can_register(fixed.grid, moving.grid, self.scale):
            found = register_rigid(fixed, moving, mask, compare_shapes)
            trusted = is_registered(found, moving.grid)
            matrix = found.matrix if trusted else np.eye(4)
            placement = Placement(name, matrix, trusted, found.agreement, found.mismatch)
        self.placements += (placement,)
        return placement

    def __call__(self, fixed: Volume, moving: Volume, name: str) -> Array:
        return self.place(fixed, moving, name).matrix


def place_contrast(
    images: ContrastImages, name: str, reference: Reference, settings: AlignSettings
) -> Placement:
    if images.summary is reference.image:
        return Placement(name)
    return Locator(settings, reference.scale).place(
        reference.image, images.summary, name, reference.head, True
    )


def resample_contrast(
    images: ContrastImages, placement: Placement, reference: Reference, settings: Settings
) -> tuple[AlignedContrast, Echoes]:
    contrast, image, region = images.contrast, images.summary, reference.region
    affine = image.moved(placement.matrix).affine
    magnitude = sample_echoes([echo.data for echo in images.echoes], affine, region)
    unusable = sum(
        in_parallel(lambda row: len(row) - np.count_nonzero((row > 0) & (row < np.inf)), magnitude)
    )
    if unusable == magnitude.size:
        raise BadDataError(
            f"{contrast.echoes[0].relative} does not overlap the {reference.name}. Check the two headers' "
            "positions."
        )
    echoes, from_wraps = Echoes(magnitude), ""
    if contrast.phases:
        echoes, from_wraps = with_phase(echoes, images, affine, reference, settings)
    coarse = _COARSE * reference.scale
    steps = image.grid.steps_for(coarse) if image.data.size > 1e6 else np.ones(3, int)
    aligned = AlignedContrast(
        contrast,
        placement,
        _shrunk(image, coarse),
        images.every(steps),
        _motion(placement.matrix, region),
        int(unusable),
        images.intensities,
        *_missing_slices(image, placement, reference),
        from_wraps,
    )
    return aligned, echoes


def _shrunk(image: Volume, spacing: float) -> Volume:
    """A mask's zeros stay zeros, and darken nothing beside them."""
    if not is_masked(image.data):
        return shrink(image, spacing)
    both = shrink(image.like(np.stack([image.data, image.data > 0])), spacing)
    return both.like(np.where(both.data[1] > 0.5, both.data[0] / np.maximum(both.data[1], 0.5), 0))


def _missing_slices(image: Volume, placement: Placement, reference: Reference) -> tuple[float, int]:
    """The share of the reference's head in absent or empty slices, and the empty ones amid others."""
    present = image.data > 0
    filled = [np.asarray(present.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    amid = sum(len(np.trim_zeros(slices)) - int(slices.sum()) for slices in filled)
    if all(map(np.all, filled)) and image.grid.matches(reference.image.grid):
        return 0.0, 0
    head = reference.outline.every(reference.outline.grid.steps_for(3 * reference.scale))
    points, shares = head.grid.points()[head.data.ravel()], []
    for matrix in (np.eye(4), placement.matrix):  # a neck that moves out of view is no lack of slices
        voxels = np.rint(transform_points(np.linalg.inv(image.affine) @ matrix, points)).astype(int)
        found = [
            np.pad(slices, 1)[np.clip(v + 1, 0, len(slices) + 1)]
            for slices, v in zip(filled, voxels.T, strict=True)
        ]
        shares.append(np.count_nonzero(~np.all(found, axis=0)) / max(len(points), 1))
    return min(shares), amid


def _motion(matrix: Array, head: Region) -> Motion:
    points = transform_points(head.grid.affine, head.voxels[:: 1 + len(head.voxels) // 5000])
    centre = points.mean(0)
    return Motion(
        translation=float(np.linalg.norm(transform_points(matrix, centre) - centre)),
        rotation=rotation_degrees(matrix),
        mean_displacement=mean_displacement(matrix, points),
    )
