"""What is made on request, in a whole head; and the g-ratio and the MT pulse against sums done by hand."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_hmri import HmriError, load_settings
from bids_hmri.dataset.validation import run_validator
from bids_hmri.derivatives.maps import read_native_maps
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.numerics.physics.signal import Mprage
from tests import tiny as small
from tests.cohorts import copy_first_participant, save
from tests.further_maps import stepped_mprage, synthetic_scores
from tests.harness import (
    IN_PROCESS,
    MNI,
    NATIVE_ONLY,
    UNROUNDED,
    lifelike_head,
    process,
    quick_warps,
    simulate,
    truth_of,
)
from tests.main_field import NUCLEI, susceptibility_scores

G_RATIO = ("--g-ratio", "--myelin-alpha", 0.2)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    root = tmp_path_factory.mktemp("further") / "bids"
    scan = {"phase": True, "dipole_field": True, "odd_even": (0, 40), "motion": (2, 8), "receive": "head"}
    truth = truth_of(simulate(root, lifelike_head(spacing=2.0), receive_contrast=4.0, **scan))
    water = 0.55 * truth["label-WM_probseg"] + 0.3 * truth["label-GM_probseg"]
    save(
        root.with_name("dwi") / "sub-01/dwi/sub-01_param-awf_dwimap.nii.gz", water, truth.image("dseg").affine
    )
    return root


@pytest.fixture(scope="module")
@quick_warps()
def results(source):
    values = {f"{name}.enabled": True for name in ("susceptibility", "dephasing", "synthetic", "g_ratio")}
    values |= {
        "g_ratio.alpha": 0.2,
        "input.derivatives": f"dwi={source.with_name('dwi')}",
        "space.outputs": "res-4",
    }
    return process(source, source.with_name("out"), IN_PROCESS | values)


def test_the_nuclei_have_their_susceptibility_despite_motion_and_bipolar_echoes(source, results):
    scores = susceptibility_scores(results, truth_of(source))
    np.testing.assert_allclose([scores[name] for name in NUCLEI], 1, atol=0.15)
    assert scores["r"] > 0.8
    assert scores["coverage"] > 0.9
    assert results.metrics["Susceptibility"]["SignFrom"] == "the deep nuclei"
    assert results.json("Chimap")["Steps"]["Susceptibility"] == "PDw+T1w+MTw"
    assert not results.warnings


def test_dephasing_is_removed_from_all_contrasts(source, results):
    truth, removed = truth_of(source), results["stat-dephasing_desc-R2starmap_statmap"]
    steep = (truth["label-GM_probseg"] + truth["label-WM_probseg"] > 0.95) & (removed > 3) & (removed < 15)
    assert steep.sum() > 1000
    assert abs(np.mean((results["R2starmap"] - truth["R2starmap"])[steep])) < removed[steep].mean() / 6
    assert results.metrics["Dephasing"]["BoxPower"] == pytest.approx(1, abs=0.15)


def test_the_synthetic_t1w_is_an_mprage_without_bias(source, results):
    scores = synthetic_scores(results, truth_of(source))
    assert scores["bias"] < 2
    assert scores["GM/WM"] == pytest.approx(1, abs=0.05)
    assert scores["brightest air"] < 10
    rates = np.linspace(0.1, 3, 30)
    np.testing.assert_allclose(
        Mprage(2.3, 0.9, np.radians(9), 0.007, 176).signal(rates), stepped_mprage(rates), rtol=1e-6
    )


def test_further_maps_reach_the_template_the_tables_and_the_report(source, results):
    table = pd.read_csv(results.path("seg-structures_regions.tsv"), sep="\t", index_col="name")
    true, labels = truth_of(source)["Chimap"], results["seg-structures_dseg"]
    true -= true[results["Chimap"] != 0].mean()
    for name in ("Left pallidum", "Right putamen"):  # the table prefers a structure's core to its rim
        low, high = np.percentile(true[labels == table.loc[name, "index"]], [35, 85])
        assert low < table.loc[name, "Chimap_mean"] < high
    assert np.nanmax(results[f"space-{MNI}_desc-smoothGM_Chimap"]) > 0.1
    # A third of myelin leaves 0.67 · 0.55 of axons.
    assert np.nanmedian(results[f"space-{MNI}_desc-smoothWM_gratiomap"]) == pytest.approx(0.726, abs=0.015)
    units = {
        f"space-{MNI}_Chimap": "ppm",
        "MVFmap": "fraction",
        "gratiomap": "ratio",
        "desc-total_fieldmap": "Hz",
        "stat-dephasing_desc-R2starmap_statmap": "1/s",
    }
    assert {name: results.json(name)["Units"] for name in units} == units
    page = (results.root / "sub-01.html").read_text()
    assert all(
        words in page for words in ("Local field", "Synthetic T1w", "g-ratio", "was removed from", "Zhou")
    )
    # BIDS has no suffix for the user's own AWF, which is warped like any supplied map.
    assert [issue for issue in run_validator(results.root) if "_AWF." not in issue["location"]] == []


def test_further_maps_are_read_back_for_another_warp(results):
    member = read_member(results.root, *metrics_files(results.root))
    found = {suffix: maps for maps in read_native_maps(member) for suffix in maps.maps}
    for suffix in ("Chimap", "MVFmap", "gratiomap"):
        maps = found[suffix]
        assert maps.analysed
        np.testing.assert_array_equal(
            maps.region.volume(maps.maps[suffix].value * maps.valid).data, results[suffix]
        )


def test_the_group_level_analyses_susceptibility_by_default(results, tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(
        results.root, "out", ignore=shutil.ignore_patterns("*R2star*", "*MTsat.*", "*PDmap*", "*.h5")
    )
    for number in range(2, 7):
        copy_first_participant(f"sub-0{number}", rng)
    (tmp_path / "bids").mkdir()
    values = {"group.formula": "1", "group.permutations": 0, "group.weighting": "none", "group.tissues": "WM"}
    process("bids", "out", values, "group")
    (effect,) = tmp_path.glob("out/group/model-*/*_stat-effect_desc-Chimap_statmap.nii.gz")
    means = nib.load(effect).get_fdata()
    assert np.median(means[means != 0]) < -0.005
    assert json.loads(effect.with_name(effect.name.replace("nii.gz", "json")).read_text())[
        "Units"
    ].startswith("ppm")
    assert list(tmp_path.glob("out/tpl-*/anat/*desc-mean_Chimap.nii.gz"))


def test_a_misplaced_diffusion_map_is_warned_of_and_the_t1w_needs_no_tissue_maps(source, tmp_path):
    image = nib.load(next(source.with_name("dwi").rglob("*.gz")))
    shifted = nib.affines.from_matvec(np.eye(3), [0, 4, 0]) @ image.affine
    save(tmp_path / "dwi/sub-01/sub-01_AWF.nii.gz", image.get_fdata(), shifted)
    values = {"g_ratio.enabled": True, "g_ratio.alpha": 0.2, "input.derivatives": f"dwi={tmp_path / 'dwi'}"}
    results = process(
        source, tmp_path / "out", IN_PROCESS | NATIVE_ONLY | values | {"synthetic.enabled": True}
    )
    assert "diffusion-misplaced" in results.warnings
    assert any("--dephasing-correction removes it" in note for note in results.metrics["Notes"])
    assert synthetic_scores(results, truth_of(source))["bias"] < 3


def diffusion(tiny, **maps):
    for name, value in maps.items():
        path = tiny.root.with_name("dwi") / f"sub-01/dwi/sub-01_model-noddi_param-{name}_dwimap.nii.gz"
        save(path, value * np.ones(small.SHAPE), small.AFFINE)
    return *G_RATIO, *UNROUNDED, "--derivatives", f"dwi={path.parents[2]}"


def test_the_g_ratio_equals_values_worked_by_hand(tiny):
    options = diffusion(tiny.standard(), icvf=0.625 * (small.X > 0), isovf=0.2 * (small.Y > 0.4))
    results = tiny.run(*options)
    mtsat = results["MTsat"][4, 6, 6]
    np.testing.assert_allclose(results["MVFmap"], 0.2 * results["MTsat"], rtol=1e-6)
    results = tiny.run(*options, "--myelin-alpha", 0.25 / mtsat, "--set", "g_ratio.offset=0.05")
    # MVF 0.3 and AWF 0.625 · 0.8 give AVF 0.35, and g² = 0.35 / 0.65.
    assert results["gratiomap"][4, 6, 6] == pytest.approx(0.73380, abs=1e-5)
    # Without free water, AVF is 0.4375, and g² = 0.4375 / 0.7375.
    assert results["gratiomap"][4, 1, 6] == pytest.approx(0.77021, abs=1e-3)
    assert not results["gratiomap"][0].any()
    assert sum("dwimap" in source for source in results.json("gratiomap")["Sources"]) == 2


def test_the_g_ratio_guesses_neither_a_calibration_nor_a_unit(tiny):
    tiny.standard().stops("--myelin-alpha", options=["--g-ratio"], code=2)
    tiny.stops("--g-ratio cannot be done", "param-icvf", options=G_RATIO, code=66)
    tiny.stops("needs the free water", options=diffusion(tiny, icvf=60), code=66)
    tiny.stops("no fraction between 0 and 1", '"percent"', options=(options := diffusion(tiny, isovf=0.2)))
    small.sidecar(next(tiny.root.with_name("dwi").rglob("*icvf*.gz"))).write_text('{"Units": "percent"}')
    results = tiny.run(*options)
    axons = (1 - results["MVFmap"]) * 0.48
    np.testing.assert_allclose(results["gratiomap"] ** 2, axons / (axons + results["MVFmap"]), rtol=1e-5)
    small.sidecar(next(tiny.root.with_name("dwi").rglob("*isovf*.gz"))).write_text('{"Units": "percent"}')
    assert tiny.call(*options) == 65, "a new sidecar must not be skipped as finished work"
    assert "says percent, but the image reaches only 0.2" in tiny.text


def test_what_no_scan_can_give_stops_the_run_and_what_one_can_is_a_warning(tiny):
    tiny.standard().stops("--susceptibility cannot be done", "phase", options=["--susceptibility"], code=66)
    for echo in (1, 2):
        for part in ("mag", "phase"):
            tiny.add(f"sub-01_acq-qsm_echo-{echo}_part-{part}_MEGRE", small.X + 1, EchoTime=0.004 * echo)
    tiny.stops("MagneticFieldStrength is missing", options=["--susceptibility"])
    plan = tiny.edit("*", MagneticFieldStrength=3).plan("--susceptibility", "--synthetic-t1w")
    assert "--susceptibility is not done for sub-01," in plan
    assert "--synthetic-t1w is not done for sub-01_acq-qsm," in plan
    assert "#request-not-met" in plan
    assert "Maps: R2starmap, Chimap" in plan
    with pytest.raises(HmriError, match="must fit between two inversions"):
        load_settings(values={"synthetic.inversion_time": 0.3})


@pytest.mark.parametrize(("model", "constant"), [("helms", 0.4), ("lipp", 1.2)])
def test_mtsat_follows_the_mt_pulses_own_field(model, constant, tiny):
    pulse = 0.7 + 0.5 * small.X
    played = pulse**2 * (1 - 0.4 * pulse) / 0.6 if model == "helms" else 1 + constant * (pulse - 1)
    tiny.standard().add("sub-01_acq-MTpulse_TB1map", 100 * pulse)
    t = 2 * np.tan(np.radians(6) * small.B1 / 2)
    level = small.M0 * t * small.R1 * 0.025 / (t**2 / 2 + played * small.MTSAT / 100 + small.R1 * 0.025)
    for echo in range(1, 6):
        tiny.change(f"*MTw_echo-{echo}*", lambda _, echo=echo: level * np.exp(-small.R2STAR * 0.0018 * echo))
    options = ("--set", f"maps.mtsat_model={model}")
    results = tiny.run(*options)
    small.assert_true_maps(results)
    np.testing.assert_allclose(results["MTsat"], small.MTSAT, rtol=0.01)
    np.testing.assert_allclose(results["acq-MTpulse_TB1map"], 100 * pulse, rtol=1e-5)
    np.testing.assert_allclose(results["TB1map"], 100 * small.B1, rtol=1e-5)
    small.assert_true_maps(tiny.rename("*MTpulse*", "MTpulse", "cp").run(*options, "--mt-transmit", "acq-cp"))


def test_a_scan_of_the_mt_pulse_never_serves_the_excitation(tiny):
    tiny.weighted().add("sub-01_acq-MTpulse_TB1map", 100 * small.B1)
    tiny.stops("measures the MT pulse alone", code=66)
    tiny.stops("no transmit scan whose name holds", options=["--mt-transmit", "acq-cp"], code=66)
    small.assert_true_maps(tiny.rename("*MTpulse*", "MTpulse", "noMTpulse").run())
