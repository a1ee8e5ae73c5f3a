"""What the command says of a model: its warnings, its words and its verdict."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_hmri.cli.app import main
from tests.cohorts import AFFINE, write_member
from tests.small_studies import Kind, draw_study

SHAPE = (6, 6, 8)
GREY = 1.0 * (np.indices(SHAPE)[2] < 4)
MAPS = ("R1map", "MTsat")


class Study:
    """Two independent maps in two tissues, of patients who come first and of controls."""

    def __init__(self, root, capsys):
        self.root, self.capsys, self.rng = root, capsys, np.random.default_rng(0)

    def write(self, patients, controls, effect=0.0, restless=1.0, session="", **columns):
        people = patients + controls
        drawn = [
            draw_study(Kind("half"), people, np.random.default_rng([people, len(session), n]), SHAPE)
            for n in (0, 1)
        ]
        patient = np.arange(people) < patients
        indices = drawn[0].indices[:, :2] * np.where(patient, restless, 1)[:, None]
        for n in range(people):
            values = [
                20 + drawn[0].values[n] + np.broadcast_to(effect, people)[n] * GREY,
                20 + drawn[1].values[n],
            ]
            images = {
                f"desc-smooth{t}_{m}": v for t in ("GM", "WM") for m, v in zip(MAPS, values, strict=True)
            }
            prefix = f"sub-{n + 1:02}" + f"_ses-{session}" * bool(session)
            write_member(self.root / "out", prefix, images, {"GM": GREY, "WM": 1 - GREY}, AFFINE, indices[n])
        ids, groups = [f"sub-{n + 1:02}" for n in range(people)], np.where(patient, "patient", "control")
        (self.root / "bids").mkdir(exist_ok=True)
        table = pd.DataFrame({"participant_id": ids, "group": groups} | columns)
        table.to_csv(self.root / "bids/participants.tsv", sep="\t", index=False)
        return self

    def run(self, formula, *options):
        words = [self.root / "bids", self.root / "out", "group", "--formula", formula, "--permutations", 400]
        code = main([*map(str, (*words, "--set", "group.name=m", "--overwrite", *options))])
        text = "".join(self.capsys.readouterr())
        assert code == 0, text
        return text

    def section(self, name):
        (html,) = re.findall(
            f'<section id="{name}".*?</section>', (self.root / "out/group.html").read_text(), re.S
        )
        return " ".join(re.sub("<[^>]*>", "", html).replace("&#39;", "'").split())

    def map(self, contrast, statistic, suffix="R1map", tissue="GM"):
        (path,) = self.root.glob(
            f"out/group/model-m/*-{tissue}_contrast-{contrast}_stat-{statistic}_desc-{suffix}_*.gz"
        )
        return nib.load(path).get_fdata()[(tissue == "GM") == GREY]


@pytest.fixture
def study(tmp_path, capsys):
    return Study(tmp_path, capsys)


def test_one_capital_letter_reverses_nothing_and_one_verdict_is_given(study):
    groups = ["Patient"] + ["patient"] * 11 + ["control"] * 12
    text = study.write(12, 12, np.repeat([-3, 0], 12), group=groups).run("group")
    assert "'Patient' (sub-01) read as 'patient'" in text
    assert "WARNING" not in text
    assert study.map("group", "z").max() < 0
    assert "group (patient minus control): across the 2 maps, significant in R1 (" in study.section(
        "findings"
    )
    results = study.section("model-m")
    assert "A positive value means that the map is higher in patient than in control." in results
    assert "MTsat: nothing significant" in results
    within, tissues, maps = (study.map("group", f"logp{s}") for s in ("FWE", "AcrossTissues", "AcrossMaps"))
    assert (within >= tissues).all() and (tissues >= maps).all()
    assert within.mean() > tissues.mean() > maps.mean() > 1.3

    study.run(
        "group", "--reference-level", "group=patient", "--criterion", "cluster", "--set", "group.tissues=GM"
    )
    assert study.map("group", "z").min() > 0
    np.testing.assert_array_equal(
        study.map("group", "logpAcrossTissues"), study.map("group", "logpClusterFWE")
    )
    study.run("group", "--permutations", 0)
    assert "false discovery rate" in study.section("findings")
    assert "significant in R1" in study.section("findings")


def test_a_main_effect_at_age_zero_is_flagged_and_joined(study):
    age = np.tile(np.linspace(50, 80, 12), 2)
    text = study.write(12, 12, -0.2 * (age - 45) * (np.arange(24) < 12), age=age).run(
        "age * group", "--contrast", "group"
    )
    assert "#outside-range" in text
    assert study.map("group", "effect").mean() == pytest.approx(9, abs=1)
    assert study.map("groupAtMean", "effect").mean() == pytest.approx(-4, abs=0.2)
    assert "outside the observed range of age (50 to 80). Read the contrast 'groupAtMean'" in study.section(
        "verdict"
    )
    assert "group (patient minus control, at age 0): do not interpret it" in study.section("findings")


def test_cell_means_are_tested_for_their_difference(study):
    text = study.write(12, 12).run("0 + group", "--contrast", "group", "patient", "--maps", "R1map")
    assert "#raw-mean" in text
    assert "group (patient minus control): nothing significant" in study.section("findings")
    assert "'patient' tests whether the map's raw mean is 0" in study.section("verdict")


def test_five_peoples_change_cannot_beat_one_in_sixteen(study):
    study.write(0, 5, session="a").write(0, 5, 50.0, session="bb")
    text = study.run("1", "--session-change", "a", "bb")
    assert "#cannot-be-significant" in text
    assert "#small-groups" in text
    for statistic in ("FWE", "ClusterFWE", "AcrossMaps"):
        assert 10 ** -study.map("Intercept", f"logp{statistic}").max() == pytest.approx(0.0625)
    assert "least possible family-wise p of 'Intercept' is 0.0625" in study.section("verdict")
    assert "Trust the family-wise p-values" in study.section("verdict")
    methods = study.section("methods")
    assert all(words in methods for words in ("all 16 sign flips", "counted equally", "ses-bb minus ses-a"))
    assert "weighted" not in methods


def test_a_single_patient_is_named_and_found(study):
    assert "#tiny-level" in study.write(1, 20, 10.0 * (np.arange(21) == 0)).run("group")
    assert "levels of group: 'patient' (sub-01)" in study.section("verdict")
    assert "significant in R1 (least p = 0.048)" in study.section("findings")
    assert "depend on motion" not in study.section("verdict")
    assert "all 21 relabellings" in study.section("methods")


def test_ids_without_zeros_and_dicom_ages_are_read(study):
    study.write(6, 6, participant_id=range(1, 13), age=[f"{n:03}Y" for n in range(30, 42)])
    text = study.run("age", "--dry-run")
    assert all(
        words in text for words in ("12 people; columns Intercept, age", "'1' as sub-01", "'030Y' (sub-01)")
    )
    (study.root / "bids/sub-001").mkdir()
    assert "age is missing in participants.tsv: sub-01." in study.run("age", "--dry-run")


def test_a_small_group_is_resampled_in_both_ways_whatever_an_earlier_setting_says(study):
    text = study.write(3, 9).run("group", "--maps", "R1map", "--set", "group.resampling=relabel")
    assert "confirm" not in text
    both = (
        "400 random sign flips of the reduced model's residuals and all 220 relabellings of the participants"
    )
    assert f"{both}, whichever gave the larger p" in study.section("methods")
