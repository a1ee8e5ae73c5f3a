"""Reading each contrast, and bringing it to the reference's voxels in one resampling."""

import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.derivatives.metrics import Motion
from bids_hmri.errors import BadDataError
from bids_hmri.images.phase import read_phase
from bids_hmri.images.scans import Scan
from bids_hmri.quality.alignment import can_register, is_registered
from bids_hmri.results.plan import Contrast
from bids_hmri.results.run import AlignedContrast, ContrastImages, Echoes, Placement, Reference
from bids_hmri.settings.schema import Align, Maps
from bids_hmri.spatial.filters import shrink, smooth
from bids_hmri.spatial.grid import Region, Volume, mean_displacement, rotation_degrees, transform_points
from bids_hmri.spatial.masks import enlarge, head_mask
from bids_hmri.spatial.registration import register_rigid
from bids_hmri.spatial.resampling import sample_echoes
from bids_hmri.threads import in_parallel


def read_contrast(contrast: Contrast) -> ContrastImages:
    echoes = in_parallel(Scan.read, contrast.echoes)
    for scan, echo in zip(contrast.echoes, echoes, strict=True):
        if not (echo.data[::3, ::3] > 0).any() and not (echo.data > 0).any():
            raise BadDataError(f"{scan.relative} holds no positive value. Convert it again, or remove it.")
        if np.mean(echo.data[::4, ::4] < 0) > 0.3:
            raise BadDataError(
                f"{scan.relative} is often negative, so it is no magnitude image. Name it part-phase, or "
                "remove it."
            )
    total = echoes[0].data.copy()
    for echo in echoes[1:4]:
        total += echo.data
    total[~((total > 0) & (total < np.inf))] = 0
    return ContrastImages(contrast, tuple(echoes), echoes[0].like(total))


def make_reference(images: ContrastImages, settings: Maps) -> Reference:
    image, first = images.summary, images.contrast.echoes[0]
    mask = head_mask(image) if settings.mask_air else np.ones(image.grid.shape, bool)
    if not mask.any():
        raise BadDataError(
            f"{first.relative} shows nothing but noise. Check it, or use --set maps.mask_air=false."
        )
    return Reference(images.contrast.name, first.header, Region(image.grid, mask), image)


def locate(
    fixed: Volume, moving: Volume, name: str, settings: Align, mask: Volume | None = None
) -> Placement:
    """The rigid mapping from the world of `fixed` to that of `moving`; failing that, the headers'."""
    if not settings.enabled:
        return Placement(name)
    if not can_register(fixed.grid, moving.grid):
        return Placement(name, trusted=False)
    found = register_rigid(fixed, moving, mask)
    if is_registered(found, moving.grid):
        return Placement(name, found.matrix, agreement=found.agreement)
    return Placement(name, trusted=False, agreement=found.agreement)


class Locator:
    """`locate` for a step that registers several scans, and returns all their placements with its result."""

    def __init__(self, settings: Align) -> None:
        self.settings = settings
        self.placements: tuple[Placement, ...] = ()

    def __call__(self, fixed: Volume, moving: Volume, name: str) -> Array:
        self.placements += (locate(fixed, moving, name, self.settings),)
        return self.placements[-1].matrix


def resample_contrast(
    images: ContrastImages, placement: Placement, reference: Reference, phase_units: str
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
    complex_signal = _complex_signal(images, affine, region, phase_units) if contrast.phases else None
    steps = image.grid.steps_for(2.0) if image.data.size > 1e6 else np.ones(3, int)
    native = Volume(
        np.stack([echo.every(steps).data for echo in images.echoes]), image.grid.every(steps).affine
    )
    motion = _motion(placement.matrix, region)
    aligned = AlignedContrast(contrast, placement, shrink(image, 2.0), native, motion, int(unusable))
    return aligned, Echoes(magnitude, complex_signal)


def _motion(matrix: Array, head: Region) -> Motion:
    points = transform_points(head.grid.affine, head.voxels[:: 1 + len(head.voxels) // 5000])
    centre = points.mean(0)
    return Motion(
        translation=float(np.linalg.norm(transform_points(matrix, centre) - centre)),
        rotation=rotation_degrees(matrix),
        mean_displacement=mean_displacement(matrix, points),
    )


def _complex_signal(images: ContrastImages, affine: Array, region: Region, phase_units: str) -> Array:
    parts = in_parallel(
        lambda pair: _demodulate(pair[0], read_phase(pair[1], phase_units)),
        zip(images.echoes, images.contrast.phases, strict=True),
    )
    real, imaginary = (sample_echoes([part[k] for part in parts], affine, region) for k in range(2))
    signal = real.astype(np.complex64)
    np.copyto(signal.imag, imaginary, where=np.isfinite(imaginary))
    return signal


def _demodulate(magnitude: Volume, phase: Volume) -> tuple[Array, Array]:
    """Real and imaginary parts without the smooth background phase, which would defeat resampling and PCA."""
    grid = magnitude.grid
    steps = np.minimum(grid.steps_for(2.0), 2) if magnitude.data.size > 2e6 else np.ones(3, int)
    length, angle = (
        np.nan_to_num(image.every(steps).data, posinf=0, neginf=0) for image in (magnitude, phase)
    )
    parts = Volume(np.stack([length * np.cos(angle), length * np.sin(angle)]), grid.every(steps).affine)
    cosine, sine = enlarge(smooth(parts, (2 + 2 * steps) * grid.spacing).data, steps, grid)
    with np.errstate(invalid="ignore"):
        rest = np.subtract(phase.data, np.arctan2(sine, cosine, out=sine), out=sine)
        return np.cos(rest, out=cosine) * magnitude.data, np.sin(rest, out=rest) * magnitude.data
