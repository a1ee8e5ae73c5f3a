"""Visits, families, regions, volume, masks, TFCE and joint tests, from the command."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import tfce
from scipy import ndimage, stats

from bids_hmri.cli.app import main
from tests.cohorts import AFFINE, EFFECT, SHAPE, save, write_member
from tests.group.conftest import Cohort
from tests.harness import MNI
from tests.small_studies import TFCE, corrected_maps
from tests.visits import draw_visits

VOXEL = (3, 4, 5)


class Study(Cohort):
    """In a box and in the first region, all maps rise with time, and faster in the patients.

    In that box, patients also differ from the controls by `differences`, one for each map.
    """

    def __init__(self, root, capsys, people=24, differences=0, **options):
        self.source, self.output, self.capsys = root / "bids", root / "out", capsys
        self.visits = draw_visits(people, np.random.default_rng(1), **options)
        self.table = table = self.visits.table
        change = (table["time"] * np.where(table["group"] == "patient", 12, 6)).to_numpy()
        self.visits.noise[(..., *EFFECT)] += change[:, None, None, None]
        self.visits.noise[..., 0, 0, 0] += change + 4 * (table["group"] == "patient").to_numpy()
        patients = (table["group"] == "patient").to_numpy()
        self.visits.noise[(..., *EFFECT)] += np.multiply.outer(differences, patients)[..., None, None, None]
        self.visits.write(root)

    def fit(self, formula, values, weights, blocks="person"):
        """statsmodels' clustered fit, with time split by hand."""
        mean = self.table.groupby("person")["time"].transform("mean")
        data = self.table.assign(y=values.astype(float), mean=mean, change=self.table["time"] - mean)
        options = {"groups": pd.factorize(data[blocks])[0], "use_correction": False}
        return smf.wls(formula, data, weights=weights).fit(cov_type="cluster", cov_kwds=options)

    def page(self):
        return (self.output / "group.html").read_text()


def test_visits_equal_statsmodels_and_the_change_is_found(tmp_path, capsys):
    study = Study(tmp_path, capsys)
    words = ("--longitudinal", "--formula", "time * group + age", "--contrast", "time", "time:group")
    assert "60 scans of 24 people" in study.run(*words, "--time-varying", "both", "--dry-run")
    study.run(*words, "--time-varying", "both")
    weights = study.tsv("weights.tsv")
    assert weights["scan_id"].is_unique
    assert np.corrcoef(weights["variance"], study.visits.indices.sum(1))[0, 1] > 0.5
    fit = study.fit(
        "y ~ (change + mean) * group + age", study.visits.map("R1map")[(..., *VOXEL)], weights["weight"]
    )
    names = {"time": "change", "timeXGroup": "change:group[T.patient]", "timeBetween": "mean"}
    for contrast, name in names.items():
        ours = {s: study.statistic(s, contrast)[VOXEL] for s in ("effect", "varianceCR0", "variance", "t")}
        assert [ours["effect"], ours["varianceCR0"]] == pytest.approx(
            [fit.params[name], fit.bse[name] ** 2], rel=1e-6
        )
        assert ours["t"] == pytest.approx(ours["effect"] / np.sqrt(ours["variance"]), rel=1e-5)
    assert study.statistic("effect", "time")[EFFECT].mean() == pytest.approx(0.02 * 6, rel=0.05)
    found = study.statistic("logpAcrossMaps", "time") > 1.3
    assert found[EFFECT].mean() > 0.5
    assert found.sum() - found[EFFECT].sum() <= 2

    values = study.tsv("contrast-time_desc-R1map_values.tsv").query("cluster == 1")
    np.testing.assert_allclose(values["regressor"], study.table["time"], 1e-6)
    page = study.page()
    assert all(
        w in page for w in ("within people", "Guillaume B", "wild bootstrap", "60 scans of 24", "<circle")
    )


def test_the_command_gives_the_p_values_of_the_null_simulations(tmp_path, capsys):
    study = Study(tmp_path, capsys, maps=3)
    study.run("--longitudinal", "--formula", "time + group", "--contrast", "group", "--joint-maps", "--tfce")
    (test,) = study.visits.tests("time + group", ["group"], 200)
    found = test.resample(np.ones(SHAPE, bool), 0.001, 0, TFCE)
    for name, values in (corrected_maps(found) | {"TFCE": found.scores["tfce"]}).items():
        ours = nib.load(study.file(f"stat-{name}_desc-joint_statmap.nii.gz")).get_fdata().ravel()
        assert np.isclose(ours, values, rtol=1e-2, atol=0.01).mean() > 0.99


