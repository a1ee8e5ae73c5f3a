"""Denoising, from the command line: python -m benchmarks.denoising [SECTION ...]"""

import shutil

import nibabel as nib
import numpy as np

from benchmarks.heads import head
from benchmarks.measure import APP, command, measure
from benchmarks.runner import main, public_data
from benchmarks.speed import SESSION
from bids_hmri.simulation.head import NUCLEUS_VALUES
from tests.harness import simulate, t_coverage, truth_of
from tests.real_echoes import prediction_errors
from tests.scores import RATES, contrast_kept, error_ratio, small_lesions, texture_kept, tissue_of

METHODS = {"plain": (), "mppca": ("--denoise", "--set", "denoise.method=mppca"), "spatial": ("--denoise",)}


def scan(root, snr=45, **options):
    shutil.rmtree(root, ignore_errors=True)
    return simulate(root, head(3, 1.0, lesions=16), voxel_size=1, snr=snr, **options)


def noise_free(scratch, **options):
    """Partial volumes have no one true value, so the truth is what the same scanner gives without noise."""
    return command(scan(scratch / "clean", np.inf, **options), "plain", "--set", "maps.mask_air=false")


def figures(values):
    return " ".join(f"{value:.2f}" for value in values)


def lifelike(scratch):
    """1 mm, SNR 45: the RMS error in GM and WM over the voxel-wise fit's, for R1, R2* and MTsat"""
    cases = {
        "still": ({}, {}),
        "moved": ({}, {"motion": (5, 5), "receive": "body"}),
        "zero-filled": ({"zero_filling": 1.5}, {"g_factor": 1.6}),
    }
    for case, (scanner, options) in cases.items():
        if case != "moved":  # which shares the still head's truth
            clean = noise_free(scratch, **scanner)
        source = scan(scratch / "bids", **scanner, **options)
        truth, runs = truth_of(source), {name: command(source, name, *o) for name, o in METHODS.items()}
        plain, tissue, lesions = runs.pop("plain"), tissue_of(truth), small_lesions(truth)
        veins = truth["label-vein_probseg"]
        classes = {name: truth["dseg"] == n for n, name in enumerate(("GM", "WM", "CSF"), 1)}
        classes |= {name: truth[f"label-{name}_probseg"] > 0.5 for name in list(NUCLEUS_VALUES)[:4]}
        print(f"{case}, voxel-wise error:", *(f"{np.std((plain[m] - clean[m])[tissue]):.3f}" for m in RATES))
        for name, run in runs.items():
            errors = figures(error_ratio(run[m], plain[m], clean[m], tissue) for m in RATES)
            print(
                f"{case}, {name}: error {errors};",
                f"texture {figures(texture_kept(run[m], clean[m], truth) for m in RATES)};",
                f"veins {contrast_kept(run['R2starmap'], clean['R2starmap'], veins):.2f};",
                f"lesions {figures(contrast_kept(run[m], clean[m], lesions) for m in RATES)}",
                *run.warnings,
            )
        for label, mask in classes.items():
            shifts = (
                figures(100 * (np.median(run[m][mask]) / np.median(other[m][mask]) - 1) for m in RATES)
                for other in (plain, clean)
            )
            print(
                "  median of {}, % from the voxel-wise fit's {}, and from the truth's {}".format(
                    label, *shifts
                )
            )
        for label, mask in (
            ("tissue", tissue),
            ("veins", veins > 0.5),
            ("lesions", lesions > 0.5),
        ):
            print(
                f"  95% intervals in {label} cover",
                figures(100 * t_coverage(run, clean, m, mask) for m in RATES),
            )


def fewer_scans(scratch):
    """the same ratio for single echoes (R1, MTsat), and for one contrast (R2*)"""
    for case, options in (("white noise", {}), ("zero-filled", {"zero_filling": 1.5, "g_factor": 1.6})):
        clean, source = noise_free(scratch, echoes=1, **options), scan(scratch / "bids", echoes=1, **options)
        plain, run = (command(source, name, *METHODS[name]) for name in ("plain", "spatial"))
        truth, maps = truth_of(source), ("R1map", "MTsat")
        errors = figures(error_ratio(run[m], plain[m], clean[m], tissue_of(truth)) for m in maps)
        print(
            f"single echoes, {case}: {errors};",
            f"texture {figures(texture_kept(run[m], clean[m], truth) for m in maps)}",
        )
    maps = []
    for snr, methods in ((np.inf, ["plain"]), (45, ["plain", "spatial"])):
        for path in (source := scan(scratch / "bids", snr)).glob("sub-01/anat/*acq-[TM]*"):
            path.unlink()
        maps += [command(source, name, *METHODS[name])["R2starmap"] for name in methods]
    print(f"one contrast: {error_ratio(*maps[::-1], tissue_of(truth) & (maps[0] != 0)):.2f}")


def with_phase(scratch):
    """R2* at 2 mm with a dipole field: its median bias in GM and WM (1/s), and the same ratio"""
    options = {"head": head(), "dipole_field": True}
    clean = command(simulate(scratch / "clean", snr=np.inf, **options), "plain")["R2starmap"]
    for snr in (3, 5, 10, 45):
        runs = {}
        for name, phase, flags in (
            ("plain", False, ()),
            ("magnitude", False, ["--denoise"]),
            ("phase", True, ["--denoise"]),
        ):
            source = simulate(scratch / f"{snr}{name}", snr=snr, phase=phase, **options)
            runs[name] = command(source, "out", *flags)["R2starmap"]
        mask = tissue_of(truth_of(source)) & (clean != 0)
        print(
            f"SNR {snr}:",
            *(
                f"{n} {np.median((r - clean)[mask]):+.2f}, {error_ratio(r, runs['plain'], clean, mask):.2f};"
                for n, r in runs.items()
            ),
        )


def real_echoes(scratch):
    """RMS error in predicting echoes that were left out, in percent of the first echo"""
    for added in (0, 0.02, 0.05):
        errors = prediction_errors(
            public_data(), scratch / str(added), added, lambda s, n: command(s, n, *METHODS[n])
        )
        print(f"added noise {added:.0%}:", *(f"{name} {100 * error:.3f}" for name, error in errors.items()))


def peer(scratch):
    """another group's simulation: the same ratio, once the fit's median ratio to the truth is removed"""
    data = public_data()
    source = shutil.copytree(data / "peer-mpm", scratch / "bids")
    runs = {name: command(source, name, *options) for name, options in METHODS.items()}
    mask = nib.load(data / "expected/peer-mpm_mask.nii.gz").get_fdata() > 0
    for name in ("mppca", "spatial"):
        ratios = []
        for m in RATES:
            truth = nib.load(data / f"expected/peer-mpm_{m}.nii.gz").get_fdata()
            truth *= np.median(runs["plain"][m][mask]) / np.median(truth[mask])
            ratios.append(error_ratio(runs[name][m], runs["plain"][m], truth, mask))
        print(name, figures(ratios))


def cost(scratch):
    """the default 1 mm run, without and with --denoise; the quicker of two"""
    for phase in (False, True):
        source = scan(scratch / "bids", phase=phase, **SESSION)
        product = (*APP, source, scratch / "out", "participant", "-q", "--overwrite")
        runs = np.array([[measure(*product, *flags) for flags in ((), ("--denoise",))] for _ in range(2)])
        (plain, _, _), (wall, _, peak) = runs.min(0)
        print(f"phase {phase}: {plain:.1f} and {wall:.1f} s, x{wall / plain:.2f}; {peak:.2f} GB")


if __name__ == "__main__":
    main(lifelike, fewer_scans, with_phase, real_echoes, peer, cost)
