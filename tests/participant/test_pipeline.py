"""Whole simulated heads through the participant level."""

import json
import shutil
import weakref
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk

from bids_hmri.dataset.validation import run_validator
from bids_hmri.derivatives.metrics import Metrics, Steps
from bids_hmri.participant.align import Echoes
from bids_hmri.participant.pipeline import with_methods
from tests.harness import (
    IN_PROCESS,
    MAPS,
    MNI,
    NATIVE_ONLY,
    NO_SPACES,
    alignment_error,
    assert_registered,
    dice,
    ghost,
    process,
    relative_error,
    simulate,
    t_coverage,
    truth_of,
)
from tests.scores import smooth_error


def test_outputs_are_the_listed_ones(session):
    _, results = session
    made = {path.relative_to(results.root).as_posix() for path in results.root.rglob("*") if path.is_file()}
    made -= {name.removesuffix(".nii.gz") + ".json" for name in made if name.endswith(".nii.gz")} | {
        "sub-01/.lock"
    }
    assert sorted(made) == (Path(__file__).parent / "expected_outputs.txt").read_text().split()


def test_the_validator_accepts_input_and_output(session):
    source, results = session
    assert run_validator(source) == []
    assert run_validator(results.root) == []


def test_sidecars_give_units_sources_and_steps(session):
    source, results = session
    units = {
        "R1map": "1/s",
        "R2starmap": "1/s",
        "MTsat": "percent",
        "PDmap": "percent",
        "MTRmap": "percent",
        "TB1map": "percent",
        "RB1map": "percent",
    } | dict.fromkeys(("S0map", "statmap", "probseg", "dseg", "mask"), "arbitrary")
    for path in results.root.glob("sub-01/*/*.nii.gz"):
        sidecar = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text())
        assert sidecar["Units"] == units[path.name[:-7].split("_")[-1]], path.name
        assert sidecar["Sources"]
        assert all((source / uri.removeprefix("bids:raw:")).exists() for uri in sidecar["Sources"])
    steps = results.json("PDmap")["Steps"]
    assert (steps["TransmitCorrection"], steps["ReceiveCorrection"], steps["PDCalibration"]) == (
        "TB1EPI",
        "joint",
        "white matter = 69%",
    )


def test_maps_match_the_truth_despite_motion(session):
    source, results = session
    truth = truth_of(source)
    assert not results.warnings
    assert max(alignment_error(results, truth, contrast) for contrast in ("T1w", "MTw")) < 0.2
    for name, bias in zip(MAPS, (0.015, 0.015, 0.01, 0.04), strict=True):
        assert np.median(results[name][truth.pure()] / truth[name][truth.pure()]) == pytest.approx(
            1, abs=bias
        ), name
    assert relative_error(results["R1map"], truth["R1map"], truth.pure()).mean() < 0.03
    assert not results["desc-valid_mask"][:5, :5].any()
    assert results["desc-valid_mask"][truth["dseg"] > 0].mean() > 0.999


def test_template_space(session):
    _, results = session
    for tissue in ("GM", "WM"):
        modulated = results[f"space-{MNI}_label-{tissue}_desc-modulated_probseg"]
        assert modulated.sum() == pytest.approx(results[f"label-{tissue}_probseg"].sum(), rel=0.01)
    smoothed = results[f"space-{MNI}_desc-smoothWM_R1map"]
    assert np.isnan(smoothed[0, 0, 0])
    assert np.nanmedian(smoothed[modulated > 0.9]) == pytest.approx(
        results.metrics["Maps"]["R1map"]["WM"]["Median"], rel=0.06
    )
    for space in (MNI, "ACPC"):
        ours = sitk.ReadImage(results.path(f"space-{space}_R1map.nii.gz"))
        transform = sitk.ReadTransform(str(next(results.root.glob(f"sub-01/anat/*from-PDw_to-{space}_*"))))
        theirs = sitk.GetArrayFromImage(
            sitk.Resample(sitk.ReadImage(results.path("R1map.nii.gz")), ours, transform)
        )
        assert np.percentile(np.abs(sitk.GetArrayFromImage(ours) - theirs)[25:65, 35:85, 30:70], 90) < 1e-3


def test_the_same_input_gives_the_same_bytes_with_other_threads(session, afresh, tmp_path):
    source, first = session
    assert_registered(first)
    process(source, tmp_path, {"space.outputs": ["res-2", "ACPC"], "run.nprocs": 1})
    for path in (*first.root.glob("sub-01/*/*.nii.gz"), first.path("desc-qc_metrics.json")):
        assert path.read_bytes() == (tmp_path / path.relative_to(first.root)).read_bytes(), path.name


