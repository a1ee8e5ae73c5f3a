"""Heads and phantoms with phase, and the scores of what is made of them, for the tests and the benchmarks."""

import contextlib
import io
import json
import shutil
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import fft

from bids_hmri.core.arrays import Volume
from bids_hmri.numerics.physics.signal import Acquisition
from bids_hmri.simulation.calibration import Image
from bids_hmri.simulation.cohort import describe_dataset
from bids_hmri.simulation.scanner import Scanner, View, add_noise, dephasing, grid_around
from bids_hmri.simulation.session import FIELD_OF_VIEW, write_image

NUCLEI = ("caudate", "putamen", "pallidum")
TIMES = tuple(round(0.0023 * n, 6) for n in range(1, 9))
CYLINDERS = (0.05, 0.1, 0.2, 0.5)  # ppm


def susceptibility_scores(results, truth):
    """Each nucleus' contrast to WM over the true one; r over the mapped tissue, and that tissue's share."""
    chi, true = results["Chimap"], truth["Chimap"]
    tissue, white = (
        truth["label-GM_probseg"] + truth["label-WM_probseg"] > 0.5,
        truth["label-WM_probseg"] > 0.9,
    )
    mapped = chi != 0

    def contrast(image, name):
        return image[mapped & (truth[f"label-{name}_probseg"] > 0.5)].mean() - image[mapped & white].mean()

    scores = {name: contrast(chi, name) / contrast(true, name) for name in NUCLEI}
    both = tissue & mapped
    return scores | {"r": np.corrcoef(chi[both], true[both])[0, 1], "coverage": both.sum() / tissue.sum()}


def field_of_ball(x, y, z, radius, chi, direction=(0, 0, 1)):
    """In the unit of `chi`, at places relative to its centre."""
    squares = np.maximum(x**2 + y**2 + z**2, 1e-6)
    along = x * direction[0] + y * direction[1] + z * direction[2]
    return np.where(squares > radius**2, chi / 3 * radius**3 * (3 * along**2 / squares - 1) / squares**1.5, 0)


def outside_phantom(root, size=100, **scanner):
    """qsm-forward's cylinders, as it writes them. Returns their truth."""
    import qsm_forward

    radii = [round(size * share) for share in (0.04, 0.04, 0.04, 0.07)]
    chi = qsm_forward.generate_susceptibility_phantom([size] * 3, 0, 0.005, radii, list(CYLINDERS))
    with contextlib.redirect_stdout(io.StringIO()):
        recon = qsm_forward.ReconParams(subject="01", peak_snr=100, random_seed=42, **scanner)
        qsm_forward.generate_bids(qsm_forward.TissueParams(chi=chi), recon, str(root))
    return chi


def phantom_slope(results, truth):
    chi = results["Chimap"]
    inside = (chi != 0) & (truth != 0)
    return np.polyfit(truth[inside], chi[inside], 1)[0], np.corrcoef(truth[inside], chi[inside])[0, 1]


def write_megre(root, echoes, affine, times=TIMES, **metadata):
    """Complex `echoes` as magnitude and phase."""
    if not root.exists():
        describe_dataset(root)
    for n, (echo, time) in enumerate(zip(echoes, times, strict=True), 1):
        for part, values, unit in (("mag", np.abs(echo), {}), ("phase", np.angle(echo), {"Units": "rad"})):
            image = Image(
                {"echo": str(n), "part": part},
                "MEGRE",
                Volume(values, affine),
                {"EchoTime": time} | unit | metadata,
            )
            write_image(root, {"sub": "01"}, "anat", image, 3.0)
    return root


