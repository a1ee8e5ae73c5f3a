"""One participant's simulated session, from its echoes' readout to a BIDS dataset with its truth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip
from scipy import fft

from bids_hmri.core.arrays import Array, Grid, Volume, rigid, transform_points
from bids_hmri.core.catalogue import MAPS, TISSUES
from bids_hmri.core.documents import write_file, write_json
from bids_hmri.core.names import MT_PULSE, output_path, sidecar_of
from bids_hmri.core.parallel import in_parallel
from bids_hmri.numerics.physics.signal import Acquisition, ernst
from bids_hmri.simulation.calibration import Calibrator, Image
from bids_hmri.simulation.head import TISSUE_VALUES, Head
from bids_hmri.simulation.scanner import (
    GAIN,
    Scanner,
    View,
    add_noise,
    bell,
    dephasing,
    grid_around,
    move_during_scan,
)

FIELD_OF_VIEW = (176.0, 240.0, 208.0)  # mm
TRUTH = Path("derivatives/truth")
# The angle in degrees, the number of echoes, and the entities `flip` and `mt`.
_PROTOCOL = {"PDw": (6, 8, "1", "off"), "T1w": (21, 8, "2", "off"), "MTw": (6, 6, "1", "on")}
_TR, _ECHO_SPACING = 0.025, 0.0023  # seconds
_GHOST_CENTRE, _GHOST_WIDTH, _GHOST_PERIOD = (-22.0, -12.0, 32.0), 35.0, 19.0  # mm, from the image's centre

Artefact = Callable[[str, int, list[Array]], list[Array]]


@dataclass(frozen=True, kw_only=True)
class Readout:
    zero_filling: float = 1.0  # voxels for each measured sample, along every axis
    partial_fourier: float = 1.0  # the measured share of k-space along the second axis
    g_factor: float = 1.0  # the noise's highest gain; the SNR holds where it is 1
    odd_even: tuple[float, float] = (0.0, 0.0)  # percent and degrees by which even echoes are off
    echo_correlation: float = 0.0  # of the noise of neighbouring echoes
    channels: int = 1  # of a sum of squares, all but one of which add only noise
    ghost: float = 0.0  # percent, at most, in two of the last three echoes

    @property
    def is_filtered(self) -> bool:
        return self.zero_filling > 1 or self.partial_fourier < 1


@dataclass(frozen=True, kw_only=True)
class Scenario(Readout):
    voxel_size: float = 2.0
    snr: float = 40.0  # of white matter in the first PDw echo, at its median receive sensitivity
    tesla: float = 3.0
    transmit: str = "TB1map"  # a BIDS suffix; `none` for no scan; `uniform` for no scan and no bias
    double_angle_tr: float = np.inf  # seconds
    transmit_per_contrast: bool = False
    mt_field: bool = False  # the MT pulse has a transmit field, and a scan, of its own
    receive: str = "none"  # `head` and `body` for each contrast; `single` for one pair
    receive_contrast: float = 3.0  # over the brain
    phase_encoding: str = "j"
    motion: tuple[float, float] = (0.0, 0.0)  # mm and degrees from the first scan to each later one
    offset: tuple[float, float] = (0.0, 0.0)  # mm and degrees of the whole session, with the coils
    scan_motion: tuple[float, ...] = (0.0, 0.0, 0.0)  # mm during PDw, T1w and MTw
    runs: int = 1
    echoes: int = 8
    phase: bool = False
    dipole_field: bool = False
    seed: int = 0


def simulate_session(
    root: Path,
    label: str,
    head: Head,
    scenario: Scenario,
    grid: Grid | None = None,
    artefact: Artefact | None = None,
) -> None:
    """Write a session. `artefact` may alter the noise-free (x, y, z) echoes of a contrast and run."""
    poses, noise, ghosts = (np.random.default_rng([scenario.seed, stream]) for stream in range(3))
    start = _random_pose(*scenario.offset, head.centre, poses)
    centre = transform_points(start, head.centre)
    scanner = Scanner(
        centre,
        scenario.tesla,
        scenario.receive_contrast,
        uniform_transmit=scenario.transmit == "uniform",
        mt_field=scenario.mt_field,
        dipole_field=scenario.dipole_field,
    )
    grid = grid or grid_around(centre + np.array([0, 2, -8]), FIELD_OF_VIEW, scenario.voxel_size)
    # Scanners adjust the transmitter to each head; this one gets the brain's mean angle right.
    survey = View(head, scanner, grid_around(centre, FIELD_OF_VIEW, 4.0), start)
    brain = survey.fractions[:3].sum(0) > 0.5
    scanner = replace(scanner, transmit_gain=float(1 / survey.transmit[brain].mean()))
    reference = View(head, scanner, grid, start)
    density, r1, r2star, _ = TISSUE_VALUES["WM"]
    white = GAIN * density * ernst(np.radians(6), _TR, np.array(r1)) * np.exp(-r2star * _ECHO_SPACING)
    sigma = float(white * np.median(reference.receive[reference.fractions[1] > 0.5]) / scenario.snr)

    motions = {}
    for run in range(1, scenario.runs + 1):
        entities = {"sub": label} | ({"run": str(run)} if scenario.runs > 1 else {})
        for contrast, amplitude in zip(_PROTOCOL, scenario.scan_motion, strict=True):
            still = (run, contrast) == (1, "PDw") or not any(scenario.motion)
            motion = np.eye(4) if still else _random_pose(*scenario.motion, centre, poses)
            motions[contrast if scenario.runs == 1 else f"run-{run}_{contrast}"] = motion
            view = reference if still else View(head, scanner, grid, motion @ start)
            acquisition = _acquisition(contrast, scenario)
            echoes = view.echoes(acquisition)
            echoes = artefact(contrast, run, echoes) if artefact else echoes
            echoes = _with_ghost(echoes, grid, scenario.ghost, ghosts) if scenario.ghost else echoes
            if amplitude:
                echoes = move_during_scan(echoes, grid, acquisition.echo_times, amplitude, poses)
            weighted = _weighted_images(contrast, view, echoes, sigma, scenario, noise)
            in_parallel(partial(write_image, root, entities, "anat", tesla=scenario.tesla), weighted)
            for image in _calibration_images(contrast, view, scenario, noise):
                write_image(root, entities, "fmap", image, scenario.tesla)
    _write_truth(root / TRUTH, label, reference, motions, sigma)


def _random_pose(millimetres: float, degrees: float, centre: Array, rng: np.random.Generator) -> Array:
    shift, axis = (v / np.linalg.norm(v) for v in rng.standard_normal((2, 3)))
    return rigid(millimetres * shift, np.radians(degrees) * axis, centre)


def _acquisition(contrast: str, scenario: Scenario) -> Acquisition:
    angle, echoes, _, mt = _PROTOCOL[contrast]
    times = tuple(round(_ECHO_SPACING * k, 6) for k in range(1, min(echoes, scenario.echoes) + 1))
    return Acquisition(float(np.radians(angle)), _TR, times, mt == "on")


def _weighted_images(
    contrast: str, view: View, echoes: list[Array], sigma: float, scenario: Scenario, rng: np.random.Generator
) -> Iterator[Image]:
    angle, _, flip, mt = _PROTOCOL[contrast]
    times, has_mt = _acquisition(contrast, scenario).echo_times, mt == "on"
    signals = read_out(_precessed(echoes, times, view, scenario), view.grid, sigma, scenario, rng)
    for n, (signal, time) in enumerate(zip(signals, times, strict=True)):
        entities = {"acq": contrast, "echo": str(n + 1), "flip": flip, "mt": mt}
        sidecar = {"FlipAngle": angle, "EchoTime": time, "RepetitionTimeExcitation": _TR, "MTState": has_mt}
        # Scanners store integers; without noise, rounding would be the largest error.
        magnitude = np.abs(signal) if sigma < 2 else np.round(np.abs(signal)).clip(0, 32767).astype(np.int16)
        part = {"part": "mag"} if scenario.phase else {}
        yield Image(entities | part, "MPM", Volume(magnitude, view.grid.affine), sidecar)
        if scenario.phase:
            phase = Volume(np.angle(signal), view.grid.affine)
            yield Image(entities | {"part": "phase"}, "MPM", phase, sidecar | {"Units": "rad"})


def _precessed(
    echoes: list[Array], times: tuple[float, ...], view: View, scenario: Scenario
) -> Iterator[Array]:
    """The echoes with their phase, unless nothing would show it."""
    if not (scenario.phase or scenario.is_filtered or scenario.dipole_field):
        yield from echoes
        return
    hertz = view.off_resonance()
    for echo, time in zip(echoes, times, strict=True):
        left = dephasing(hertz, time) if scenario.dipole_field else 1
        yield echo * left * np.exp(2j * np.pi * hertz * time + 0.7j)


def read_out(
    echoes: Iterator[Array], grid: Grid, sigma: float, readout: Readout, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield (x, y, z) `echoes` with complex noise: `sigma` per channel of the result, before the g-factor."""
    measured, gain = _measured(grid.shape, readout), _g_factor(grid, readout.g_factor)
    sigma /= float(np.sqrt(measured.mean()))
    percent, degrees = readout.odd_even
    memory, noise = np.float32(readout.echo_correlation), None
    for n, echo in enumerate(echoes):
        fresh = add_noise(np.zeros(grid.shape, np.float32), sigma, rng)
        noise = fresh if noise is None or not memory else memory * noise + np.sqrt(1 - memory**2) * fresh
        if n % 2 and (percent or degrees):
            echo = echo * np.complex64((1 + percent / 100) * np.exp(1j * np.radians(degrees)))
        signal = echo + gain * noise
        signal = (
            fft.ifftn(fft.fftn(signal.astype(np.complex64)) * measured) if readout.is_filtered else signal
        )
        if readout.channels > 1 and sigma:
            others = (
                rng.chisquare(2 * readout.channels - 2, grid.shape) * (gain * sigma) ** 2 * measured.mean()
            )
            signal = signal * np.sqrt(1 + others / np.abs(signal) ** 2).astype(np.float32)
        yield signal


