"""What a model gains so that the scanner, the processing or motion cannot pass for the tested effect."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from bids_hmri.dataset.scans import Scan
from bids_hmri.dataset.sidecars.acquisition import acquisition_of
from tests.execution.studies import Lab, text_of
from tests.group import real_cohorts
from tests.small_studies import Kind, draw_study
from tests.visits import draw_visits

SHAPE = (8, 8, 8)
SIEMENS = {
    "Manufacturer": "Siemens",
    "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"],
    "ReceiveCoilActiveElements": "HC1-7;NC1,2",
    "MTPulseDuration": 0.004,
    "RepetitionTime": 0.025,
}


def found(files, contrast="age"):
    return files.statistic("logpFWE", contrast) > 1.302


def write_groups(files, rng, acquisitions=None, people=12):
    study = draw_study(Kind("half"), people, rng, SHAPE)
    study.indices[:] = np.resize(study.indices[: people // 2], study.indices.shape)
    real_cohorts.write_study(files.root, study, acquisitions, group=np.where(study.regressor, "b", "a"))


def edit_metrics(files, pattern, **changes):
    for path in files.output.glob(f"**/{pattern}_desc-qc_metrics.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_another_mt_pulse_gives_no_effect_of_age_and_hides_none(files, rng):
    real_cohorts.write_two_pulses(files.root, rng, SHAPE, slope=0.1)
    assert "#unmodelled-kinds" in files.run("--formula", "age", "--no-adjustment")
    assert found(files)[..., 4:].sum() > 10
    assert list(files.tsv("design.tsv"))[1:] == ["Intercept", "age"]

    assert "MTOffsetFrequency is 1200 for sub-" in files.run("--formula", "age", "--overwrite")
    assert not found(files)[..., 4:].any()
    assert found(files)[..., :4].mean() > 0.5
    assert files.statistic("effect")[..., :4].mean() == pytest.approx(0.002, rel=0.05)
    added = "the program added MTOffsetFrequency[1200]"
    assert added in (files.output / "logs/CITATION_group.md").read_text().replace("\\", "")
    assert added in text_of(files.output / "group.html").lower().replace(
        "mtoffsetfrequency", "MTOffsetFrequency"
    )


@pytest.mark.parametrize(
    ("change", "column"),
    [
        ({"Manufacturer": "GE MEDICAL SYSTEMS"}, "Manufacturer[GE]"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "M", "ND", "NORM"]}, "PrescanNormalisation[on]"),
        ({"ReceiveCoilActiveElements": "HEA;HEP"}, "ReceiveCoilActiveElements[HEA HEP]"),
        ({"MTPulseDuration": 0.006}, "MTPulseDuration[0.006]"),
        ({"PulseGain": 2}, "PulseGain[stated]"),
        ({"Manufacturer": "SIEMENS Healthineers", "RepetitionTime": 0.0251}, None),
        (
            {"ReceiveCoilActiveElements": "HC3-7", "TxRefAmp": 250, "PatientName": "A", "ShimSetting": [1]},
            None,
        ),
    ],
)
def test_kinds_come_from_the_datasets_sidecars_if_the_maps_do_not_record_them(files, rng, change, column):
    write_groups(files, rng)
    edit_metrics(files, "*", Acquisition=None)
    (files.source / "MPM.json").write_text(json.dumps(SIEMENS))
    for n in range(12):
        (folder := files.source / f"sub-{n:02}/anat").mkdir(parents=True)
        (folder / f"sub-{n:02}_echo-1_mt-on_MPM.nii.gz").touch()
        (folder / f"sub-{n:02}_echo-1_mt-on_MPM.json").write_text(json.dumps(change if n % 3 == 0 else {}))
    expected = ", ".join(filter(None, ["columns Intercept", "group[T.b]", column]))
    assert f"{expected}\n" in files.run("--formula", "group", "--dry-run")


def test_the_participant_level_records_them(tmp_path, capsys):
    lab = Lab(tmp_path, capsys).edit("sub-*mt-on*MPM", MTNumberOfPulses=1)
    lab.edit("sub-0[25]_*mt-on*MPM", MTNumberOfPulses=2).process()
    for label in range(1, 7):
        lab.withdraw(f"{label:02}")
    assert "the program added MTNumberOfPulses[2] to the model" in lab.fit().text


def test_no_name_or_date_is_recorded(tmp_path):
    private = {"PatientName": "Doe", "OperatorsName": "Doe", "AcquisitionDateTime": "2021-03-04T10:00:00"}
    private |= {
        "InstitutionName": "Doe Clinic",
        "Reader": "Doe",
        "ScanDate": 20210304,
        "MTOperator": "Doe",
        "Born": 19800101,
        "ContrastBolusAgent": "by Doe",
        "Weight": {"kg": 70},
    }
    recorded = acquisition_of([Scan(tmp_path, "", {}, "MPM", SIEMENS | private)])
    assert {*recorded} & {*private} == {"InstitutionName", "Reader", "Born", "ContrastBolusAgent"}
    assert "doe" not in str(recorded).lower() and "1980" not in str(recorded)


def test_a_difference_that_cannot_be_told_from_the_contrast_stops_the_run(files, rng):
    write_groups(files, rng, [{"StationName": "old" if n < 6 else "new"} for n in range(12)])
    text = files.run("--formula", "group", code=65)
    assert "'group' cannot be told from a difference between the scans. StationName is old for sub-00" in text
    assert "#confounded-kinds" in text
    assert not list(files.output.glob("group/model-*"))
    assert "#unmodelled-kinds" in files.run("--formula", "group", "--no-adjustment", "--dry-run")
    table = pd.read_csv(files.source / "participants.tsv", sep="\t")
    table.rename(columns={"group": "scanner"}).to_csv(
        files.source / "participants.tsv", sep="\t", index=False
    )
    assert "columns Intercept, scanner[T.b]\n" in files.run("--formula", "scanner", "--dry-run")


def test_steps_count_but_a_mask_of_lesions_and_made_up_serial_numbers_do_not(files, rng):
    write_groups(
        files, rng, [{"DeviceSerialNumber": f"x{n}", "PixelBandwidth": 400 + 50 * (n < 6)} for n in range(12)]
    )
    edit_metrics(files, "*", Steps={"Lesions": "searched", "Denoising": "none"})
    edit_metrics(files, "sub-0[0-5]", Steps={"Lesions": "supplied", "Denoising": "none"})
    text = files.run("--formula", "group", "--dry-run")
    assert "columns Intercept, group[T.b]\n" in text
    assert "does not allow for a difference between the scans. PixelBandwidth" in text
    edit_metrics(files, "sub-0[0-5]", Steps={"Denoising": "mppca"})
    assert "Steps.Denoising" in files.run("--formula", "group", "--dry-run", code=65)


def test_too_few_people_for_the_kinds(files, rng):
    write_groups(files, rng, [{"StationName": name} for name in "abab"], people=4)
    assert "#too-few-to-adjust" in files.run("--formula", "group", code=65)


def test_an_upgrade_between_visits_is_no_change_of_the_brain(files, rng):
    study = draw_visits(24, rng, SHAPE)
    upgraded = ((study.table["visit"] > 1) & (study.people % 2 == 0)).to_numpy()
    study.noise += 20 * upgraded[:, None, None, None]
    study.write(files.root)
    edit_metrics(files, "*", Acquisition={"SoftwareVersions": "E11"})
    edit_metrics(files, "sub-?[02468]_ses-[234]", Acquisition={"SoftwareVersions": "XA30"})
    files.run("--formula", "time", "--longitudinal", "--permutations", 0)
    assert abs(files.statistic("effect", "time").mean()) < 0.002  # as typed, it is 0.07 a year
    files.run("--formula", "1", "--session-change", 1, 2, "--permutations", 0)
    assert abs(files.statistic("effect", "Intercept").mean()) < 0.003
    edit_metrics(files, "*_ses-2", Acquisition={"SoftwareVersions": "XA30"})
    assert "#confounded-kinds" in files.run("--formula", "1", "--session-change", 1, 2, code=65)


def test_motion_that_goes_with_the_groups_becomes_a_covariate(files, rng):
    real_cohorts.write_groups(files.root, Kind("half", restless=3), 30, rng, SHAPE, motion_bias=1)
    text = files.run("--formula", "group", "--no-adjustment", "--dry-run")
    assert "Motion goes with the contrast 'group'" in text
    assert "#motion-confound" in text
    assert "mdi_mean" not in files.run("--formula", "group + mdi_PDw", "--dry-run")
    assert "To allow for motion that goes with group, the program added mdi_mean" in files.run(
        "--formula", "group"
    )
    added = files.statistic("t", "group")
    assert not found(files, "group").any()
    files.run(
        "--formula", "group + mdi_mean", "--contrast", "group", "--set", "group.name=group", "--overwrite"
    )
    np.testing.assert_allclose(added, files.statistic("t", "group"), atol=1e-3)


def test_myelin_rises_and_the_cortex_thins_in_real_adolescents(files, public_data):
    people, maps = real_cohorts.read_nspn(public_data)
    real_cohorts.write_nspn(files.root, people, maps)
    files.run("--formula", "age", "--regions", "real", "--weighting", "none", "--maps", *maps)
    table = files.tsv("regions.tsv")
    signs = table[table["p_fwe"] < 0.05].groupby("map")["effect"].agg(lambda effects: np.sign(effects).sum())
    assert signs["MTsat"] > 100 and signs["thickness"] < -100
    fit = smf.ols("y ~ age + site", people.assign(y=maps["MTsat"].iloc[:, 0])).fit()
    assert table["effect"][0] == pytest.approx(fit.params["age"], rel=1e-5)
    assert table["t"][0] == pytest.approx(fit.get_robustcov_results("HC2").tvalues[-1], rel=1e-5)
    coefficients = files.tsv("MTsat_coefficients.tsv").query("index == 1").set_index("column")["coefficient"]
    assert coefficients["StationName[CBU]"] == pytest.approx(-fit.params["site[T.WBIC]"], rel=1e-4)


@pytest.mark.parametrize("name", ["gestation", "composite_score", "age_centered"])
def test_only_a_whole_name_asks_about_the_acquisition(files, rng, name):
    study = draw_study(Kind("half"), 12, rng, SHAPE)
    real_cohorts.write_study(
        files.root,
        study,
        [{"MTFlipAngle": 220 + 50 * own} for own in study.regressor],
        **{name: study.regressor},
    )
    assert "#confounded-kinds" in files.run("--formula", name, "--dry-run", code=65)


def test_a_pulse_that_was_lowered_for_each_person_enters_as_a_slope(files, rng):
    angles = rng.permutation(500 * 0.985 ** np.arange(24))
    write_groups(files, rng, [{"MTFlipAngle": angle, "Other": n % 6} for n, angle in enumerate(angles)], 24)
    assert "columns Intercept, group[T.b], MTFlipAngle\n" in files.run("--formula", "group", "--dry-run")


def test_groups_on_scanners_of_their_own_cannot_be_compared_in_their_change(files, rng):
    draw_visits(24, rng, SHAPE).write(files.root)
    edit_metrics(files, "*", MagneticFieldStrength=3)
    for pattern in ("sub-0*", "sub-1[01]*"):
        edit_metrics(files, pattern, MagneticFieldStrength=7)
    for options in (
        ("group", "--session-change", 1, 2),
        ("time * group", "--longitudinal", "--contrast", "time:group"),
    ):
        assert "#confounded-kinds" in files.run("--formula", *options, "--dry-run", code=65)
    files.run("--formula", "time", "--longitudinal", "--dry-run")
