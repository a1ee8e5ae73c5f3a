"""Reading magnitude images, and screening them for saturation and for an echo on another scale."""

from dataclasses import replace

import numpy as np

from bids_hmri.core.arrays import Array, Volume, translation
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.parallel import in_parallel
from bids_hmri.dataset.scans import Scan
from bids_hmri.numerics.physics import levels
from bids_hmri.numerics.spatial.resampling import sample_nearest
from bids_hmri.quality.intensities import expects_equal_noise, odd_echoes, shows_phase
from bids_hmri.results.plan import EchoTrain
from bids_hmri.results.run import AlignedContrast, ContrastImages, Intensities, Reference, Saturation
from bids_hmri.settings.schema import ScanSettings

_CUBE = 6  # voxels along the edge of a cube of air
_SAMPLES = 400_000  # voxels of an echo that are enough for its levels


def read_magnitude(scan: Scan, settings: ScanSettings, compact: bool = False) -> tuple[Volume, Saturation]:
    """The image, with NaN where it is saturated."""
    image = scan.read(compact)
    if settings.saturation == "auto":
        step = scan.rescale[0] * (scan.header.nifti.get_slope_inter()[0] or 1)
        ceiling = levels.saturation_level(image.data, step)
    else:
        ceiling = None if settings.saturation == "none" else settings.saturation * scan.rescale[0]
    if ceiling is None:
        return image, Saturation(scan.relative)
    cut = image.data >= np.float32(ceiling)
    count = int(np.count_nonzero(cut))
    share = count / max(int(np.count_nonzero(image.data > 0.1 * ceiling)), 1)
    return image.like(np.where(cut, np.float32(np.nan), image.data)), Saturation(
        scan.relative, count, share, ceiling
    )


def read_contrast(contrast: EchoTrain, settings: ScanSettings) -> ContrastImages:
    echoes, saturation = zip(
        *in_parallel(lambda s: read_magnitude(s, settings, not contrast.phases), contrast.echoes), strict=True
    )
    for scan, echo in zip(contrast.echoes, echoes, strict=True):
        if not (echo.data[::3, ::3] > 0).any() and not (echo.data > 0).any():
            raise BadDataError(f"{scan.relative} holds no positive value. Convert it again, or remove it.")
        shows_phase(scan, echo.data)
    total = np.zeros_like(echoes[0].data, np.float32)
    for echo, cut in zip(echoes[:4], saturation, strict=False):
        total += np.where(np.isnan(echo.data), np.float32(cut.ceiling), echo.data) if cut.count else echo.data
    total[~((total > 0) & (total < np.inf))] = 0
    return ContrastImages(contrast, echoes, echoes[0].like(total), Intensities(contrast, saturation))


def screen_contrast(images: ContrastImages, reference: Reference) -> ContrastImages:
    """The images with their levels measured, and without the echoes that lie on another scale."""
    contrast, grid = images.contrast, images.summary.grid
    steps = np.clip(
        round((np.prod(grid.shape) / _SAMPLES) ** (1 / 3)), 1, np.maximum(np.array(grid.shape) // 8, 1)
    )
    picked = images.every(steps).as_float()
    if grid.matches(reference.outline.grid):
        inside = reference.outline.every(steps).data
    else:
        inside = sample_nearest(reference.outline, picked.grid.points()).reshape(picked.grid.shape)
    air = _air_levels(picked, inside)
    found = replace(images.intensities, air=air.like(np.median(air.data, axis=0)))
    if len(contrast.echoes) > 1:
        assert found.air is not None
        signal = picked.data[:, inside][:, :: 1 + int(inside.sum()) // 10_000]
        found = replace(
            found,
            residuals=levels.median_residuals(signal, contrast.acquisition.echo_times),
            echo_noise=tuple(levels.noise_ratio(echo.ravel(), found.air.data.ravel()) for echo in air.data),
        )
    found, echoes = replace(found, left_out=odd_echoes(found)), list(images.echoes)
    for index in sorted(found.left_out, reverse=True):
        contrast = contrast.without_echo(index)
        del echoes[index]
    return ContrastImages(contrast, tuple(echoes), images.summary, found)


def with_noise_ratio(aligned: AlignedContrast, first: AlignedContrast) -> AlignedContrast:
    """Compare a contrast's noise with the first one's at the same places in the coil."""
    own, other = aligned.intensities.air, first.intensities.air
    scans = (aligned.contrast.echoes[0], first.contrast.echoes[0])
    if aligned is first or own is None or other is None or not expects_equal_noise(*scans):
        return aligned
    cubes = sample_nearest(own, other.grid.points())
    ratio = levels.noise_ratio(np.where(cubes > 0, cubes, np.nan), other.data.ravel())
    return replace(aligned, noise_ratio=ratio)


def _air_levels(echoes: Volume, inside: Array) -> Volume:
    """Each echo's mean in small cubes; NaN unless the cube lies outside the head and holds noise."""
    widths = np.minimum(_CUBE, echoes.grid.shape)

    def in_cubes(data: Array) -> Array:
        (nx, ny, nz), (wx, wy, wz) = np.array(echoes.grid.shape) // widths, widths
        cubes = data[..., : nx * wx, : ny * wy, : nz * wz].reshape(-1, nx, wx, ny, wy, nz, wz)
        return cubes.transpose(0, 1, 3, 5, 2, 4, 6).reshape(-1, nx, ny, nz, wx * wy * wz)

    samples = in_cubes(echoes.data)
    with np.errstate(invalid="ignore"):
        means = samples.mean(-1)
        # A coil of 128 channels, summed in squares, still leaves its noise a spread of 6%.
        is_air = (samples[0].std(-1) > 0.05 * means[0]) & np.isfinite(means).all(0) & (means > 0).all(0)
    is_air &= ~in_cubes(inside)[0].any(-1) & (np.mean(samples[[0, -1]] == 0, axis=-1).max(0) < 0.25)
    if inside.any():
        is_air &= means[0] < 0.3 * np.nanmedian(echoes.data[0][inside])
    affine = echoes.affine @ translation((widths - 1) / 2) @ np.diag([*widths, 1])
    return Volume(np.where(is_air, means, np.nan), affine)