def _measured(shape: tuple[int, ...], readout: Readout) -> Array:
    edge = 0.5 / readout.zero_filling
    x, y, z = np.ix_(*map(fft.fftfreq, shape))
    return (abs(x) <= edge) & (abs(z) <= edge) & (y <= edge) & (y >= edge * (1 - 2 * readout.partial_fourier))


def _g_factor(grid: Grid, highest: float) -> Array:
    """Highest in the middle, with a step where a fold of the head ends."""
    if highest == 1:
        return np.ones(1, np.float32)
    points = grid.points() - grid.centre.astype(np.float32)
    middle = bell(points, (50, 60, 70))
    folded = np.abs(points[:, 1]) < 35
    return (1 + (highest - 1) * middle * np.where(folded, 1, 0.7)).astype(np.float32).reshape(grid.shape)


def ghost_patch(grid: Grid) -> Array:
    """Return the ghost's (x, y, z) strength, which is 1 at its centre and a half at its rim."""
    distance = np.linalg.norm(grid.points() - grid.centre - _GHOST_CENTRE, axis=1).reshape(grid.shape)
    return (0.5 ** ((2 * distance / _GHOST_WIDTH) ** 2)).astype(np.float32)


def _with_ghost(echoes: list[Array], grid: Grid, percent: float, rng: np.random.Generator) -> list[Array]:
    """Stripes along the second axis, in two of the last three echoes."""
    turns = np.arange(grid.shape[1], dtype=np.float32)[:, None] * float(grid.spacing[1] / _GHOST_PERIOD)
    echoes, gain = list(echoes), 1 + percent / 100 * ghost_patch(grid) * np.sin(2 * np.pi * turns)
    for n in rng.permutation(np.arange(len(echoes))[-3:])[:2]:
        echoes[n] = echoes[n] * gain
    return echoes