def test_families_are_the_blocks_and_too_few_are_refused(tmp_path, capsys):
    study = Study(tmp_path, capsys)
    words = ("--longitudinal", "--formula", "time + group", "--contrast", "group", "--blocks")
    assert "#few-blocks" not in study.run(*words[:-1], "--dry-run")
    assert "#few-blocks" in study.run(*words, "family")
    weights = study.tsv("weights.tsv")["weight"]
    fit = study.fit("y ~ change + mean + group", study.visits.map("R1map")[(..., *VOXEL)], weights, "family")
    assert study.statistic("varianceCR0", "group")[VOXEL] == pytest.approx(
        fit.bse["group[T.patient]"] ** 2, rel=1e-6
    )
    assert study.json("model.json")["Blocks"] == 12
    study.run("--session-label", 1, "--formula", "age", "--blocks", "family", "--dry-run")

    assert "2 blocks (values of group)" in study.run(*words, "group", code=2)
    assert "Did you mean 'family'" in study.run(*words, "famly", code=2)
    assert "one block" in study.run(*words, "time", code=65)
    few = ("--participant-label", *(f"{n:02}" for n in range(6, 17)))
    assert "11 blocks (people)" in study.run(*words[:-1], *few, code=2)


def test_covariates_of_visits(tmp_path, capsys):
    study = Study(tmp_path, capsys, people=14, most=2)
    assert "tests no change over time" in study.run("--longitudinal", "--formula", "age", "--dry-run")
    assert "session 2 minus session 1, within" in study.run(
        "--longitudinal", "--formula", "session", "--dry-run"
    )
    twice = [path for path in sorted(study.source.glob("sub-*/*.tsv")) if "ses-2" in path.read_text()]
    for path in study.source.glob("sub-*/*.tsv"):
        age = (
            ("", "", "")
            if path == twice[0]
            else ("\tage", f"\t{(born := int(path.parent.name[4:]))}", f"\t{born + 2}")
        )
        dose = "\t1" if path == twice[1] else "\t0"
        path.write_text(
            f"session_id\tacq_time\tdose{age[0]}\nses-2\t2022-01-01T12:00:00\t0{age[2]}\nses-1\t2020-01-01{dose}{age[1]}\n"
        )
    text = study.run("--longitudinal", "--formula", "age", "--dry-run")
    assert f"only the one value of participants.tsv: {twice[0].parent.name}_ses-1" in text
    others = [path.parent.name for path in study.source.glob("sub-*/*.tsv") if path != twice[0]]
    words = ("--longitudinal", "--formula", "age + years", "--participant-label", *others)
    assert "change in step" in study.run(*words, code=2)
    assert "changes in few people" in study.run("--longitudinal", "--formula", "dose", code=2)
    study.run("--longitudinal", "--formula", "years", "--time-varying", "pooled", "--permutations", 0)
    design = study.tsv("design.tsv")
    assert list(design.columns[3:]) == ["Intercept", "years"]
    np.testing.assert_allclose(design["years"], (study.table["visit"] - 1) * 731.5 / 365.25, 1e-6)
    twice[0].write_text("session_id\tacq_time\nses-1\t01/02/2020\nses-2\tn/a\n")
    assert "write dates as" in study.run("--longitudinal", "--formula", "years", code=65)


def test_a_region_that_is_mostly_unreliable_counts_as_missing(tmp_path, capsys):
    study = Study(tmp_path, capsys, people=30, most=1, maps=2)
    path = min(study.output.glob("sub-*/**/*seg-mine_regions.tsv"))
    own = pd.read_csv(path, sep="\t")
    own.assign(reliable_share=np.where(own["name"] == "area 0", 0.4, 0.6)).to_csv(path, sep="\t", index=False)
    study.run("--formula", "age", "--regions", "mine", "--maps", "R1map", "--permutations", "0")
    table = study.tsv("model-ageInMine_seg-mine_regions.tsv")
    assert table["n"].tolist() == [29] + [30] * 11


