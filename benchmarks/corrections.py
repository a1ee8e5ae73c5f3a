"""A default run's corrections, beside the maps without them: python -m benchmarks.corrections [SECTION ...]

They were developed on heads 3 and 5, so these sections scan others. All of them act before the anatomy step,
which most sections therefore skip.
"""

import shutil
from functools import partial
from unittest.mock import patch

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.heads import head
from benchmarks.measure import command, with_anatomy
from benchmarks.runner import main, public_data
from bids_hmri.core.arrays import Grid
from bids_hmri.simulation import scanner
from bids_hmri.simulation.session import ghost_patch
from tests import harness
from tests.anatomy_scores import with_confluent_lesions
from tests.harness import MAPS, t_coverage, truth_of
from tests.real_echoes import prediction_errors
from tests.scores import RATES, error_ratio, smooth_error, tissue_of
from tests.spoiled import PLAIN, Head

UNCORRECTED = ("--decay-fit", "wls", "--receive", "none")
AMPLITUDES = ("R1map", "R2starmap", "M0map", "MTsat")  # PD is the amplitude over a smooth field


def scan(scratch, number, scanned=None, name="bids", **options):
    shutil.rmtree(scratch / name, ignore_errors=True)
    return harness.simulate(scratch / name, scanned or head(number), seed=number, **options)


def both(source):
    """The results without the corrections, and with no option."""
    return command(source, "plain", *UNCORRECTED), command(source, "default")


def noise_free(scratch, number, **options):
    """Without any noise the air would count as a mask, and the contrasts would be aligned in another way."""
    return command(scan(scratch, number, name="clean", snr=2000, **options), "default")


def figures(values, digits=2):
    return " ".join(f"{value:.{digits}f}" for value in values)


def _smooth_errors(case, source, truth=None):
    runs, truth = both(source), truth or truth_of(source)
    errors = (figures(smooth_error(run, truth, name) for name in ("R1map", "MTsat")) for run in runs)
    moved = np.mean([runs[1].metrics["Motion"][name]["MeanDisplacement"] for name in ("T1w", "MTw")])
    print("{}, moved {:.1f} mm: {} -> {}".format(case, moved, *errors), *runs[1].warnings)


def motion(scratch):
    """no head-coil scans: the smooth error of R1 and MTsat in percent, without and with the correction"""
    for number in (1, 2, 4, 6, 7, 8):
        for movement in ((6.5, 5.3), (1.2, 1.2)):
            _smooth_errors(f"head {number}", scan(scratch, number, motion=movement))


def harder_motion(scratch):
    """the same where the correction has nothing to do, or less to go by"""
    moved = {"motion": (6.5, 5.3)}
    for number in (1, 7):
        _smooth_errors(f"head {number}, still", scan(scratch, number))
        source = scan(scratch, number, receive_contrast=1.15, **moved)
        normalised = Head(scratch / f"normalised{number}", source).edit("*MPM", ImageType=[*PLAIN, "NORM"])
        _smooth_errors(f"head {number}, prescan-normalised", normalised.root, truth_of(source))
        regions = public_data() / f"heads/head-{number}_seg-muse_dseg.nii.gz"
        source = scan(scratch, number, with_confluent_lesions(head(number), regions, 16), **moved)
        _smooth_errors(
            f"head {number}, {truth_of(source)['label-lesion_probseg'].sum() * 0.008:.0f} ml of lesions",
            source,
        )
        _smooth_errors(f"head {number}, one pair of scans", scan(scratch, number, receive="single", **moved))
        with patch.object(scanner, "transmit", lambda p, t, shift, f=scanner.transmit: f(p, t, 0 * shift)):
            source = scan(scratch, number, **moved)
        _smooth_errors(f"head {number}, the transmit field stays with the scanner", source)


def shared_noise(scratch):
    """the coverage of R1, R2*, M0 and MTsat in GM and WM in percent, without and with the corrections"""
    for number, movement in ((2, (0, 0)), (6, (5, 5))):
        clean = noise_free(scratch, number, motion=movement)
        plain = command(scratch / "clean", "plain", *UNCORRECTED)
        for rho in (0, 0.1, 0.3):
            source = scan(scratch, number, motion=movement, echo_correlation=rho)
            tissue, runs = tissue_of(truth_of(source)), both(source)
            shares = (
                figures((100 * t_coverage(run, expected, name, tissue) for name in AMPLITUDES), 1)
                for run, expected in zip(runs, (plain, clean), strict=True)
            )
            found = figures(runs[1].metrics.get("EchoCorrelation", {}).values())
            print("moved {}, correlation {}: {} -> {}; found".format(movement, rho, *shares), found)


def odd_even(scratch):
    """R2*'s bias in GM and WM in 1/s, without and with the correction: its median, or in the worst tenth"""
    expected = command(scan(scratch, 4), "expected")["R2starmap"]
    wave = np.sin(2 * np.pi * np.indices(expected.shape)[1] / 75)

    def waving(_, __, echoes):
        return [echo * (1 + 0.05 * wave * (n % 2)) for n, echo in enumerate(echoes)]

    cases = {f"{gain}%": {"odd_even": (gain, 0)} for gain in (0.5, 1, 3, 5, -5)}
    for case, options in (cases | {"a wave of 150 mm between -5 and 5%": {"artefact": waving}}).items():
        source = scan(scratch, 4, **options)
        tissue = tissue_of(truth_of(source))
        tenths = np.array_split(np.argsort(wave[tissue]), 10)
        errors = [(run["R2starmap"] - expected)[tissue] for run in both(source)]
        worst = (max(abs(np.median(error[part])) for part in tenths) for error in errors)
        print(f"{case}: {figures(map(np.median, errors), 3)}; worst {figures(worst, 3)}")


