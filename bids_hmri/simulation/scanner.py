"""Imaging a head in some pose, inside fixed coils and the field of its own susceptibility.

The scanner's fields are (n,) values at (n, 3) points, in mm from the centre of the coils.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from bids_hmri.core.arrays import Array, Grid, Region, Volume, transform_points, translation
from bids_hmri.core.parallel import in_parallel, slices
from bids_hmri.numerics.physics.signal import Acquisition, ernst
from bids_hmri.numerics.spatial.filters import smooth
from bids_hmri.numerics.spatial.resampling import resample, sample
from bids_hmri.simulation.head import (
    DETAILS,
    LESION,
    NUCLEUS_VALUES,
    PROPERTIES,
    TISSUE_VALUES,
    VEIN_R2STAR,
    Head,
)

GAIN = 150.0  # image units per percent of water
HERTZ_PER_PPM_AND_TESLA = 42.577
AIR = 9.0  # ppm, as are the next; other tissues have 0
SUSCEPTIBILITY = {
    "GM": 0.01,
    "WM": -0.03,
    "caudate": 0.04,
    "putamen": 0.05,
    "pallidum": 0.14,
    "thalamus": 0.01,
    "nigra": 0.12,
    "ruber": 0.1,
    "dentate": 0.08,
    "vein": 0.3,
}
_SINUS_CENTRE, _SINUS_AXES = (0.0, 48.0, -42.0), (14.0, 20.0, 12.0)  # mm, from the centre of the brain
_ELEMENT_DISTANCE = 150.0  # mm, from the centre of the head coil
_VALUES = TISSUE_VALUES | NUCLEUS_VALUES | {"lesion": LESION}


def bell(points: Array, widths: float | tuple[float, ...]) -> Array:
    """Return a Gaussian at (n, 3) `points`, which falls from 1 at zero to 1/e at `widths`. Both are in mm."""
    return np.exp(-((points / np.array(widths, np.float32)) ** 2).sum(1))


def transmit(points: Array, tesla: float, shift: Array) -> Array:
    """Return the dielectric peak at `points`, as a share of the nominal angle, at a field of `tesla`.

    At 7 T it follows a head that has moved by a (3,) `shift` in mm only in part, and tilts.
    """
    if tesla < 5:
        centred = points - shift.astype(np.float32)  # at 3 T the pattern moves with the head
        return 0.83 + 0.35 * bell(centred, (75, 90, 80)) + 3e-4 * centred[:, 0]
    centred = points - 0.4 * shift.astype(np.float32)
    peak = 0.55 + 0.8 * bell(centred, (62, 78, 66))
    return peak * (1 + 1e-3 * centred[:, 0] + 1.5e-4 * centred @ shift.astype(np.float32))


def mt_transmit(points: Array) -> Array:
    """Return the field at `points` of an MT pulse with its own RF shim, which peaks at the front and side."""
    return 0.6 + 0.65 * bell(points - np.array([25, 30, 10], np.float32), (70, 85, 70))


def head_coil(points: Array, contrast: float) -> Array:
    """Return an array's sensitivity at `points`, which varies about `contrast`-fold over a brain."""

    def profile(at: Array) -> Array:
        total, (x, y, z) = np.zeros(len(at), np.float32), at.T.copy()
        for n in range(10):
            height, turn = 0.95 - 0.14 * n, 2.4 * n
            radius = np.sqrt(1 - height**2)
            direction = np.array([radius * np.cos(turn), radius * np.sin(turn), height])
            a, b, c = (_ELEMENT_DISTANCE * direction * [0.9, 1.1, 0.9]).astype(np.float32)
            fall = 1 + ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 70.0**2
            total += 1 / (fall * fall * fall)
        return np.sqrt(total)

    ball = np.mgrid[-1:1:15j, -1:1:15j, -1:1:15j].reshape(3, -1).T
    brain = np.array([68, 85, 68]) * ball[(ball**2).sum(1) <= 1]
    low, middle, high = np.percentile(profile(brain), [1, 50, 99])
    chunks = slices(len(points), 1 << 15) or [slice(0)]
    levels = np.concatenate(in_parallel(lambda chunk: profile(points[chunk]), chunks))
    return (levels / np.float32(middle)) ** np.float32(np.log(contrast) / np.log(high / low))


