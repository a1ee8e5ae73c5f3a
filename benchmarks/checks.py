"""False alarms, the smallest faults found, and the checks' cost: python -m benchmarks.checks [SECTION ...]"""

import shutil
import time
from collections import Counter
from contextlib import ExitStack
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from benchmarks.heads import simulate
from benchmarks.runner import main, process
from benchmarks.speed import SESSION
from bids_hmri.core.arrays import translation
from tests.harness import NATIVE_ONLY
from tests.spoiled import Head

TRANSMIT = ("TB1EPI", "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM", "TB1map", "none")


def sound_session(root, number):
    rng = np.random.default_rng(number)
    options = {
        "voxel_size": (2.0, 3.0, 2.5, 4.0, 1.5)[number % 5],
        "snr": float(rng.choice([12, 20, 40, 80, 200])),
        "tesla": float(rng.choice([3, 3, 7, 1.5])),
        "transmit": TRANSMIT[number % 7],
        "receive": str(rng.choice(["none", "head", "body", "single"])),
        "receive_contrast": float(rng.choice([1.5, 3, 6, 10])),
        "motion": [(0, 0), (2, 2), (5, 5), (10, 8)][rng.integers(4)],
        "offset": [(0, 0), (10, 10), (40, 25)][rng.integers(3)],
        "scan_motion": tuple(rng.choice([0, 0, 0, 0.25, 0.5, 1], 3).tolist()),
        "runs": 1 + (number % 8 == 3),
        "lesions": (0, 10, 0, 40)[number % 4],
    }
    if options["transmit"] == "TB1EPI" and options["tesla"] == 1.5:
        options["tesla"] = 3.0  # SE/STE has no default T1 there
    if number % 2:
        options |= {
            "zero_filling": float(rng.choice([1, 1.5])),
            "partial_fourier": float(rng.choice([1, 0.75])),
            "g_factor": float(rng.choice([1, 1.5, 2])),
            "odd_even": (float(rng.choice([0, 1, 2])), 20.0),
            "echo_correlation": float(rng.choice([0, 0.3])),
            "dipole_field": bool(rng.integers(2)),
        }
    return simulate(root, number % 9, seed=number, **options), options


def sound(scratch):
    """the warnings on 40 sound sessions of other heads, voxels, SNR, motion, lesions, coil, field, readout"""
    counts = Counter()
    for number in range(40):
        source, options = sound_session(scratch / "bids", number)
        repeats = {"repeats.combine": "mean"} if options["runs"] > 1 else {}
        counts.update(warnings := process(source, scratch / "out", NATIVE_ONLY | repeats).warnings)
        if warnings & {"copied-image", "voxel-order", "mirrored", *(code for code, *_ in FAULTS)}:
            print(number, warnings, options)
        for folder in ("bids", "out"):
            shutil.rmtree(scratch / folder)
    print(dict(counts))


def gain(pattern):
    return lambda scans, percent: scans.scale(pattern, 1 + percent / 100)


def clip(scans, percent):
    image = scans.data("*T1w_echo-1*")
    ceiling = np.percentile(image[image > 0.2 * np.median(image[scans.brain])], 100 - percent)
    scans.change("*T1w_echo-1*", lambda data: data.clip(0, ceiling))


def without_air(spoil):
    return lambda scans, size: spoil(scans.change("*MPM", lambda data: data * scans.brain), size)


def invert(scans, percent):
    scans.change("*TB1map", lambda data: (data > 0) * 100 * (100 / data.clip(1)) ** (percent / 100))


def shift(scans, millimetres):
    scans.add("sub-01_TB1map", scans.truth["TB1map"], translation([0, millimetres, 0]) @ scans.affine)


def normalise(scans, percent):
    coil = scans.field("RB1map") ** (percent / 100)
    scans.change("*MPM", lambda data: data * coil[scans.brain].mean() / coil)


def stretch(scans, percent):
    scans.change("*T1w_echo*", world=np.diag([1, 1, 1 + percent / 100, 1]))


