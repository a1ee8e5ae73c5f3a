"""The group level, on cohorts of smoothed maps that another tool could have written."""

import json
import shutil
import weakref

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from bids_hmri.group.summaries import images as summaries
from tests.cohorts import AFFINE, EFFECT, SHAPE, save, write_member
from tests.group.conftest import Cohort
from tests.harness import MNI
from tests.numerics.stats.test_designs import MODEL


def test_a_model_equals_statsmodels_and_finds_the_effect(cohort):
    cohort.table.sample(frac=1, random_state=0).to_csv(
        cohort.source / "participants.tsv", sep="\t", index=False
    )
    cohort.run("--formula", "age + site + brain_volume", "--contrast", "age", "site", "--no-adjustment")
    data = cohort.table.assign(
        y=cohort.maps[:, 3, 4, 5].astype(float), brain_volume=1100 + 5 * (np.arange(40) % 7)
    )
    fit = smf.wls("y ~ age + site + brain_volume", data, weights=cohort.tsv("weights.tsv")["weight"]).fit()
    assert cohort.statistic("tPooled")[3, 4, 5] == pytest.approx(fit.tvalues["age"], rel=1e-6)
    whitened = sm.OLS(fit.model.wendog, fit.model.wexog).fit(cov_type="HC2")
    t, dof, p = (cohort.statistic(name)[3, 4, 5] for name in ("t", "dof", "p"))
    assert t == pytest.approx(whitened.tvalues[fit.params.index.get_loc("age")], rel=1e-5)
    assert p == pytest.approx(2 * stats.t.sf(abs(t), dof), rel=1e-4)
    for label, column in (
        ("Intercept", "Intercept"),
        ("SiteB", "site[T.b]"),
        ("BrainVolume", "brain_volume"),
    ):
        path = cohort.file(f"stat-beta{label}_desc-R1map_statmap.nii.gz")
        assert nib.load(path).get_fdata()[3, 4, 5] == pytest.approx(fit.params[column], rel=1e-4)
    assert cohort.statistic("FPooled", "site")[3, 4, 5] == pytest.approx(
        fit.f_test("site[T.b], site[T.c]").fvalue, rel=1e-5
    )

    inside = np.zeros(SHAPE, bool)
    inside[EFFECT] = True
    found = cohort.statistic("logpFWE") > 1.3
    assert found[inside].mean() > 0.9
    assert found[~inside].sum() <= 2
    peak = cohort.tsv("contrast-age_desc-R1map_clusters.tsv").iloc[0]
    voxel = (
        nib.affines.apply_affine(np.linalg.inv(AFFINE), peak[["x", "y", "z"]].to_numpy(float))
        .round()
        .astype(int)
    )
    assert cohort.statistic("tPooled")[tuple(voxel)] == cohort.statistic("tPooled").max()
    assert peak["p_cluster_fwe"] < 0.01
    diagnostics = cohort.json("diagnostics.json")
    assert diagnostics["Before"]["GlobalR2"] > 0.7 > 0.4 > diagnostics["After"]["GlobalR2"]


def test_results_repeat_whatever_the_resources_and_stale_files_go(cohort, tmp_path):
    cohort.run("--formula", "age + sex", "--nprocs", 1)
    first = cohort.statistic("logpFWE")
    note = cohort.file("design.tsv").with_name("mine.txt")
    note.write_text("kept")
    resources = ("--nprocs", 2, "--work-dir", tmp_path / "work")
    cohort.run("--formula", "age + sex", "--contrast", "age", *resources, "--overwrite")
    np.testing.assert_array_equal(cohort.statistic("logpFWE"), first)
    assert not list(cohort.output.glob("group/model-*/*contrast-sex*"))
    assert note.exists()
    assert not list((tmp_path / "work").iterdir())
    cohort.run("--formula", "age + sex", "--random-seed", 1, "--overwrite")
    assert not np.array_equal(cohort.statistic("logpFWE"), first)