def body_coil(points: Array) -> Array:
    """Return the body coil's (n,) sensitivity, which is near 1, at (n, 3) `points` in mm."""
    return 0.92 + 0.12 * bell(points, 95)


def off_resonance(points: Array, tesla: float) -> Array:
    """Return the Hz at `points` in a field of `tesla`: a shim residue, and the peak above the sinuses."""
    peak = bell(points - np.array([0, 55, -35], np.float32), 22)
    return tesla / 3 * (15 + 0.35 * points[:, 1] - 0.45 * points[:, 2] + 0.3 * points[:, 0] + 190 * peak)


def sinus(points: Array) -> Array:
    """Return the share of air below the frontal lobes, at (n, 3) `points` in mm from the brain's centre."""
    centred = points - np.array(_SINUS_CENTRE, np.float32)
    radius = np.linalg.norm(centred / np.array(_SINUS_AXES, np.float32), axis=1)
    return np.clip(0.5 + (1 - radius) * min(_SINUS_AXES) / 2, 0, 1)


def dipole_field(susceptibility: Volume) -> Array:
    """Return the (x, y, z) field of a `susceptibility`, both in ppm.

    The main field lies along the world's third axis. What lies at the image's border goes on.
    """
    grid = susceptibility.grid
    margins = [(n // 4, fft.next_fast_len(n + n // 2, real=True) - n - n // 4) for n in grid.shape]
    padded = np.pad(susceptibility.data.astype(np.float32), margins, "edge")
    frequencies = [fft.fftfreq(n) for n in padded.shape[:2]] + [fft.rfftfreq(padded.shape[2])]
    waves = np.ix_(*((f / d).astype(np.float32) for f, d in zip(frequencies, grid.spacing, strict=True)))
    cosines = (grid.affine[2, :3] / grid.spacing).astype(np.float32)
    along = sum(k * cosine for k, cosine in zip(waves, cosines, strict=True))
    kernel = 1 / 3 - along**2 / np.maximum(sum(k**2 for k in waves), 1e-20)
    kernel[0, 0, 0] = 0
    field = fft.irfftn(fft.rfftn(padded) * kernel, padded.shape)
    return field[tuple(slice(start, start + n) for (start, _), n in zip(margins, grid.shape, strict=True))]


def shimmed(field: Array, grid: Grid, brain: Array) -> Array:
    """Remove from an (x, y, z) `field` the harmonics up to second order that fit it in the `brain` mask."""
    x, y, z = ((grid.points() - grid.centre.astype(np.float32)) / 100).T
    ones = np.ones_like(x)
    harmonics = np.array([ones, x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y])
    sampled = np.flatnonzero(brain)[:: 1 + int(brain.sum()) // 20_000]
    currents = np.linalg.lstsq(harmonics[:, sampled].T, field.ravel()[sampled], rcond=None)[0]
    return field - (currents @ harmonics).reshape(grid.shape)


def dephasing(hertz: Array, echo_time: float) -> Array:
    """Return the share of signal that box-shaped voxels keep after `echo_time` s in (x, y, z) `hertz`."""
    return np.prod([np.sinc(slope * np.float32(echo_time)) for slope in np.gradient(hertz)], axis=0)


@dataclass(frozen=True)
class Scanner:
    centre: Array  # of the coils, in the world
    tesla: float = 3.0
    receive_contrast: float = 3.0
    uniform_transmit: bool = False
    transmit_gain: float = 1.0
    mt_field: bool = False  # the MT pulse has a transmit field of its own
    dipole_field: bool = False  # the head has a sinus, and its susceptibility shapes the main field


@dataclass
class View:
    """What one scan sees: the head, moved by `pose`, on `grid`. Vectors run over `region`."""

    head: Head
    scanner: Scanner
    grid: Grid
    pose: Array = field(default_factory=lambda: np.eye(4))

    def __post_init__(self) -> None:
        placed = self._placed(self.head.fractions)
        self.region = Region(self.grid, resample(placed.like(placed.data.sum(0)), self.grid, 0.0).data > 1e-3)
        self.fractions = sample(placed, self.region, 0.0)
        factors, texture, details = self.head.factors, self.head.texture, self.head.details
        self.factors: Array = np.ones((4, 1), np.float32)
        if factors is not None:
            self.factors = sample(factors.moved(np.linalg.inv(self.pose)), self.region)
        if texture is not None:
            variation = sample(self._placed(texture.like(texture.data - 1)), self.region, 0.0)
            self.factors = self.factors * (1 + variation)
        self.details: dict[str, Array] = {}
        if details is not None:
            self.details = dict(zip(DETAILS, sample(self._placed(details), self.region, 0.0), strict=True))
        self.lesion_sums = None
        if self.head.lesion_sums is not None:
            self.lesion_sums = sample(self._placed(self.head.lesion_sums), self.region, 0.0)
        if self.scanner.dipole_field:
            to_head = translation(-self.head.centre) @ np.linalg.inv(self.pose) @ self.grid.affine
            air = sinus(transform_points(to_head, self.region.voxels))
            self.fractions[3:] *= 1 - air
        to_coils = translation(-self.scanner.centre) @ self.grid.affine
        self.points = transform_points(to_coils, self.region.voxels)
        shift = transform_points(self.pose, self.head.centre) - self.scanner.centre
        self.transmit = self.scanner.transmit_gain * transmit(self.points, self.scanner.tesla, shift)
        if self.scanner.uniform_transmit:
            self.transmit = np.ones_like(self.transmit)
        self.mt_transmit = mt_transmit(self.points) if self.scanner.mt_field else self.transmit
        self.receive = head_coil(self.points, self.scanner.receive_contrast)

    def _placed(self, source: Volume) -> Volume:
        blur = np.sqrt(np.maximum(self.grid.spacing.min() ** 2 - source.grid.spacing**2, 0)) * 0.8
        return smooth(source, blur).moved(np.linalg.inv(self.pose))

    def _fractions(self) -> dict[str, Array]:
        """Of every kind of tissue. GM and WM are without their details here."""
        fractions = dict(zip(TISSUE_VALUES, self.fractions, strict=True))
        if self.details:
            fractions |= {name: self.details[name] for name in (*NUCLEUS_VALUES, "lesion")}
            fractions["GM"] = (fractions["GM"] - sum(fractions[name] for name in NUCLEUS_VALUES)).clip(0)
            fractions["WM"] = (fractions["WM"] - fractions["lesion"]).clip(0)
        return fractions

    def _tissues(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each kind of tissue: its voxels, its fraction there, and its PROPERTIES there."""
        for name, fraction in self._fractions().items():
            voxels = np.flatnonzero(fraction)
            values: Array = np.array(_VALUES[name], np.float32)[:, None]
            if name == "lesion" and self.lesion_sums is not None:
                values = self.lesion_sums[:, voxels] / fraction[voxels]
            if self.scanner.tesla > 5:
                values = values * np.array([1, 0.72, 1.8, 1], np.float32)[:, None]
            if name in ("GM", "WM", *DETAILS) and self.factors.shape[1] > 1:
                values = values * self.factors[:, voxels]
            yield voxels, fraction[voxels], values

    def image(self, signal: Callable[[Array, Array, Array], Array], receive: Array | None = None) -> Array:
        """Return the (x, y, z) sum over tissues of PD times `signal`, under the head coil or (n,) `receive`.

        `signal` takes R1 and R2* in 1/s, and the transmit field as a share of the nominal angle.
        """
        total = np.zeros(len(self.points), np.float32)
        for voxels, fraction, (density, r1, r2star, _) in self._tissues():
            total[voxels] += fraction * density * signal(r1, r2star, self.transmit[voxels])
        return self.region.volume(GAIN * total * (self.receive if receive is None else receive)).data

    def echoes(self, acquisition: Acquisition, receive: Array | None = None) -> list[Array]:
        """Return each echo's noise-free (x, y, z) magnitude, under the head coil or an (n,) `receive`."""
        angle, f = self.transmit * acquisition.flip_angle, self.mt_transmit
        constant = 0.4 if self.scanner.tesla < 5 else 0.34  # as Helms 2015 and Olsson 2021 measured it
        saturation = acquisition.mt * f**2 * (1 - constant * f) / (1 - constant)
        totals = np.zeros((len(acquisition.echo_times), len(f)), np.float32)
        for voxels, fraction, (density, r1, r2star, mtsat) in self._tissues():
            steady = ernst(angle[voxels], acquisition.repetition_time, r1, mtsat * saturation[voxels])
            level = GAIN * fraction * density * steady
            for total, time in zip(totals, acquisition.echo_times, strict=True):
                total[voxels] += level * np.exp(-r2star * time)
        for total, time in zip(totals, acquisition.echo_times if self.details else (), strict=False):
            total *= 1 + self.details["vein"] * np.float32(np.expm1(-VEIN_R2STAR * time))
        return list(self.region.volume(totals * (self.receive if receive is None else receive)).data)

    def truth(self) -> dict[str, Volume]:
        """Return each of the `PROPERTIES` as an (x, y, z) map of its mean over the tissues in a voxel."""
        sums = np.zeros((len(PROPERTIES), len(self.points)), np.float32)
        for voxels, fraction, values in self._tissues():
            sums[:, voxels] += fraction * values
        means = sums / np.maximum(self.fractions.sum(0), 1e-6)
        means[2] += VEIN_R2STAR * self.details.get("vein", 0)
        return {name: self.region.volume(values) for name, values in zip(PROPERTIES, means, strict=True)}

    def susceptibility(self) -> Volume:
        """Return the (x, y, z) susceptibility, in ppm."""
        shares = self._fractions() | self.details
        tissue = sum(value * shares.get(name, 0) for name, value in SUSCEPTIBILITY.items())
        air = AIR * (1 - self.fractions.sum(0)).clip(0)
        return self.region.volume(tissue + air, AIR)

    def off_resonance(self) -> Array:
        """Return the (x, y, z) offset of the main field, in Hz."""
        if not self.scanner.dipole_field:
            return self.region.volume(off_resonance(self.points, self.scanner.tesla)).data
        brain = self.region.volume(self.fractions[:3].sum(0) > 0.5).data
        ppm = shimmed(dipole_field(self.susceptibility()), self.grid, brain)
        return ppm * np.float32(HERTZ_PER_PPM_AND_TESLA * self.scanner.tesla)


def grid_around(centre: Array, extent: Array | tuple[float, ...], voxel_size: float) -> Grid:
    """Return an RAS grid of `voxel_size` around a (3,) `centre`, with a (3,) `extent`. All are in mm."""
    shape = np.round(np.divide(extent, voxel_size)).astype(int)
    affine = translation(np.round(centre - voxel_size * (shape - 1) / 2)) @ np.diag([voxel_size] * 3 + [1.0])
    return Grid(tuple(shape.tolist()), affine)


def add_noise(signal: Array, sigma: float, rng: np.random.Generator) -> Array:
    """Add complex Gaussian noise of `sigma` per channel to any `signal`. The sum's magnitude is Rician."""
    noise = rng.standard_normal((*signal.shape, 2), np.float32).view(np.complex64)[..., 0]
    return signal + np.float32(sigma) * noise


def move_during_scan(
    echoes: list[Array], grid: Grid, times: tuple[float, ...], amplitude: float, rng: np.random.Generator
) -> list[Array]:
    """Acquire the k-space planes along the second axis while the head shifts by about `amplitude` mm.

    The `echoes` are (x, y, z) images at `times` in seconds, and come back complex. A shift also changes the
    B0 field, whose phase error grows with TE: that is what degrades R2*.
    """
    lines = grid.shape[1]
    episodes = np.minimum(np.cumsum(rng.random(lines) < 0.25), lines - 1)
    shifts = amplitude * rng.standard_normal((lines, 3))[episodes] * 0.15
    offsets = 5.0 * amplitude * rng.standard_normal(lines)[episodes]  # Hz
    shifts, offsets = (fft.ifftshift(v - v[lines // 2], axes=0) for v in (shifts, offsets))
    kx, ky, kz = np.ix_(*map(fft.fftfreq, grid.shape, grid.spacing))
    ramp = kx * shifts[:, 0, None] + ky * shifts[:, 1, None] + kz * shifts[:, 2, None]
    displaced = np.exp(-2j * np.pi * ramp).astype(np.complex64)

    def acquire(n: int) -> Array:
        turned = np.exp(2j * np.pi * offsets * times[n]).astype(np.complex64)[:, None]
        return fft.ifftn(fft.fftn(echoes[n]) * displaced * turned, overwrite_x=True)

    return in_parallel(acquire, range(len(echoes)))