def _calibration_images(
    contrast: str, view: View, scenario: Scenario, rng: np.random.Generator
) -> Iterator[Image]:
    def at(voxel_size: float) -> View:
        grid = grid_around(view.grid.centre, (208, 256, 224), voxel_size)
        return View(view.head, view.scanner, grid, view.pose)

    def under_pulse(voxel_size: float) -> View:
        seen = at(voxel_size)
        seen.transmit = seen.mt_transmit
        return seen

    def labelled(images: Iterator[Image], label: str) -> Iterator[Image]:
        return (
            replace(image, entities=image.entities | {"acq": image.entities.get("acq", "") + label})
            for image in images
        )

    calibrator = Calibrator(at, 3 * scenario.snr, rng, scenario.phase_encoding, scenario.double_angle_tr)
    has_scan = scenario.transmit not in ("none", "uniform")
    if has_scan and (scenario.transmit_per_contrast or contrast == "PDw"):
        images = calibrator.transmit_scan(scenario.transmit)
        yield from labelled(images, contrast if scenario.transmit_per_contrast else "")
    if scenario.mt_field and contrast == "MTw":
        pulse = replace(calibrator, view=under_pulse)
        yield from labelled(pulse.transmit_scan(scenario.transmit if has_scan else "TB1map"), MT_PULSE)
    if scenario.receive in ("head", "body") or (scenario.receive, contrast) == ("single", "PDw"):
        images = calibrator.receive_scans(scenario.tesla, body=scenario.receive != "head")
        yield from labelled(images, "" if scenario.receive == "single" else contrast)


