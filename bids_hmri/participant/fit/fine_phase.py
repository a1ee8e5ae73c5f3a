"""The echoes without their smooth background phase, on the reference's voxels, for the denoising."""

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume, transform_points
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.dataset.phase import read_phase
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.masks import enlarge
from bids_hmri.numerics.spatial.resampling import sample_echoes
from bids_hmri.participant.read import ContrastImages
from bids_hmri.settings.schema import Settings

_BACKGROUND_SPACING = 2.0  # mm in a human head


def with_fine_phase(
    magnitude: Array, images: ContrastImages, placed: Volume, settings: Settings
) -> tuple[Array | None, Array | None, str]:
    """Return the complex signal for MP-PCA, or else its real part, as the (echoes, voxels) `magnitude`.

    `placed` is the images' summary in the reference's world. Last comes the name of any file whose wraps gave
    the unit.
    """
    images.require_trusted_phase()
    units, scans, reference = settings.transmit.phase_units, images.contrast.phases, images.reference
    last, scale = read_phase(scans[-1], units)  # it has wrapped most often

    def fine_phase(echo: int, voxels: Array | None = None) -> Array:
        phase = last if scans[echo] is scans[-1] else read_phase(scans[echo], units, scale)[0]
        parts = (phase.data, *_background(images.echoes[echo], phase, reference.scale))
        angle, cosine, sine = parts if voxels is None else (part.ravel().take(voxels) for part in parts)
        return np.subtract(angle, np.arctan2(sine, cosine, out=sine), out=sine)

    if settings.denoise.method == "mppca":

        def parts_of(echo: int) -> list[Array]:
            with np.errstate(invalid="ignore"):
                angle = fine_phase(echo)
                return [wave(angle) * images.echoes[echo].data for wave in (np.cos, np.sin)]

        parts = zip(*in_parallel(parts_of, range(len(scans))), strict=True)
        real, imaginary = (sample_echoes(part, placed.affine, reference.region) for part in parts)
        signal = real.astype(np.complex64)
        np.copyto(signal.imag, imaginary, where=np.isfinite(imaginary))
        return signal, None, scale.from_wraps

    # Only local means of what the magnitude loses are used, so the nearest voxel serves.
    nearest = _nearest(placed, reference.region)
    in_phase = magnitude.copy()

    def subtract_floor(echo: int) -> None:
        with np.errstate(invalid="ignore"):
            in_phase[echo] -= images.echoes[echo].data.ravel().take(nearest) * (
                1 - np.cos(fine_phase(echo, nearest))
            )

    in_parallel(subtract_floor, range(len(scans)))
    return None, in_phase, scale.from_wraps


def _nearest(image: Volume, region: Region) -> Array:
    """For each voxel of the region, the flat index of the nearest in the `image`."""
    matrix = np.linalg.inv(image.affine) @ region.grid.affine
    voxels = region.voxels

    def find(chunk: slice) -> Array:
        nearest = np.rint(transform_points(matrix, voxels[chunk])).astype(int)
        return np.ravel_multi_index(tuple(nearest.T), image.grid.shape, mode="clip")

    return np.concatenate(in_parallel(find, slices(len(voxels), 1 << 16)))


def _background(magnitude: Volume, phase: Volume, scale: float) -> Array:
    """The real and imaginary parts of the smoothed signal."""
    grid = magnitude.grid
    steps = np.minimum(grid.steps_for(_BACKGROUND_SPACING * scale), 2 if magnitude.data.size > 2e6 else 1)
    length, angle = (
        np.nan_to_num(image.every(steps).data, posinf=0, neginf=0) for image in (magnitude, phase)
    )
    parts = Volume(np.stack([length * np.cos(angle), length * np.sin(angle)]), grid.every(steps).affine)
    return enlarge(smooth(parts, (2 + 2 * steps) * grid.spacing).data, steps, grid)
