"""Standard errors, repeats, the Rician fit and denoising: python -m benchmarks.noise [SECTION ...]"""

import time
from dataclasses import replace

import numpy as np
from scipy import ndimage

import bids_hmri
from benchmarks.runner import main
from bids_hmri.simulation.scanner import grid_around
from bids_hmri.simulation.session import FIELD_OF_VIEW
from bids_hmri.spatial.grid import Volume
from tests.harness import (
    MAPS,
    NO_SPACES,
    ghost,
    phantom,
    process,
    relative_error,
    simulate,
    t_coverage,
    truth_of,
)


def coverage(scratch):
    """share of brain voxels whose 95% t interval holds the noise-free value (SE/STE, head and body scans)"""
    for motion in ((0, 0), (5, 5)):
        options = {"transmit": "TB1EPI", "receive": "body", "motion": motion}
        clean = process(
            source := simulate(scratch / f"{motion[0]}", snr=np.inf, **options),
            scratch / f"clean{motion[0]}",
            NO_SPACES,
        )
        brain = truth_of(source)["dseg"] > 0
        for snr in (20, 50):
            noisy = process(
                simulate(scratch / f"{motion[0]}-{snr}", snr=snr, **options), scratch / "out", NO_SPACES
            )
            print(
                f"moved {bool(motion[0])}, SNR {snr}:",
                *(f"{name} {100 * t_coverage(noisy, clean, name, brain):.1f}" for name in MAPS),
            )


def repeats(scratch):
    """root-mean-square error of the robust combination over that of the mean, with and without an artefact"""
    for runs, hit in ((2, "PDw"), (2, "MTw"), (3, "PDw"), (3, "MTw")):
        artefact, inside = ghost((88, 120, 104), 2, hit)
        source = simulate(scratch / f"{runs}{hit}", runs=runs, artefact=artefact)
        results = process(source, scratch / f"out{runs}", NO_SPACES | {"repeats.combine": "robust"})
        truth = truth_of(source)
        for where, mask in (
            ("artefact", inside),
            ("elsewhere", ~ndimage.binary_dilation(inside, iterations=3)),
        ):
            mask = mask & truth.pure(0)
            ratios = [
                np.sqrt(
                    np.mean((results[n] - truth[n])[mask] ** 2)
                    / np.mean((results[f"desc-mean_{n}"] - truth[n])[mask] ** 2)
                )
                for n in MAPS
            ]
            print(
                f"{runs} runs, ghost in {hit}, {where}:",
                *(f"{name} {ratio:.2f}" for name, ratio in zip(MAPS, ratios, strict=True)),
            )


def rician(_):
    """median bias of R2* (truth 40 /s) over 100,000 voxels whose last PDw echo has an SNR of 2"""
    rng, contrasts = np.random.default_rng(0), []
    for angle, level, echoes, mt in ((6, 1.0, 8, False), (21, 1.1, 8, False), (6, 0.65, 6, True)):
        times = 0.0023 * np.arange(1, echoes + 1)
        clean = 2 * level * np.exp(-40 * (times - 0.0184))[:, None]
        signal = np.hypot(
            clean + rng.standard_normal((echoes, 100_000)), rng.standard_normal((echoes, 100_000))
        )
        contrasts.append(bids_hmri.Contrast(signal.astype(np.float32), angle, 0.025, times, mt))
    for method in ("ols", "wls", "nlls", "rician"):
        maps = bids_hmri.fit_maps(contrasts, settings=bids_hmri.load_settings(values={"decay.fit": method}))
        print(f"{method}: {np.median(maps['R2starmap'][maps['valid']]) - 40:+.2f} /s")


def denoising(scratch):
    """1 mm, SNR 40, 5 mm and 5° between contrasts, and eight 3 mm lesions with doubled R2*"""
    head = phantom(1.0)
    grid = grid_around(head.centre + np.array([0, 2, -8]), FIELD_OF_VIEW, 1.0)
    points = grid.points().reshape(*grid.shape, 3)
    centres = [(x, y, 30) for x in (-26, 26) for y in (-36, -18, 0, 14)]
    distance = np.min([np.linalg.norm(points - centre, axis=-1) for centre in centres], axis=0)
    lesion, ring = distance <= 1.5, (distance > 3) & (distance < 5)
    factors = np.ones((4, *grid.shape), np.float32)
    factors[2, lesion] = 2
    for phase in (True, False):
        source = simulate(
            scratch / str(phase),
            replace(head, factors=Volume(factors, grid.affine)),
            grid,
            voxel_size=1,
            transmit="TB1EPI",
            receive="body",
            motion=(5, 5),
            phase=phase,
        )
        truth, runs, seconds = truth_of(source), [], []
        for enabled in (False, True):
            start = time.perf_counter()
            runs.append(process(source, scratch / f"out{phase}{enabled}", {"denoise.enabled": enabled}))
            seconds.append(time.perf_counter() - start)
        pure = truth.pure() & (distance > 5)
        errors = [relative_error(run["R2starmap"], truth["R2starmap"], pure).mean() for run in runs]
        contrast = [run["R2starmap"][lesion].mean() - run["R2starmap"][ring].mean() for run in runs]
        tissues = [pure & (truth["dseg"] == label) for label in (1, 2)]
        shifts = [
            np.median(runs[1][name][mask]) / np.median(runs[0][name][mask]) - 1
            for name in MAPS
            for mask in tissues
        ]
        print(
            f"{'complex' if phase else 'magnitude'}: R2* error cut by {1 - errors[1] / errors[0]:.0%}; "
            f"largest shift of a median in GM or WM {100 * np.abs(shifts).max():.2f}%; lesion contrast kept "
            f"{contrast[1] / contrast[0]:.0%}; time x{seconds[1] / seconds[0]:.2f}"
        )


if __name__ == "__main__":
    main(coverage, repeats, rician, denoising)