def lose_slices(scans, count):
    scans.change("*T1w_echo*", lambda data: np.delete(data, data.shape[2] // 2 + np.arange(count), axis=2))


def share_noise(scans, percent):
    """The second run is mixed with the first, so that their noise correlates by this much."""
    weight = percent / np.sqrt(100**2 - percent**2)
    for path in scans.files("*run-2*MPM.nii.gz"):
        first = scans.data(path.name.replace("run-2", "run-1").removesuffix(".nii.gz"))
        scans.change(
            path.name.removesuffix(".nii.gz"), lambda data, a=first: (data + weight * a) / (1 + weight)
        )


def stretch_times(scans, percent):
    scans.edit("*T1w_echo*", EchoTime=lambda fields: fields["EchoTime"] * (1 + percent / 100))


def alternate(pattern):
    def spoil(scans, percent):
        scans.change(pattern, lambda data: data * (1 + percent / 100 * (np.arange(data.shape[2]) % 2)))

    return spoil


def shift_unmasked(scans, millimetres):
    field = ndimage.gaussian_filter(scans.field("TB1map"), 2)
    scans.add("sub-01_TB1map", field, translation([0, millimetres, 0]) @ scans.affine)


def scale_each_echo(scans, percent):
    for echo in range(2, 9):
        scans.scale(f"*_echo-{echo}*", (1 + percent / 100) ** ((echo - 1) / 7))


GAINS = (3, 4, 5, 6, 7, 8, 10, 12, 15, 20)
FAULTS = (
    ("contrast-scale", "gain of the T1w, %", gain("*T1w_echo*"), GAINS[1:]),
    ("echo-scale", "gain of the last echo, %", gain("*T1w_echo-8*"), GAINS[1:]),
    ("echo-scale", "the same without air", without_air(gain("*T1w_echo-8*")), GAINS),
    ("echo-scale", "gain of the first echo without air", without_air(gain("*T1w_echo-1*")), GAINS[4:]),
    ("echoes-disagree", "gain of every second echo, %", gain("*T1w_echo-[2468]*"), GAINS[5:]),
    ("receive-scale", "gain of a head-coil scan, %", gain("*headT1w*"), GAINS),
    ("receive-field-absent", "share of the field removed, %", normalise, range(50, 101, 10)),
    ("saturated", "share of the head in one echo, %", clip, (0.05, 0.1, 0.2, 0.5, 1)),
    (
        "transmit-inverted",
        "strength of the inverse field, % of the true one's",
        invert,
        (10, 20, 30, 50, 100),
    ),
    ("transmit-misplaced", "shift, mm", shift, (6, 8, 10, 12, 15, 20, 30)),
    ("transmit-misplaced", "shift of an unmasked map, mm", shift_unmasked, (10, 12, 15, 20, 30)),
    ("images-disagree", "stretch of the T1w's echo times, %", stretch_times, (20, 25, 30, 35, 40, 50)),
    ("images-disagree", "gain of every second slice of the T1w, %", alternate("*T1w_echo*"), GAINS[1:]),
    ("images-disagree", "the same in the transmit map", alternate("*TB1map"), GAINS),
    ("echoes-disagree", "gain of the last echoes over the first, %", scale_each_echo, (10, 12, 15, 20, 25)),
    ("unlike-shape", "stretch, %", stretch, (1, 1.5, 2, 3)),
    ("unlike-shape", "slices lost in the middle", lose_slices, (1, 2, 3)),
    ("repeats-share-noise", "correlation, %", share_noise, (40, 50, 60, 70)),
)


def smallest_faults(scratch):
    """the first of rising faults that each check finds, in a real head at 2 mm and SNR 40"""
    sources = [simulate(scratch / f"{runs}/bids", receive="body", runs=runs) for runs in (1, 2)]
    for code, fault, spoil, sizes in FAULTS:
        for size in sizes:
            shutil.rmtree(scratch / "spoiled", ignore_errors=True)
            scans = Head(scratch / "spoiled", sources[spoil is share_noise])
            spoil(scans, size)
            if (
                found := code
                in process(scans.root, scans.output, NATIVE_ONLY | {"repeats.combine": "mean"}).warnings
            ):
                break
        print(f"{code}: {fault}: {size if found else 'not found'}", "(the first tried)" * (size == sizes[0]))


SCREENS = (
    "numerics.physics.levels.saturation_level",
    "numerics.physics.receive.field_presence",
    *(f"numerics.physics.transmit.{name}" for name in ("centre_over_rim", "without_dark_rim")),
    *(f"numerics.spatial.alignment.{name}" for name in ("_mismatch", "is_masked")),
    *(f"participant.align.{name}" for name in ("is_masked", "_missing_slices", "_noise_ratio", "slice_gain")),
    *(f"participant.read.{name}" for name in ("looks_like_phase", "object_scale", "_intensities")),
    *(f"participant.read.{name}" for name in ("put_in_order", "saturated", "echo_checks")),
    *(f"participant.pipeline.{name}" for name in ("screen_contrasts", "screen_transmit")),
    *(
        f"participant.transmit.field.{name}"
        for name in ("_with_slices_in_order", "steepest_step", "roughness")
    ),
    "participant.receive.field._gains",
    *(
        f"participant.planning.{name}"
        for name in ("reconcile", "review_headers", "compare_sidecars", "review_unread")
    ),
)


def cost(scratch):
    """the checks of sidecars, scales, fields and shapes, as a share of a default 1 mm run on one core"""
    for transmit in (SESSION["transmit"], "TB1map"):  # a map that only its header places has a further check
        print(f"With {transmit}:")
        cost_of(simulate(scratch / transmit, voxel_size=1, **SESSION | {"transmit": transmit}), scratch)


def cost_of(source, scratch):
    seconds = Counter()

    def timed(name):
        original = resolve_name(f"bids_hmri.{name}")

        def call(*arguments):
            start = time.perf_counter()
            result = original(*arguments)
            seconds[name] += time.perf_counter() - start
            return result

        return patch(f"bids_hmri.{name}", call)

    process(source, scratch / "warm")
    with ExitStack() as stack:
        for name in SCREENS:
            stack.enter_context(timed(name))
        start = time.perf_counter()
        process(source, scratch / "out", {"input.validation": True, "run.nprocs": 1})
        total = time.perf_counter() - start
    print(*(f"{name} {value:.2f}" for name, value in seconds.most_common(7)), sep=", ")
    print(f"{seconds.total():.2f} s of {total:.1f} s: {seconds.total() / total:.1%}")


if __name__ == "__main__":
    main(sound, smallest_faults, cost)
