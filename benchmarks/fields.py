"""Accuracy of alignment and of the transmit and receive fields: python -m benchmarks.fields [SECTION ...]"""

import itertools
import shutil

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.heads import simulate
from benchmarks.measure import command
from benchmarks.runner import main, process, public_data
from tests.harness import (
    NATIVE_ONLY,
    alignment_error,
    relative_error,
    truth_of,
)
from tests.scores import smooth_error


def alignment(scratch):
    """5 mm and 5° inside a fixed receive field, 1 mm voxels; mean error over the brain, mm"""
    for name, head in (("template", 0), ("head 3", 3)):
        source = simulate(scratch / name, head, voxel_size=1, motion=(5, 5), receive_contrast=4)
        results = process(source, scratch / f"{name} out", NATIVE_ONLY)
        print(name, *(f"{c} {alignment_error(results, truth_of(source), c):.3f}" for c in ("T1w", "MTw")))


def transmit(scratch):
    """each method against the simulated field; absolute error in the brain, percent"""
    cases = [("TB1EPI", axis + sign) for axis in "ijk" for sign in ("", "-")]
    for method, direction in cases + [
        (method, "j") for method in ("TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM", "TB1map")
    ]:
        source = simulate(
            scratch / f"{method}{direction}", transmit=method, phase_encoding=direction, voxel_size=3
        )
        results, truth = process(source, scratch / f"out{method}{direction}", NATIVE_ONLY), truth_of(source)
        error = 100 * relative_error(results["TB1map"], truth["TB1map"], truth["dseg"] > 0)
        print(
            f"{method} {direction * (method == 'TB1EPI'):2} median {np.median(error):.2f}, 95th "
            f"{np.percentile(error, 95):.2f}",
            *results.warnings,
        )


def receive(scratch):
    """1 mm, SNR 45: the smooth error of R1 and MTsat, in percent, from the command line"""
    cases = [(number, "body", (5, 5)) for number in (1, 3, 5)] + [(3, "head", (5, 5)), (3, "body", (0, 0))]
    for number, coils, motion in cases:
        source = simulate(
            scratch / "bids", number, voxel_size=1, snr=45, receive=coils, motion=motion, seed=number
        )
        errors = []
        for method in ("auto", "ratio", "generative", *["body"] * (coils == "body")):
            results = command(source, "out", "--receive", method)
            errors += [
                method,
                *(f"{smooth_error(results, truth_of(source), m):.2f}" for m in ("R1map", "MTsat")),
            ]
        print(f"head {number}, {coils}-coil scans, moved {motion}:", *errors)
        shutil.rmtree(source)


def real_calibration(scratch):
    """real SE/STE against the toolbox's map; real receive scans, method against method"""
    data, quotients = public_data(), {}
    for method in ("ratio", "joint", "generative", "body"):
        results = process(data / "real-calibration", scratch / method, {"receive.method": method})
        quotients[method] = {
            c: results[f"acq-{c}_RB1map"] / results["acq-PDw_RB1map"] for c in ("T1w", "MTw")
        }
    expected, mask = (
        nib.load(data / f"expected/real-calibration_{name}.nii.gz").get_fdata() for name in ("TB1map", "mask")
    )
    difference = np.abs(results["TB1map"] - expected)[mask > 0]
    print(
        f"TB1map: median {np.median(difference):.2f}, 95th {np.percentile(difference, 95):.2f} percentage "
        "points"
    )
    body = data / "real-calibration/sub-01/fmap/sub-01_acq-bodyPDw_RB1COR.nii.gz"
    image = nib.load(body).get_fdata()
    head = ndimage.binary_erosion(ndimage.binary_fill_holes(image > 0.3 * np.percentile(image, 99)))
    for contrast in ("T1w", "MTw"):
        print(
            f"{contrast}/PDw, 5th to 95th percentile: "
            f"{np.percentile(quotients['ratio'][contrast][head], [5, 95]).round(2)}"
        )
        for first, second in itertools.combinations(quotients, 2):
            error = 100 * relative_error(quotients[first][contrast], quotients[second][contrast], head)
            print(
                f"  {first} against {second}: median {np.median(error):.2f}%, 95th "
                f"{np.percentile(error, 95):.2f}%"
            )


def balbastre(scratch):
    """Balbastre 2022, Table 1, simulated: R1's mean absolute error in pure tissue, percent, over 2 seeds"""
    for tesla, receive, each in ((3, "body", False), (7, "head", False), (7, "head", True)):
        for motion in ((0, 0), (5, 5)):
            errors = {}
            for seed in range(2):
                name = f"{tesla}{each}{motion[0]}{seed}"
                source = simulate(
                    scratch / name,
                    tesla=tesla,
                    transmit="TB1AFI",
                    transmit_per_contrast=each,
                    receive=receive,
                    motion=motion,
                    seed=seed,
                )
                truth = truth_of(source)
                for method in ("none", "joint", "ratio", "generative", *["body"] * (receive == "body")):
                    results = process(source, scratch / "out", NATIVE_ONLY | {"receive.method": method})
                    errors.setdefault(method, []).append(
                        100 * relative_error(results["R1map"], truth["R1map"], truth.pure()).mean()
                    )
            print(
                f"{tesla} T, B1+ per contrast {each}, moved {bool(motion[0])}:",
                *(f"{m} {np.mean(e):.2f}" for m, e in errors.items()),
            )


if __name__ == "__main__":
    main(alignment, transmit, receive, real_calibration, balbastre)
