"""Standard errors, repeats and the Rician fit: python -m benchmarks.noise [SECTION ...]"""

import numpy as np
from scipy import ndimage

import bids_hmri
from benchmarks.heads import simulate
from benchmarks.runner import main, process
from tests.harness import (
    MAPS,
    NATIVE_ONLY,
    NO_SPACES,
    ghost,
    t_coverage,
    truth_of,
)
from tests.scores import RATES, tissue_of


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


def imperfect_echoes(scratch):
    """at SNR 45, the same coverage in GM and WM, and R2*'s median bias, when the fit's assumptions fail"""

    def myelin_water(_, __, echoes):
        """A tenth of the signal decays 60 /s faster."""
        return [echo * (0.9 + 0.1 * np.exp(-60 * 0.0023 * (n + 1))) for n, echo in enumerate(echoes)]

    filled = {"zero_filling": 1.5, "partial_fourier": 0.75, "g_factor": 1.6}
    cases = {  # what the noise-free scan shares, and what it does not
        "zero-filling, partial Fourier and g-factor": (filled, {}),
        "two decays, against their own fit": ({"artefact": myelin_water}, {}),
        "two decays, against the slow one": ({}, {"artefact": myelin_water}),
    }
    for n, (case, (shared, own)) in enumerate(cases.items()):
        clean = process(simulate(scratch / f"c{n}", snr=np.inf, **shared), scratch / "clean", NATIVE_ONLY)
        noisy = process(
            source := simulate(scratch / f"n{n}", snr=45, **shared, **own), scratch / "out", NATIVE_ONLY
        )
        tissue = tissue_of(truth_of(source))
        print(
            f"{case}:",
            *(f"{name} {100 * t_coverage(noisy, clean, name, tissue):.1f}" for name in RATES),
            f"bias {np.median((noisy['R2starmap'] - clean['R2starmap'])[tissue]):+.2f} /s",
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


if __name__ == "__main__":
    main(coverage, imperfect_echoes, repeats, rician)
