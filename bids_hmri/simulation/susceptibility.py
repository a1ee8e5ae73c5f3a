"""The field that a head's magnetic susceptibility causes, and the signal that its gradients destroy."""

import numpy as np
from scipy import fft

from bids_hmri.arrays import Array
from bids_hmri.spatial.grid import Grid, Volume

HERTZ_PER_PPM_AND_TESLA = 42.577
AIR = 9.0  # ppm, as are the next; other tissues have 0
SUSCEPTIBILITY = {
    "GM": 0.01,
    "WM": -0.03,
    "caudate": 0.04,
    "putamen": 0.05,
    "pallidum": 0.14,
    "thalamus": 0.01,
    "vein": 0.3,
}
_SINUS_CENTRE, _SINUS_AXES = (0.0, 48.0, -42.0), (14.0, 20.0, 12.0)  # mm, from the centre of the brain


def sinus(points: Array) -> Array:
    """The share of air at (n, 3) `points`, in mm from the centre of the brain, below its frontal lobes."""
    radius = np.linalg.norm(
        (points - np.array(_SINUS_CENTRE, np.float32)) / np.array(_SINUS_AXES, np.float32), axis=1
    )
    return np.clip(0.5 + (1 - radius) * min(_SINUS_AXES) / 2, 0, 1)


def dipole_field(susceptibility: Volume) -> Array:
    """In ppm, for a main field along the world's third axis. What lies at the image's border goes on."""
    grid = susceptibility.grid
    margins = [(n // 4, fft.next_fast_len(n + n // 2, real=True) - n - n // 4) for n in grid.shape]
    padded = np.pad(susceptibility.data.astype(np.float32), margins, "edge")
    frequencies = [fft.fftfreq(n) for n in padded.shape[:2]] + [fft.rfftfreq(padded.shape[2])]
    waves = np.meshgrid(
        *((f / d).astype(np.float32) for f, d in zip(frequencies, grid.spacing, strict=True)),
        indexing="ij",
        sparse=True,
    )
    along = sum(
        k * np.float32(cosine) for k, cosine in zip(waves, grid.affine[2, :3] / grid.spacing, strict=True)
    )
    kernel = 1 / 3 - along**2 / np.maximum(sum(k**2 for k in waves), 1e-20)
    kernel[0, 0, 0] = 0
    field = fft.irfftn(fft.rfftn(padded) * kernel, padded.shape)
    return field[tuple(slice(start, start + n) for (start, _), n in zip(margins, grid.shape, strict=True))]


def shimmed(field: Array, grid: Grid, brain: Array) -> Array:
    """The (x, y, z) `field` less the harmonics up to the second order that fit it best in the `brain`."""
    x, y, z = ((grid.points() - grid.centre.astype(np.float32)) / 100).T
    harmonics = np.array(
        [np.ones_like(x), x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y]
    )
    sampled = np.flatnonzero(brain)[:: 1 + int(brain.sum()) // 20_000]
    currents = np.linalg.lstsq(harmonics[:, sampled].T, field.ravel()[sampled], rcond=None)[0]
    return field - (currents @ harmonics).reshape(grid.shape)


def dephasing(hertz: Array, echo_time: float) -> Array:
    """What is left of a box-shaped voxel's signal in the gradients of an (x, y, z) field."""
    return np.prod([np.sinc(slope * np.float32(echo_time)) for slope in np.gradient(hertz)], axis=0)