def ghost(scratch):
    """the RMS error of R1, R2* and MTsat in a ghost of 30% over the clean scan's; and the error map there"""
    for number in (1, 4, 8):
        truth, clean = noise_free(scratch, number), command(scan(scratch, number), "clean")
        source = scan(scratch, number, ghost=30)
        runs, image = both(source), truth.image("R1map")
        inside = (ghost_patch(Grid(image.shape, image.affine)) > 0.5) & tissue_of(truth_of(source))
        ratios = (figures(error_ratio(run[m], clean[m], truth[m], inside) for m in RATES) for run in runs)
        shown = (
            np.median(run["desc-error_R1map"][inside] / clean["desc-error_R1map"][inside]) for run in runs
        )
        print("head {}: {} -> {};".format(number, *ratios), f"error map {figures(shown)}")


def _biases(run, expected, tissue):
    return figures(100 * (np.median(run[m][tissue] / expected[m][tissue]) - 1) for m in RATES)


def floor(scratch):
    """the median bias of R1, R2* and MTsat in GM and WM in percent, without and with the correction"""
    for number, channels, snr in ((2, 8, 40), (2, 32, 40), (7, 32, 20), (7, 64, 40)):
        expected = command(scan(scratch, number, snr=snr), "expected")
        source = scan(scratch, number, snr=snr, channels=channels)
        tissue, runs = tissue_of(truth_of(source)), both(source)
        biases = (_biases(run, expected, tissue) for run in runs)
        found = figures(runs[1].metrics["FloorChannels"].values(), 0)
        print("{} channels, SNR {}: {} -> {}; found".format(channels, snr, *biases), found, *runs[1].warnings)


def double_angle(scratch):
    """the same without and with the TR in the sidecars; and the smooth error of R1, beside full recovery's"""
    for number, tr in ((1, 4), (1, 2), (6, 4), (6, 2), (6, 1)):
        expected = command(scan(scratch, number, transmit="TB1DAM"), "expected")
        source = scan(scratch, number, transmit="TB1DAM", double_angle_tr=tr)
        truth, run = truth_of(source), command(source, "default")
        relaxed = ("--metadata", "TB1DAM:RepetitionTimeExcitation=60")
        runs = command(source, "plain", *relaxed), run
        biases = (_biases(each, expected, tissue_of(truth)) for each in runs)
        smooth = figures(smooth_error(each, truth, "R1map") for each in (run, expected))
        print("head {}, TR {} s: {} -> {};".format(number, tr, *biases), smooth, *run.warnings)


def clean_scans(scratch):
    """the RMS error of R1, R2*, PD and MTsat in GM and WM, over that without the corrections"""
    cases = {
        1: {},
        2: {"snr": 15},
        4: {"snr": 100},
        6: {"echoes": 4},
        7: {"zero_filling": 1.5, "g_factor": 1.6},
    }
    for number, options in (cases | {8: {"tesla": 7, "dipole_field": True}}).items():
        source = scan(scratch, number, **options)
        native, truth = partial(with_anatomy, source, "--output-spaces", "none"), truth_of(source)
        plain, run = native(*UNCORRECTED, output=scratch / "plain"), native()
        tissue = tissue_of(truth)
        print(
            f"head {number}, {options}:",
            figures((error_ratio(run[m], plain[m], truth[m], tissue) for m in MAPS), 3),
        )


def real_echoes(scratch):
    """the RMS error in predicting echoes that were left out, in percent of the first echo"""
    for added in (0, 0.02, 0.05):
        errors = prediction_errors(
            public_data(),
            scratch / str(added),
            added,
            lambda source, name: command(source, name, *UNCORRECTED * (name == "wls")),
            ("wls", "default"),
        )
        print(f"added noise {added:.0%}:", *(f"{name} {100 * error:.3f}" for name, error in errors.items()))


def real_mts(scratch):
    """MTsat in WM, in the lowest and highest tenth of the field above 80%, and its highest regions"""
    run = partial(with_anatomy, public_data() / "real-mts")
    results = run(output=scratch / "out")
    plain = run("--set", "transmit.unicort_mtsat=false", output=scratch / "plain")
    white = (
        (results["label-WM_probseg"] > 0.9) & (results["desc-reliable_mask"] > 0) & (results["TB1map"] > 80)
    )
    field = results["TB1map"][white]
    low, high = np.percentile(field, [10, 90])
    for name, each in (("uncorrected", plain), ("default", results)):
        values = each["MTsat"][white]
        ends = figures(np.median(values[part]) for part in (field < low, field > high))
        print(f"{name}: {ends}; slope {100 * np.polyfit(field, values, 1)[0]:.2f}")
    table = pd.read_csv(results.path("seg-structures_regions.tsv"), sep="\t")
    print(table.nlargest(3, "MTsat_mean")[["name", "reliable_share", "MTsat_mean"]])
    smoothed = nib.load(results.path(f"space-{harness.MNI}_desc-smoothWM_MTsat.nii.gz")).get_fdata()
    print(
        f"reliable {results.metrics['ReliableShare']:.0%}; highest smoothed value {np.nanmax(smoothed):.1f}"
    )


if __name__ == "__main__":
    main(
        motion,
        harder_motion,
        shared_noise,
        odd_even,
        ghost,
        floor,
        double_angle,
        clean_scans,
        real_echoes,
        real_mts,
    )