def test_without_a_model(cohort):
    path = cohort.output / "sub-03/anat/sub-03_desc-qc_metrics.json"
    for other in cohort.output.glob("sub-*/anat/*metrics.json"):
        odd = {"MotionDegradationIndex": {"PDw": 40, "T1w": 4}} if other == path else {}
        other.write_text(
            json.dumps(
                json.loads(other.read_text()) | odd | {"Protocol": {"PDw": {"FlipAngle": 5 if odd else 6}}}
            )
        )
    text = cohort.run()
    assert "Protocol.PDw.FlipAngle is 5 for sub-03, but 6 for the rest" in text
    assert "#unlike-processing" in text
    quality = pd.read_csv(cohort.output / "group/desc-qc_metrics.tsv", sep="\t", index_col=0)
    assert "mdi_PDw" in quality.loc["sub-03", "outlier_in"]
    folder = cohort.output / f"tpl-{MNI}/anat"
    assert (
        nib.load(folder / f"tpl-{MNI}_label-GM_mask.nii.gz").get_fdata()[:, 5, 5].tolist()
        == [1] * 8 + [0] * 8
    )
    sd = cohort.maps.std(0, ddof=1)
    for name, expected in (("mean", cohort.maps.mean(0)), ("sd", sd), ("sem", sd / np.sqrt(40))):
        np.testing.assert_allclose(
            nib.load(folder / f"tpl-{MNI}_desc-{name}_R1map.nii.gz").get_fdata()[2:-2, 3:-3, 3:-3],
            expected[2:-2, 3:-3, 3:-3],
            rtol=1e-4,
        )
    assert "up to date" in cohort.run()


def test_people_are_dropped_by_name_and_gaps_are_counted(cohort):
    cohort.table.assign(age=cohort.table["age"].where(cohort.table.index != 4)).drop(index=9).to_csv(
        cohort.source / "participants.tsv", sep=";", index=False
    )
    (cohort.output / "sub-12/anat/sub-12_desc-qc_metrics.json").unlink()
    cohort.maps[20, :, :, :5] = np.nan
    save(
        cohort.output / f"sub-20/anat/sub-20_space-{MNI}_desc-smoothGM_R1map.nii.gz", cohort.maps[20], AFFINE
    )
    text = cohort.run("--formula", "age", "--weighting", "none")
    assert "age is missing in participants.tsv: sub-04, sub-09" in text
    assert "or not selected, and left out: sub-12" in text
    assert all(link in text for link in ("#left-out", "#unfinished", "#uneven-residuals"))
    fit = smf.ols(
        "y ~ age", cohort.table.assign(y=cohort.maps[:, 3, 4, 4].astype(float)).drop(index=[4, 9, 12])
    ).fit()
    assert (fit.nobs, cohort.json("diagnostics.json")["PeopleWithPartialCoverage"]) == (36, 1)
    assert cohort.statistic("tPooled")[3, 4, 4] == pytest.approx(fit.tvalues["age"], rel=1e-6)


def test_exclusion_own_index_and_single_echo_data(cohort):
    cohort.run("--formula", "age", "--weighting", "none", "--set", "group.exclude_worst=30")
    assert set(cohort.json("model.json")["Excluded"]) == {
        f"sub-{n:02}" for n in np.argsort(cohort.indices.mean(1))[-12:]
    }
    cohort.run("--formula", "age", "--overwrite")
    weights = cohort.tsv("weights.tsv")["weight"]
    for path in cohort.output.glob("sub-*/anat/*metrics.json"):
        path.write_text("{}")
    text = cohort.run("--formula", "age", code=66)
    assert all(words in text for words in ("single-echo", "--weighting none", "group.quality_columns"))
    cohort.table.assign(a=cohort.indices[:, 0], b=cohort.indices[:, 1]).to_csv(
        cohort.source / "participants.tsv", sep="\t", index=False
    )
    cohort.run("--formula", "age", "--set", "group.quality_columns=a,b", "--overwrite")
    np.testing.assert_allclose(cohort.tsv("weights.tsv")["weight"], weights, rtol=1e-4)