def test_regions_equal_statsmodels_and_need_no_images(tmp_path, capsys):
    study = Study(tmp_path, capsys, people=30, most=1, maps=2)
    for path in study.output.rglob("*.nii.gz"):
        path.unlink()
    assert "Did you mean 'mine'" in study.run("--formula", "age", "--regions", "mein", code=66)
    study.run("--formula", "age + group", "--contrast", "group", "--regions", "mine", "--joint-maps")
    table = study.tsv("model-ageGroupInMine_seg-mine_regions.tsv")
    assert table.groupby("map").size().to_dict() == {"R1map": 12, "R2starmap": 12, "joint": 12}
    assert set(table.query("p_across_maps < 0.05")["name"]) == {"area 0"}
    assert (table["p_fwe"] >= table["p"]).all()
    row, weights = (
        table.query("map == 'R2starmap'").iloc[0],
        study.tsv("desc-R2starmap_weights.tsv")["weight"],
    )
    data = study.table.assign(y=study.visits.map("R2starmap")[:, 0, 0, 0].astype(float))
    fit = smf.wls("y ~ age + group", data, weights=weights).fit(cov_type="HC2")
    effect, error = fit.params["group[T.patient]"], fit.bse["group[T.patient]"]
    reach = error * stats.t.isf(0.025, row["dof"])
    assert row["units"] == "1/s"
    assert row[["effect", "stderr", "ci_low", "ci_high", "mean"]].tolist() == pytest.approx(
        [effect, error, effect - reach, effect + reach, data["y"].mean()], rel=2e-6
    )
    values = study.tsv("desc-R2starmap_values.tsv").query("index == 10")
    np.testing.assert_allclose(
        values["adjusted"], data["y"] - fit.params["age"] * (data["age"] - data["age"].mean()), 1e-6
    )
    assert study.page().count("<figcaption>area 0") == 4
    assert "in 12 regions of the atlas" in study.page()

    path = next(study.output.glob("sub-03/*/anat/*regions.tsv"))
    for table in study.output.glob("sub-*/*/anat/*regions.tsv"):
        table.write_text(table.read_text().replace("R2starmap_mean", "volume_ml"))
    words = ("--formula", "age", "--regions", "mine", "--maps", "volume", "--weighting", "none", "--dry-run")
    assert "#regions-cut-off" not in study.run(*words)
    next(path.parent.glob("*metrics.json")).write_text(
        json.dumps({"Normalisation": {MNI: {"Coverage": 0.95}}})
    )
    text = study.run(*words)
    assert "do not cover the whole brain: sub-03" in text
    assert "#regions-cut-off" in text
    path.write_text(path.read_text().replace("area 1\t", "other\t"))
    assert "with the same atlas" in study.run("--formula", "age", "--regions", "mine", code=65)


def test_volume_is_the_smoothed_tissue_and_what_was_not_imaged_is_missing(cohort):
    density = 0.6 * cohort.maps
    for n, image in enumerate(density):
        cut = np.arange(SHAPE[2]) >= 2 * (n == 0)
        metrics = {
            "Settings": {"space.smoothing": 4},
            "IntracranialVolume": 1400 + 9 * (n % 11),
            "Normalisation": {MNI: {"Coverage": cut.mean()}},
        }
        images = {"R1map": cohort.maps[n] * cut}
        write_member(
            cohort.output, f"sub-{n:02}", images, {"GM": image * cut}, AFFINE, cohort.indices[n], **metrics
        )
    assert "#no-head-size" in cohort.run(
        "--formula", "age", "--maps", "volume", "--no-adjustment", "--dry-run"
    )
    assert "size of the head" not in cohort.run(
        "--formula", "age + intracranial_volume", "--maps", "volume", "--dry-run"
    )
    text = cohort.run("--formula", "age", "--maps", "volume", "--smoothing", 7)
    assert "To allow for the size of the head, the program added intracranial_volume" in text
    assert "#no-head-size" not in text
    effect, counts = (
        nib.load(cohort.file(f"stat-{name}_desc-volume_statmap.nii.gz")).get_fdata()
        for name in ("effect", "count")
    )
    assert counts[4, 5].tolist()[:3] == [39] * 3
    assert counts[4, 5, 5] == 40
    smoothed = ndimage.gaussian_filter(density.astype(float), (0, *[3.5 / 2.3548] * 3), mode="constant")
    data = cohort.table.assign(y=smoothed[:, 4, 5, 6], size=1400 + 9 * (np.arange(40) % 11))
    fit = smf.wls("y ~ age + size", data, weights=cohort.tsv("weights.tsv")["weight"]).fit()
    assert effect[4, 5, 6] == pytest.approx(fit.params["age"], rel=2e-3)