def test_t_intervals_cover_the_noise_free_pipeline(session, tmp_path):
    source, noisy = session
    clean = process(
        simulate(tmp_path / "bids", transmit="TB1EPI", receive="body", motion=(5, 5), snr=np.inf),
        tmp_path / "out",
        NO_SPACES,
    )
    for name in MAPS:
        assert 0.93 <= t_coverage(noisy, clean, name, truth_of(source)["dseg"] > 0) <= 0.97, name


@pytest.mark.parametrize("method", ["ratio", "body", "generative"])
def test_other_receive_methods_do_nearly_as_well(session, tmp_path, method):
    source, default = session
    truth, results = truth_of(source), process(source, tmp_path, NATIVE_ONLY | {"receive.method": method})
    errors = [relative_error(r["R1map"], truth["R1map"], truth.pure()).mean() for r in (results, default)]
    assert errors[0] < 1.1 * errors[1]
    assert results.metrics["Steps"]["ReceiveCorrection"] == method
    for name in ("R1map", "MTsat"):
        assert smooth_error(default, truth, name) < 1.2 * smooth_error(results, truth, name)


def test_motion_without_receive_correction_is_warned_of(session, tmp_path):
    assert process(session[0], tmp_path, NATIVE_ONLY | {"receive.method": "none"}).warnings == {
        "uncorrected-motion"
    }


def test_a_transmit_map_for_each_contrast_at_7_tesla(tmp_path):
    source = simulate(
        tmp_path / "bids",
        tesla=7,
        transmit="TB1AFI",
        transmit_per_contrast=True,
        receive="head",
        motion=(8, 5),
        voxel_size=3,
        snr=300,
    )
    truth, each = truth_of(source), process(source, tmp_path / "each", NATIVE_ONLY)
    assert "acq-T1w_TB1map" in each
    for path in (*source.glob("sub-01/fmap/*T1w_TB1AFI*"), *source.glob("sub-01/fmap/*MTw_TB1AFI*")):
        path.unlink()
    errors = [
        relative_error(r["R1map"], truth["R1map"], truth.pure(0)).mean()
        for r in (each, process(source, tmp_path / "one", NATIVE_ONLY))
    ]
    assert errors[0] < 0.8 * errors[1]


def test_unicort_and_a_tenfold_receive_field_far_off_centre(tmp_path):
    source = simulate(tmp_path / "bids", transmit="none", receive_contrast=10, offset=(40, 25), snr=150)
    truth, results = truth_of(source), process(source, tmp_path / "out", NO_SPACES)
    assert any("UNICORT" in note for note in results.metrics["Notes"])
    uncorrected = np.abs((truth["TB1map"][truth.pure()] / 100) ** -2 - 1).mean()
    assert relative_error(results["R1map"], truth["R1map"], truth.pure()).mean() < uncorrected / 3
    assert dice(results["desc-brain_mask"] > 0, truth["dseg"] > 0) > 0.95


def test_a_phantom_is_never_calibrated(tmp_path):
    source = simulate(tmp_path / "bids", transmit="none", voxel_size=3)
    rng = np.random.default_rng(0)
    for path in source.glob("sub-01/anat/*.nii.gz"):
        image = nib.load(path)
        data = image.get_fdata()
        sphere = (
            np.linalg.norm(np.indices(data.shape) - np.array(data.shape)[:, None, None, None] / 2, axis=0)
            < 26
        )
        nib.Nifti1Image(
            np.abs(sphere * np.median(data[sphere]) + rng.normal(0, 15, data.shape)), image.affine
        ).to_filename(path)
    results = process(source, tmp_path / "out")
    assert "segmentation-failed" in results.warnings
    assert results.json("R1map")["Steps"]["TransmitCorrection"] == "none"
    assert ("M0map" in results, "PDmap" in results, "dseg" in results) == (True, False, False)


