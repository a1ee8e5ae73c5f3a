"""Simulated calibration scans."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.numerics.physics.signal import Acquisition, ernst
from bids_hmri.simulation.scanner import View, add_noise, body_coil

_MIXING_TIME, _READOUT_TIME = 0.0338, 0.01296  # seconds, as are the next
_B0_ECHOES = (0.01, 0.01246)


@dataclass(frozen=True)
class Image:
    entities: dict[str, str]
    suffix: str
    volume: Volume
    metadata: dict[str, Any]


@dataclass(frozen=True)
class Calibrator:
    """`view` images the head at a voxel size. `snr` is that of a scan's brightest image, in the head."""

    view: Callable[[float], View]
    snr: float
    rng: np.random.Generator
    phase_encoding: str = "j"
    double_angle_tr: float = np.inf  # seconds

    def transmit_scan(self, method: str) -> Iterator[Image]:
        """Yield the images of the `method` with this BIDS suffix. TB1EPI comes with its B0 map."""
        scans = {
            "TB1EPI": self._spin_stimulated,
            "TB1AFI": self._afi,
            "TB1DAM": self._double_angle,
            "TB1map": self._ready_map,
        }
        return scans.get(method, self._scanner_map)(method, self.view(4.0))

    def receive_scans(self, tesla: float, body: bool) -> Iterator[Image]:
        """Yield a head-coil image at a field of `tesla`, and with `body` a body-coil image too."""
        view = self.view(8.0 if tesla < 5 else 4.0)
        acquisition = Acquisition(float(np.radians(6)), 0.006, (0.0022,))
        metadata = {"FlipAngle": 6, "EchoTime": 0.0022, "RepetitionTimeExcitation": 0.006}
        for coil in ("head", "body") if body else ("head",):
            sensitivity = body_coil(view.points) if coil == "body" else None
            (image,) = self._noisy(view, view.echoes(acquisition, sensitivity))
            yield Image({"acq": coil}, "RB1COR", image, metadata)

    def _noisy(self, view: View, images: list[Array], magnitude: bool = True) -> list[Volume]:
        sigma = max(np.median(np.abs(image)[view.region.mask]) for image in images) / self.snr
        noisy = [add_noise(image, sigma, self.rng) for image in images]
        return [Volume(np.abs(image) if magnitude else image, view.grid.affine) for image in noisy]

    def _ready_map(self, method: str, view: View) -> Iterator[Image]:
        yield Image({}, method, view.region.volume(100 * view.transmit), {"Units": "percent"})

    def _afi(self, method: str, view: View) -> Iterator[Image]:
        times = (0.02, 0.1)

        def signal(this_tr: float, other_tr: float, r1: Array, _: Array, transmit: Array) -> Array:
            angle = np.radians(60) * transmit
            e_this, e_other, cosine = np.exp(-this_tr * r1), np.exp(-other_tr * r1), np.cos(angle)
            recovered = 1 - e_other + (1 - e_this) * e_other * cosine
            return np.sin(angle) * recovered / (1 - e_this * e_other * cosine**2)

        images = [view.image(partial(signal, *order)) for order in (times, times[::-1])]
        for n, image in enumerate(self._noisy(view, images)):
            metadata = {"FlipAngle": 60, "RepetitionTimeExcitation": times[n], "EchoTime": 0.002}
            yield Image({"acq": f"tr{n + 1}"}, method, image, metadata)

    def _double_angle(self, method: str, view: View) -> Iterator[Image]:
        tr = self.double_angle_tr

        def signal(degrees: float, r1: Array, _: Array, transmit: Array) -> Array:
            return 0.1 * ernst(np.radians(degrees) * transmit, tr, r1)

        timing = {"RepetitionTimeExcitation": tr} if tr < np.inf else {}
        for n, image in enumerate(self._noisy(view, [view.image(partial(signal, a)) for a in (50, 100)])):
            yield Image({"flip": str(n + 1)}, method, image, {"FlipAngle": 50 * (n + 1)} | timing)

    def _scanner_map(self, method: str, view: View) -> Iterator[Image]:
        (anatomy,) = self._noisy(view, [view.image(lambda _, __, f: 0.1 * np.sin(np.radians(8) * f))])
        level = np.median(anatomy.data[view.region.mask])
        noise = self.rng.standard_normal(view.grid.shape) / self.snr * level
        wobble = np.degrees(noise / np.maximum(anatomy.data, 1e-3 * level))
        degrees = np.abs(view.region.volume(80 * view.transmit, fill=80).data + wobble).clip(0, 179)
        stored = np.round(10 * degrees if method == "TB1TFL" else 2048 + degrees * 2048 / 180)
        yield Image({"acq": "anat"}, method, anatomy, {"FlipAngle": 8})
        yield Image({"acq": "famp"}, method, anatomy.like(stored), {"FlipAngle": 80})

    def _spin_stimulated(self, method: str, view: View) -> Iterator[Image]:
        def spin(angle: float, r1: Array, _: Array, f: Array) -> Array:
            return 0.2 * np.sin(angle * f) ** 3 * (1 - np.exp(-0.5 * r1))

        def stimulated(angle: float, r1: Array, _: Array, f: Array) -> Array:
            return spin(angle, r1, _, f) * np.cos(angle * f) * np.exp(-_MIXING_TIME * r1)

        angles = range(115, 60, -5) if view.scanner.tesla < 5 else range(165, 50, -10)
        shift = view.off_resonance() * _READOUT_TIME
        shift *= -1 if self.phase_encoding.endswith("-") else 1
        images, distort = [], _distortion(shift, "ijk".index(self.phase_encoding[0]))
        for nominal in angles:
            images += [distort(view.image(partial(echo, np.radians(nominal)))) for echo in (spin, stimulated)]
        for n, image in enumerate(self._noisy(view, images)):
            metadata = {
                "FlipAngle": angles[n // 2],
                "EchoTime": (0.03906, 0.13)[n % 2],
                "MixingTime": _MIXING_TIME,
                "TotalReadoutTime": _READOUT_TIME,
                "PhaseEncodingDirection": self.phase_encoding,
                "RepetitionTimeExcitation": 0.5,
            }
            yield Image({"echo": str(n % 2 + 1), "flip": f"{n // 2 + 1:02}"}, method, image, metadata)
        yield from self._off_resonance(self.view(3.0))

    def _off_resonance(self, view: View) -> Iterator[Image]:
        hertz = view.off_resonance()
        level = view.image(lambda r1, r2star, _: 0.1 * (1 - np.exp(-r1)) * np.exp(-0.01 * r2star))
        signals = [level * np.exp(2j * np.pi * hertz * time) for time in _B0_ECHOES]
        echoes = self._noisy(view, signals, magnitude=False)
        for n, echo in enumerate(echoes):
            yield Image({}, f"magnitude{n + 1}", echo.like(np.abs(echo.data)), {"EchoTime": _B0_ECHOES[n]})
        difference = np.angle(echoes[1].data * echoes[0].data.conj())
        stored = echoes[0].like(np.round(difference * 4096 / np.pi).clip(-4096, 4094))
        yield Image({}, "phasediff", stored, {"EchoTime1": _B0_ECHOES[0], "EchoTime2": _B0_ECHOES[1]})


def _distortion(shift: Array, axis: int) -> Callable[[Array], Array]:
    """It deposits each voxel's signal `shift` voxels along `axis`, where EPI would record it."""
    places, targets = np.indices(shift.shape), []
    target = places[axis] + shift
    low = np.floor(target).astype(int)
    for step in range(2):
        places[axis] = (low + step) % shift.shape[axis]
        targets.append(np.ravel_multi_index(tuple(places), shift.shape))
    flat, weights = np.ravel(targets), np.array([1 - (target - low), target - low])

    def distort(image: Array) -> Array:
        deposited = np.bincount(flat, (image * weights).ravel(), image.size)
        return deposited.reshape(image.shape).astype(image.dtype)

    return distort