def test_a_mask_confines_the_search_but_not_the_weights(cohort, tmp_path):
    cohort.run("--formula", "age")
    whole = {name: cohort.statistic(name) for name in ("t", "p", "logpFWE")}
    inside, path = np.zeros(SHAPE, bool), tmp_path / "mask.nii.gz"
    inside[1:5, 2:6, 1:6] = True
    fine = nib.Nifti1Image(
        np.kron(inside, np.ones((2, 2, 2))), AFFINE @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    )
    nib.as_closest_canonical(fine).to_filename(path)
    text = cohort.run("--formula", "age", "--mask", path, "--set", "group.tissues=GM,WM", "--overwrite")
    assert all(words in text for words in ("holds 0.64 ml of GM", "holds no WM"))
    np.testing.assert_allclose(cohort.statistic("t"), whole["t"] * inside, 1e-6)
    gain = (cohort.statistic("logpFWE") - whole["logpFWE"])[inside]
    assert gain.min() >= 0 < gain.max()
    assert "search volume of 80 voxels" in (cohort.output / "group.html").read_text()

    save(path, inside * cohort.maps[0], AFFINE)
    text = cohort.run("--formula", "age", "--mask", path, "--dry-run")
    assert "different values" in text
    assert "#graded-mask" in text
    for image, words in ((0 * inside, "marks no voxel"), (inside[::-1], "holds no voxel of GM")):
        save(path, image, AFFINE)
        text = cohort.run("--formula", "age", "--mask", path, code=65)
        assert words in text
    assert "#mask-misses-tissues" in text
    assert "is no file" in cohort.run("--formula", "age", "--mask", tmp_path / "other.nii", code=66)


def test_tfce_decides_and_a_tail_looks_one_way(cohort):
    cohort.run("--formula", "age", "--tfce", "--tail", "positive")
    t, scores, passed = (
        cohort.statistic("tPooled"),
        cohort.statistic("TFCE"),
        cohort.statistic("logpTFCE") > 1.302,
    )
    np.testing.assert_allclose(scores, tfce.tfce(t.clip(0), connectivity=6), 1e-4, 1e-6)
    np.testing.assert_array_equal(cohort.statistic("logpAcrossTissues"), cohort.statistic("logpTFCE"))
    assert passed[EFFECT].all()
    assert (cohort.statistic("p")[t < 0] > 0.5).all()
    assert cohort.tsv("clusters.tsv")["voxels"].tolist() == [passed.sum()]
    values = cohort.tsv("values.tsv")
    np.testing.assert_allclose(values["value"], cohort.maps[:, passed].mean(1), 1e-6)
    np.testing.assert_allclose(values["weight"], cohort.tsv("weights.tsv")["weight"])
    page = (cohort.output / "group.html").read_text()
    assert all(words in page for words in ("TFCE family-wise p", "one-sided, for positive", "Smith SM"))
    assert page.count("<circle") == 40

    cohort.run("--formula", "age", "--tfce", "--tail", "negative", "--criterion", "voxel", "--overwrite")
    assert cohort.json("model.json")["Criterion"] == "voxel"
    assert cohort.statistic("logpTFCE")[EFFECT].max() == cohort.statistic("logpFWE")[EFFECT].max() == 0


def test_the_joint_test_finds_what_no_single_map_does(tmp_path, capsys):
    study = Study(tmp_path, capsys, people=40, differences=[-1.3, 1.3, 0], most=1, maps=3)
    assert "at least two maps" in study.run("--formula", "group", "--joint-maps", "--maps", "MTsat", code=2)
    study.run("--formula", "group", "--joint-maps")

    def inside(statistic, suffix):
        return nib.load(study.file(f"stat-{statistic}_desc-{suffix}_statmap.nii.gz")).get_fdata()[EFFECT]

    found = {
        name: np.mean(inside("logpAcrossTissues", name) > 1.3) for name in (*study.visits.names, "joint")
    }
    assert found.pop("joint") > 1.5 * max(found.values())
    shares = [inside(f"share{name}", "joint") for name in study.visits.names]
    np.testing.assert_allclose(np.sum(shares, axis=0), 1, 1e-5)
    assert np.mean(shares[2]) < 0.15 < 0.35 < min(np.mean(shares[0]), np.mean(shares[1]))
    assert "share_MTsat" in study.tsv("desc-joint_clusters.tsv")
    assert "The joint test of all maps is <strong>significant" in study.page()
    assert json.loads(study.file("stat-F_desc-joint_statmap.json").read_text())["Sign"].endswith(
        "no direction."
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--regions mine", "needs --formula"),
        ("--formula age --regions mine --tfce", "is for voxels"),
        ("--formula age --longitudinal --session-change 1 2", "not both"),
    ],
)
def test_options_that_do_not_go_together(tmp_path, capsys, options, words):
    assert main([str(tmp_path), str(tmp_path / "out"), "group", *options.split()]) == 2
    assert words in "".join(capsys.readouterr())