def write_image(
    root: Path, entities: dict[str, str], folder: str, image: Image, tesla: float | None = None
) -> None:
    """Write an image by nibabel, not by our own encoder, so that the simulator checks our reader.

    A scan states its field strength, `tesla`. An image without one is a derivative.
    """
    path = root / output_path(entities | image.entities, folder, f"{image.suffix}.nii.gz")
    data = image.volume.data
    stored = data if data.dtype in (np.int16, np.uint8) else data.astype(np.float32)
    nifti = nib.Nifti1Image(stored, image.volume.affine)
    nifti.set_qform(image.volume.affine, "scanner")
    nifti.set_sform(image.volume.affine, "scanner")
    nifti.header.set_xyzt_units("mm", "sec")
    write_file(path, igzip.compress(nifti.to_bytes(), 1, mtime=0))
    scanner = {"MagneticFieldStrength": tesla} if tesla else {"SkullStripped": False}
    write_json(sidecar_of(path), image.metadata | scanner)


def _write_truth(root: Path, label: str, view: View, motions: dict[str, Array], sigma: float) -> None:
    entities, lay_out = {"sub": label}, view.region.volume
    brain = view.fractions[:3].sum(0) > 0.5
    shares = dict(zip(TISSUES, view.fractions, strict=False)) | view.details
    labels = (brain * (1 + view.fractions[:3].argmax(0))).astype(np.uint8)
    images = [Image({}, name if name in MAPS else f"{name}map", v, {}) for name, v in view.truth().items()]
    images += [Image({"label": name}, "probseg", lay_out(share), {}) for name, share in shares.items()]
    images.append(Image({}, "dseg", lay_out(labels), {}))
    if view.scanner.dipole_field:
        images.append(Image({}, "Chimap", view.susceptibility(), {"Units": "ppm"}))
    images.append(Image({"desc": "brain"}, "mask", lay_out(brain.astype(np.uint8)), {"Type": "Brain"}))
    in_parallel(partial(write_image, root, entities, "anat"), images)
    fields = [("", "TB1map", view.transmit), ("", "RB1map", view.receive)]
    if view.scanner.mt_field:
        fields.append((MT_PULSE, "TB1map", view.mt_transmit))
    for acq, suffix, values in fields:
        image = Image({"acq": acq}, suffix, lay_out(100 * values), {"Units": "percent"})
        write_image(root, entities, "fmap", image)
    write_json(root / output_path(entities, "anat", "truth.json"), {"Motion": motions, "NoiseSigma": sigma})
