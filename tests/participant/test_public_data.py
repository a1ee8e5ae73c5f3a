"""Other people's data, and their results."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_hmri
from tests.anatomy_scores import fluid_in_grey, near, structures
from tests.harness import (
    MNI,
    NATIVE_ONLY,
    NO_SPACES,
    dice,
    process,
    real_head,
    relative_error,
    simulate,
    truth_of,
)
from tests.spoiled import message


def expected(data, name):
    return nib.load(data / "expected" / f"{name}.nii.gz").get_fdata()


def test_peer_simulation(public_data, tmp_path, record_property):
    results, mask = process(public_data / "peer-mpm", tmp_path), expected(public_data, "peer-mpm_mask") > 0
    for name, ratio in {"R1map": 0.961, "R2starmap": 0.990, "MTsat": 1.062, "M0map": 1.038}.items():
        truth = expected(public_data, f"peer-mpm_{name}")[mask]
        found = np.median(results[name][mask][truth != 0] / truth[truth != 0])
        record_property(name, float(found))
        assert found == pytest.approx(ratio, abs=0.005)
    assert results.image("R1map").header["sform_code"] == 0


@pytest.mark.parametrize(("name", "corrected"), [("brain", False), ("prostate", False), ("prostate", True)])
def test_variable_flip_angle_voxels(public_data, name, corrected, record_property):
    table = pd.read_csv(public_data / f"vfa-voxels/t1_{name}_data.csv").rename(columns=str.strip)
    angles, times, signals = (
        np.array([cell.split() for cell in table[key]], float) for key in ("FA", "TR", "s")
    )
    seconds = times[0] / (1 if name == "brain" else 1000)
    contrasts = [
        bids_hmri.Contrast([s], a, tr, [0.002])
        for s, a, tr in zip(signals.T, angles[0], seconds, strict=True)
    ]
    r1 = bids_hmri.fit_maps(contrasts, table["B1"].to_numpy() / 100 if corrected else None)["R1map"]
    reference = table["R1"] if name == "brain" else 1000 / table["T1 nonlinear" + " B1cor" * corrected]
    record_property("largest_relative_difference", float(np.abs(r1 / reference - 1).max()))
    np.testing.assert_allclose(r1, reference, rtol=0.05, atol=0.05)


def test_a_real_brain_runs_with_no_option(real_mts):
    metrics = real_mts.metrics
    assert real_mts.warnings == {"weak-excitation"}, "its slab fades within the brain"
    assert metrics["Steps"]["TransmitCorrection"].startswith("UNICORT")
    r1, pd_ = (
        {tissue: facts["Median"] for tissue, facts in metrics["Maps"][name].items()}
        for name in ("R1map", "PDmap")
    )
    assert r1["CSF"] < 0.35 < 0.5 < r1["GM"] < 0.75 < 0.85 < r1["WM"] < 1.2
    assert pd_["WM"] < 72 < 78 < pd_["GM"] < 95
    assert min(metrics["Normalisation"][MNI].values()) > 0.85
    assert real_mts.image(f"space-{MNI}_R1map").shape == (197, 233, 189)
    assert real_mts["dseg"][:, :, 84:].any(), "the vertex, in the slab's fading edge, is brain too"


def test_the_fading_slab_of_a_real_brain_spoils_no_average(real_mts):
    table = structures(real_mts)
    assert table["MTsat_mean"].max() < 6
    assert np.nanmax(real_mts[f"space-{MNI}_desc-smoothWM_MTsat"]) < 6
    assert table["reliable_share"]["Left cerebellar white matter"] < 0.2
    assert table["reliable_share"]["Left thalamus"] > 0.99


def test_a_real_brain_has_fluid_in_its_sulci_and_a_grey_pallidum(real_mts):
    assert fluid_in_grey(real_mts) < 0.03
    assert real_mts.metrics["LesionVolume"] < 1
    grey, white = (real_mts.image(f"space-{MNI}_label-{t}_desc-modulated_probseg") for t in ("GM", "WM"))
    pallidum = near(grey.shape, grey.affine, [(-19, -4, -2), (19, -4, -2)], 4)
    assert np.mean(grey.get_fdata()[pallidum] > white.get_fdata()[pallidum]) >= 0.7
    r1 = structures(real_mts)["R1map_median"]
    for side in ("Left", "Right"):
        order = ("lateral ventricle", "hippocampus", "putamen", "pallidum", "cerebral white matter")
        assert r1[[f"{side} {name}" for name in order]].is_monotonic_increasing


def test_real_transmit_and_receive_scans(public_data, tmp_path):
    source = tmp_path / "bids"
    (source / "sub-01/fmap").mkdir(parents=True)
    for path in (public_data / "real-calibration/sub-01/fmap").iterdir():
        before, found, after = path.name.partition("flip-")
        name = f"{before}flip-{5 * int(after[:2]) % 11 + 1}{after[2:]}" if found else path.name
        (source / "sub-01/fmap" / name).symlink_to(path)
    quotients = {}
    for method in ("ratio", "generative", "body", "auto"):
        transmit = "auto" if method == "auto" else "none"
        results = process(source, tmp_path / "out", {"receive.method": method, "transmit.method": transmit})
        quotients[method] = results["acq-MTw_RB1map"] / results["acq-PDw_RB1map"]
    difference = np.abs(results["TB1map"] - expected(public_data, "real-calibration_TB1map"))
    assert np.percentile(difference[expected(public_data, "real-calibration_mask") > 0], 95) < 0.8
    image = nib.load(source / "sub-01/fmap/sub-01_acq-bodyPDw_RB1COR.nii.gz").get_fdata()
    head = image > 0.6 * np.percentile(image, 99)
    effect = np.median(np.abs(quotients["ratio"][head] - 1))  # of the head having turned
    for method in ("generative", "body", "auto"):
        assert np.median(relative_error(quotients[method], quotients["ratio"], head)) < min(0.02, effect / 2)


def test_a_real_head_is_segmented_and_calibrated(public_data, tmp_path):
    source = simulate(
        tmp_path / "bids", real_head(public_data, 5), offset=(40, 25), receive_contrast=4, seed=5
    )
    results, truth = process(source, tmp_path / "out", NO_SPACES), truth_of(source)
    assert dice(results["desc-brain_mask"] > 0, truth["dseg"] > 0) >= 0.95
    assert dice(results["dseg"] == 1, truth["dseg"] == 1) >= 0.88
    assert dice(results["dseg"] == 2, truth["dseg"] == 2) >= 0.92
    assert relative_error(results["PDmap"], truth["PDmap"], truth.pure(0)).mean() <= 0.025
    assert not results.warnings


def test_a_small_object_keeps_its_transmit_field(public_data, tmp_path):
    results, theirs = (
        process(public_data / "real-small-dam", tmp_path),
        expected(public_data, "real-small-dam_TB1map"),
    )
    image = nib.load(public_data / "real-small-dam/sub-01/fmap/sub-01_flip-1_TB1DAM.nii.gz").get_fdata()
    inside = image > 0.4 * np.percentile(image, 99)
    ours, theirs = results["TB1map"].reshape(image.shape)[inside], 100 * theirs.reshape(image.shape)[inside]
    np.testing.assert_allclose(np.percentile(ours, [5, 50, 95]), np.percentile(theirs, [5, 50, 95]), atol=0.5)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.95


def test_real_contrasts_that_were_exchanged(public_data, tmp_path):
    source = shutil.copytree(public_data / "real-mts", tmp_path / "bids", copy_function=shutil.copyfile)
    first, second = source.glob("sub-01/anat/*mt-off*.nii*")
    kept = first.read_bytes()
    shutil.copyfile(second, first)
    second.write_bytes(kept)
    results = process(source, tmp_path / "out", NATIVE_ONLY)
    assert results.metrics["Verdict"] == "unusable"
    assert "exchanged" in message(results, "images-disagree")
