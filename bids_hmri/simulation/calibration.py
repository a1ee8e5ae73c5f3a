"""Simulated calibration scans."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.simulation.scanner import View, add_noise, body_coil

_MIXING_TIME, _READOUT_TIME = 0.0338, 0.01296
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

    def transmit_scan(self, method: str) -> Iterator[Image]:
        scans = {
            "TB1EPI": self._spin_stimulated,
            "TB1AFI": self._afi,
            "TB1DAM": self._double_angle,
            "TB1map": self._ready_map,
        }
        return scans.get(method, self._scanner_map)(method, self.view(4.0))

    def receive_scans(self, tesla: float, body: bool) -> Iterator[Image]:
        view, acquisition = (
            self.view(8.0 if tesla < 5 else 4.0),
            Acquisition(float(np.radians(6)), 0.006, (0.0022,)),
        )
        metadata = {"FlipAngle": 6, "EchoTime": 0.0022, "RepetitionTimeExcitation": 0.006}
        for coil, sensitivity in [("head", None), ("body", body_coil(view.points))][: 1 + body]:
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

        def signal(r1: Array, transmit: Array, this_tr: float, other_tr: float) -> Array:
            angle = np.radians(60) * transmit
            e_this, e_other, cosine = np.exp(-this_tr * r1), np.exp(-other_tr * r1), np.cos(angle)
            return (
                np.sin(angle)
                * (1 - e_other + (1 - e_this) * e_other * cosine)
                / (1 - e_this * e_other * cosine**2)
            )

        images = [
            view.image(lambda r1, _, f: signal(r1, f, *times)),
            view.image(lambda r1, _, f: signal(r1, f, *times[::-1])),
        ]
        for n, image in enumerate(self._noisy(view, images)):
            yield Image(
                {"acq": f"tr{n + 1}"},
                method,
                image,
                {"FlipAngle": 60, "RepetitionTimeExcitation": times[n], "EchoTime": 0.002},
            )

    def _double_angle(self, method: str, view: View) -> Iterator[Image]:
        relaxed = view.image(lambda *_: np.array(0.1, np.float32))
        images = [
            relaxed * view.region.volume(np.sin(np.radians(angle) * view.transmit)).data
            for angle in (50, 100)
        ]
        for n, image in enumerate(self._noisy(view, images)):
            yield Image({"flip": str(n + 1)}, method, image, {"FlipAngle": 50 * (n + 1)})

    def _scanner_map(self, method: str, view: View) -> Iterator[Image]:
        (anatomy,) = self._noisy(view, [view.image(lambda _, __, f: 0.1 * np.sin(np.radians(8) * f))])
        level = np.median(anatomy.data[view.region.mask])
        wobble = (
            self.rng.standard_normal(view.grid.shape)
            / self.snr
            * level
            / np.maximum(anatomy.data, 1e-3 * level)
        )
        degrees = np.abs(view.region.volume(80 * view.transmit, fill=80).data + np.degrees(wobble)).clip(
            0, 179
        )
        stored = np.round(10 * degrees if method == "TB1TFL" else 2048 + degrees * 2048 / 180)
        yield Image({"acq": "anat"}, method, anatomy, {"FlipAngle": 8})
        yield Image({"acq": "famp"}, method, anatomy.like(stored), {"FlipAngle": 80})

    def _spin_stimulated(self, method: str, view: View) -> Iterator[Image]:
        tesla = view.scanner.tesla
        angles = range(115, 60, -5) if tesla < 5 else range(165, 50, -10)
        shift = view.off_resonance() * _READOUT_TIME
        shift *= -1 if self.phase_encoding.endswith("-") else 1
        images, distort = [], _distortion(shift, "ijk".index(self.phase_encoding[0]))
        for nominal in angles:

            def spin(r1: Array, _: Array, f: Array, angle: float = np.radians(nominal)) -> Array:
                return 0.2 * np.sin(angle * f) ** 3 * (1 - np.exp(-0.5 * r1))

            def stimulated(r1: Array, _: Array, f: Array, angle: float = np.radians(nominal)) -> Array:
                return spin(r1, _, f, angle) * np.cos(angle * f) * np.exp(-_MIXING_TIME * r1)

            images += [distort(view.image(echo)) for echo in (spin, stimulated)]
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
        echoes = self._noisy(
            view, [level * np.exp(2j * np.pi * hertz * time) for time in _B0_ECHOES], magnitude=False
        )
        for n, echo in enumerate(echoes):
            yield Image({}, f"magnitude{n + 1}", echo.like(np.abs(echo.data)), {"EchoTime": _B0_ECHOES[n]})
        difference = np.round(np.angle(echoes[1].data * echoes[0].data.conj()) * 4096 / np.pi).clip(
            -4096, 4094
        )
        yield Image(
            {},
            "phasediff",
            echoes[0].like(difference),
            {"EchoTime1": _B0_ECHOES[0], "EchoTime2": _B0_ECHOES[1]},
        )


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
        return (
            np.bincount(flat, (image * weights).ravel(), image.size).reshape(image.shape).astype(image.dtype)
        )

    return distort