def test_voxelwise_weights_overrule_a_local_artefact(cohort):
    assert "no standard error" in cohort.run("--formula", "age", "--weighting", "voxelwise", code=66)
    rng = np.random.default_rng(0)
    for n in range(40):
        error = np.full(SHAPE, 0.02)
        error[:8] *= 1 + 25 * (n % 5 == 0) * (np.arange(10) < 7)
        stem = cohort.output / f"sub-{n:02}/anat/sub-{n:02}_space-{MNI}"
        save(stem.with_name(f"{stem.name}_desc-stderr_R1map.nii.gz"), error, AFFINE)
        save(
            stem.with_name(f"{stem.name}_desc-smoothGM_R1map.nii.gz"),
            cohort.maps[n] + 0.3 * error * rng.standard_normal(SHAPE),
            AFFINE,
        )
    strength = {}
    for weighting in ("quiqi", "voxelwise"):
        cohort.run("--formula", "age", "--weighting", weighting, "--overwrite")
        strength[weighting] = cohort.statistic("t")[EFFECT].mean()
    assert strength["voxelwise"] > 1.5 * strength["quiqi"]


def test_two_sessions_of_one_person_are_not_independent(cohort):
    for folder in cohort.output.glob("sub-*"):
        shutil.rmtree(folder)
    for n in range(10):
        for session, image in (("a", cohort.maps[n]), ("b", cohort.maps[n + 10])):
            write_member(
                cohort.output,
                f"sub-{n:02}_ses-{session}",
                {"desc-smoothGM_R1map": image},
                {"GM": np.ones(SHAPE)},
                AFFINE,
                cohort.indices[n],
            )
        (cohort.source / f"sub-{n:02}").mkdir()
        (cohort.source / f"sub-{n:02}/sub-{n:02}_sessions.tsv").write_text(
            f"session_id\tdose\nses-a\t0\nses-b\t{n % 4}\n"
        )
    text = cohort.run("--formula", "age", code=2)
    assert all(words in text for words in ("two images of sub-00", "--session-label", "--session-change"))
    cohort.run("--formula", "dose", "--session-label", "b", "--set", "group.name=x")
    assert cohort.tsv("design.tsv")["dose"].tolist() == [n % 4 for n in range(10)]
    cohort.run(
        "--formula",
        "1",
        "--session-change",
        "a",
        "ses-b",
        "--weighting",
        "none",
        "--set",
        "group.name=x",
        "--overwrite",
    )
    np.testing.assert_allclose(
        cohort.statistic("effect", "Intercept"),
        (cohort.maps[10:20] - cohort.maps[:10]).mean(0) * (cohort.statistic("variance", "Intercept") > 0),
        atol=1e-6,
    )


def test_a_stats_model_file_saved_on_windows(cohort, tmp_path):
    (tmp_path / "model.json").write_bytes(json.dumps(MODEL, indent=1).replace("\n", "\r\n").encode("utf-16"))
    assert "Contrast anyAge (F)" in cohort.run("--model", tmp_path / "model.json", "--dry-run")
    assert not (cohort.output / "group").exists()
    cohort.run("--model", tmp_path / "model.json")
    assert cohort.statistic("F", "anyAge")[EFFECT].min() > 5


def test_what_the_group_level_cannot_honour_is_refused(cohort):
    assert "voxels of 2 mm, not 3" in cohort.run("--output-spaces", "res-3", code=66)
    assert "--mem-gb" in cohort.run("--mem-gb", "0.1", code=2)


def test_a_real_participants_table(public_data, tmp_path, capsys):
    path = public_data / "cohort-participants.tsv"
    cohort = Cohort(tmp_path, capsys, table=pd.read_csv(path, sep="\t"))
    shutil.copyfile(path, cohort.source / "participants.tsv")
    cohort.run(
        "--formula",
        "age + I(age**2) + sex + TIV + scanner",
        "--contrast",
        "age=age,I(age**2)",
        "trio - quatro",
        "--set",
        "group.variance_groups=scanner",
    )
    assert len(cohort.tsv("design.tsv")) == 138
    assert cohort.statistic("logpFWE")[EFFECT].min() > 1.3


def test_the_smoothed_tissues_are_freed_before_the_mean_maps(cohort, monkeypatch):
    smoothed, alive, smooth = [], [], summaries.smooth

    def watched(*arguments):
        volume = smooth(*arguments)
        smoothed.append(weakref.ref(volume.data))
        return volume

    monkeypatch.setattr(summaries, "smooth", watched)
    monkeypatch.setattr(summaries, "_write_moments", lambda *_: alive.append(smoothed[0]() is not None))
    cohort.run()
    assert set(alive) == {False}