def test_robust_repeats(tmp_path):
    artefact, inside = ghost((59, 80, 69), run=2)
    source = simulate(tmp_path / "bids", voxel_size=3, runs=2, artefact=artefact)
    truth, results = (
        truth_of(source),
        process(source, tmp_path / "out", {"repeats.combine": "robust", "space.outputs": "res-3"}),
    )
    mask = inside & truth.pure(0)
    for name in ("R1map", "R2starmap", "PDmap"):
        robust, mean = (
            relative_error(results[prefix + name], truth[name], mask).mean() for prefix in ("", "desc-mean_")
        )
        assert robust <= 0.4 * mean, name
        assert results[f"run-2_stat-weight_desc-{name}_statmap"][mask].mean() < 0.05
        assert all(
            key in results
            for key in (f"desc-stderr_{name}", f"run-2_space-{MNI}_{name}", f"space-{MNI}_desc-mean_{name}")
        )
    assert results.metrics["RawSNR"] > 5

    shutil.copytree(results.root / "sub-01/anat", results.root / "sub-02/anat")
    for path in results.root.glob("sub-02/anat/*"):
        target = path.rename(path.with_name(path.name.replace("sub-01", "sub-02")))
        if target.name.endswith("_metrics.json"):
            target.write_text(target.read_text().replace("sub-01", "sub-02"))
        if target.name.endswith("_R1map.nii.gz"):
            image = nib.load(target)
            nib.Nifti1Image(
                image.get_fdata()
                * (1.4 if "run-2" in target.name else 1.2 if "mean" in target.name else 1.1),
                image.affine,
            ).to_filename(target)
    (source / "sub-02").mkdir()
    process(source, results.root, level="group")
    agreement = pd.read_csv(
        results.root / "group/seg-tissue_reliability.tsv", sep="\t", index_col=["map", "name"]
    )
    first, second = (results[f"run-{n}_R1map"][results["dseg"] == 2].mean() for n in (1, 2))
    assert agreement.loc[("R1map", "WM"), "bias"] == pytest.approx(second - first, abs=1e-3)
    assert (agreement["scans"] == 4).all()
    table = (results.root / f"group/space-{MNI}_rsem.tsv").read_text()
    assert (
        -55
        < float(next(line for line in table.splitlines() if line.startswith("R1map\tCombined")).split()[2])
        < -45
    )
    assert run_validator(results.root) == []

    process(source, results.root, NATIVE_ONLY)
    assert not [path.name for path in results.root.glob("sub-01/anat/*") if "_run-" not in path.name]


def test_repeats_of_different_protocols_are_refused(tiny):
    for run in (1, 2):
        tiny.weighted(f"sub-01_acq-{{c}}_run-{run}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM")
    tiny.weighted().stops("no run entity", options=["--combine-repeats", "mean"])
    tiny.remove("sub-01_acq-???_echo*").edit("*T1w_run-2*", FlipAngle=20).stops(
        "sub-01_run-1 and sub-01_run-2", "FlipAngle of T1w", options=["--combine-repeats", "mean"]
    )


@pytest.mark.parametrize("method", ["spatial", "mppca"])
def test_denoising_a_moved_head_lowers_the_error_and_not_the_error_maps(tmp_path, method):
    source = simulate(tmp_path / "bids", voxel_size=4, motion=(3, 3), receive="head", phase=True)
    plain, denoised = (
        process(source, tmp_path / str(on), NATIVE_ONLY | {"denoise.enabled": on, "denoise.method": method})
        for on in (False, True)
    )
    truth = truth_of(source)
    errors = [
        relative_error(results["R2starmap"], truth["R2starmap"], truth.pure(0)).mean()
        for results in (plain, denoised)
    ]
    assert errors[1] < 0.6 * errors[0]
    np.testing.assert_allclose(
        denoised["desc-stderr_R2starmap"][truth.pure(0)], plain["desc-stderr_R2starmap"][truth.pure(0)]
    )
    assert denoised.metrics["Steps"]["Denoising"].startswith("complex")


def test_the_rician_fit_finds_its_own_noise_level(tmp_path):
    source = simulate(tmp_path / "bids", snr=3.2, voxel_size=4, transmit="uniform", receive_contrast=1.01)
    white, options = (
        truth_of(source)["label-WM_probseg"] > 0.98,
        NATIVE_ONLY | {"align.enabled": False, "maps.mask_air": False},
    )
    biases = []
    for method in ("wls", "rician"):
        results = process(source, tmp_path / method, options | {"decay.fit": method})
        biases.append(np.median(results["R2starmap"][white & (results["desc-valid_mask"] > 0)]) - 21.5)
    assert abs(biases[1]) < abs(biases[0]) / 3


def test_corrections_hold_only_one_contrast_twice(tmp_path, monkeypatch):
    source = simulate(tmp_path / "bids", voxel_size=5, transmit="uniform", receive="body", phase=True)
    alive, counts, construct = weakref.WeakValueDictionary(), [], Echoes.__init__

    def counted(echoes, *arguments, **options):
        construct(echoes, *arguments, **options)
        alive[id(echoes.magnitude)] = echoes.magnitude
        sizes = [each.shape[1] for each in alive.values()]  # the robust fit copies a few voxels
        counts.append(sizes.count(max(sizes)))

    monkeypatch.setattr(Echoes, "__init__", counted)
    options = {"dephasing.enabled": True, "dephasing.response": "box"}
    process(source, tmp_path / "out", IN_PROCESS | NATIVE_ONLY | options)
    assert len(counts) >= 9, "three contrasts are resampled, and then corrected twice"
    assert max(counts) == 4


@pytest.mark.parametrize(("method", "is_first"), [("MP-PCA", True), ("spatial shrinkage", False)])
def test_the_methods_tell_whether_denoising_came_before_the_fit(method, is_first):
    text = with_methods(Metrics(steps=Steps(denoising=method, decay_fit="wls"))).methods.text
    assert (text.index("denoised") < text.index("fitted")) == is_first