@dataclass
class FineObject:
    """Signals on a grid twice as fine as the scan's. Only their middle of k-space is measured."""

    echoes: list
    hertz: np.ndarray
    tissue: np.ndarray  # on the scan's grid, as is the affine
    affine: np.ndarray

    @classmethod
    def of_head(cls, head, voxel_size):
        whole = grid_around(head.centre + np.array([0, 2, -8]), FIELD_OF_VIEW, voxel_size / 2)
        view = View(head, Scanner(head.centre, dipole_field=True), whole)
        echoes = view.echoes(Acquisition(np.radians(6), 0.025, TIMES, False))
        tissue = view.region.volume(view.fractions[:2].sum(0)).data[::2, ::2, ::2] > 0.5
        return cls(echoes, view.off_resonance(), tissue, whole.every(np.full(3, 2)).affine)

    @classmethod
    def beside_air(cls):
        """A ball of tissue with an R2* of 20 /s above one of air, whose field is that of the textbook."""
        x, y, z = np.indices((96, 96, 96), np.float32) - 48
        tissue = x**2 + y**2 + z**2 < 42**2
        hertz = 3 * 42.577 * field_of_ball(x, y, z + 80, 34, 9.0)
        echoes = [np.float32(1000 * np.exp(-20 * time)) * tissue for time in TIMES]
        return cls(
            echoes,
            hertz - np.median(hertz[tissue]),
            (x**2 + y**2 + z**2 < 39**2)[::2, ::2, ::2],
            np.diag([2, 2, 2, 1.0]),
        )

    @property
    def gradient(self):
        """Hz per voxel of the scan."""
        return np.linalg.norm(np.gradient(self.hertz[::2, ::2, ::2]), axis=0)

    def scan(self, root, field=1.0, boxes=False, partial=False, snr=40):
        """With `boxes`, the fine voxels dephase too, which acts like a mild filter."""
        signals = []
        for echo, time in zip(self.echoes, TIMES, strict=True):
            signal = echo * np.exp((2j * np.pi * time * field * self.hertz).astype(np.complex64))
            spectrum = fft.fftn(signal * dephasing(field * self.hertz, time) if boxes else signal)
            spectrum = spectrum[np.ix_(*(np.r_[: n // 4, -n // 4 : 0] for n in echo.shape))]
            signals.append(fft.ifftn(spectrum * (fft.fftfreq(spectrum.shape[2]) > -0.25 - (not partial))) / 8)
        sigma, rng = np.median(np.abs(signals[0])[self.tissue]) / snr, np.random.default_rng(0)
        return write_megre(root, [add_noise(signal, sigma, rng) for signal in signals], self.affine)


def dephasing_scores(plain, corrected, unharmed, gradient, tissue):
    """R2* against that of the same head in an even field, at 10 to 30 Hz per voxel and elsewhere."""
    maps = [results["R2starmap"] for results in (plain, corrected, unharmed)]
    valid = tissue & np.all([image != 0 for image in maps], axis=0)
    steep, flat = valid & (gradient >= 10) & (gradient <= 30), valid & (gradient < 10)
    errors = [image - maps[2] for image in maps[:2]]
    return {
        "bias": [error[steep].mean() for error in errors],
        "error": [np.sqrt(np.mean(error[steep] ** 2)) for error in errors],
        "elsewhere": [np.sqrt(np.mean(error[flat] ** 2)) for error in errors],
        "steeper": [error[valid & (gradient > 30)].mean() for error in errors],
        "kept": steep.sum() / np.sum(tissue & (gradient >= 10) & (gradient <= 30)),
    }


def change_phase(source, target, change, pattern="*"):
    """A copy of a dataset with `change(complex image, echo number)` applied to the phase."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("derivatives"))
    for path in target.glob(f"sub-*/anat/{pattern}part-phase*.nii*"):
        phase, magnitude = nib.load(path), nib.load(str(path).replace("part-phase", "part-mag"))
        signal = magnitude.get_fdata(dtype=np.float32) * np.exp(1j * phase.get_fdata(dtype=np.float32))
        changed = np.angle(change(signal, int(path.name.split("echo-")[1][0]))).astype(np.float32)
        nib.Nifti1Image(changed, phase.affine, phase.header).to_filename(path)
    return target


def homodyne(signal, _, width=32):
    """The high-pass filter of susceptibility-weighted imaging, with a window of `width` lines of k-space."""
    x, y = (np.cos(np.pi * (fft.fftfreq(n) * n / width).clip(-0.5, 0.5)) ** 2 for n in signal.shape[:2])
    return signal * np.conj(fft.ifft2(fft.fft2(signal, axes=(0, 1)) * np.outer(x, y)[..., None], axes=(0, 1)))


def vortex(signal, shift=0.0):
    """With a turn of phase around a line through the middle."""
    x, y, z = np.indices(signal.shape, np.float32) - np.reshape(signal.shape, (3, 1, 1, 1)) / 2
    return signal * np.exp(1j * np.arctan2(y + 0.2 * z + 0.3 + shift, x + 2.3 + shift))


def edit_sidecars(root, **changes):
    for path in root.glob("sub-*/anat/*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))
