"""`--deviation`, on a cohort in which one of two patients has a lesion."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_hmri.cli.tools import main as tools
from bids_hmri.core.arrays import Grid, Region, Volume, translation
from bids_hmri.derivatives.maps import StoredWarp
from bids_hmri.derivatives.members import read_member
from bids_hmri.derivatives.transforms import encode_warp, transform_path
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from tests.cohorts import AFFINE, EFFECT, SHAPE, save, smooth_noise, write_member
from tests.group.real_cohorts import write_people, write_tables
from tests.harness import MNI

DEVIATION = ("--deviation", "group=control", "--formula", "age")
LABELS = [f"sub-{n:02}" for n in range(26)]
AGES = np.append(np.linspace(20, 70, 24), [45, 69])
GROUPS = ["control"] * 24 + ["patient"] * 2


@pytest.fixture
def study(files, rng):
    """R1 falls with age by many times its noise. The lesion of sub-24 is not in the smoothed map."""
    healthy = 1.3 - 0.005 * AGES[:, None, None, None] + 0.02 * smooth_noise(26, SHAPE, rng)
    maps = healthy.copy()
    maps[(24, *EFFECT)] *= 0.7
    for n, label in enumerate(LABELS):
        images = {"R1map": maps[n], "desc-smoothGM_R1map": healthy[n]}
        tissues = {"GM": np.ones(SHAPE), "WM": np.zeros(SHAPE)}
        write_member(
            files.output, label, images, tissues, AFFINE, rng.uniform(3, 4, 2), LesionVolume=2.0 * (n == 24)
        )
    write_people(files.root, LABELS, age=AGES, group=GROUPS)
    return files


def statistic(study, label, name):
    return nib.load(
        study.output / f"group/deviation/{label}_space-{MNI}_stat-{name}_desc-R1map_statmap.nii.gz"
    ).get_fdata()


def summary(study):
    return pd.read_csv(study.output / "group/deviation/deviation.tsv", sep="\t", index_col="scan")


def test_the_lesion_is_found_and_age_is_allowed_for(study):
    study.run(*DEVIATION)
    assert summary(study).index.tolist() == ["sub-24", "sub-25"]
    assert summary(study)["flagged"]["sub-24"]
    assert summary(study)["p_fwe"]["sub-24"] == pytest.approx(1 / 25)
    assert np.median(statistic(study, "sub-24", "z")[EFFECT]) < -5
    assert np.mean(statistic(study, "sub-24", "logpFWE")[EFFECT] > 1.3) > 0.9
    assert not (statistic(study, "sub-24", "logpFWE")[10:] > 1.3).any()
    assert abs(statistic(study, "sub-25", "z").mean()) < 1  # without age it would be -1.6
    assert "Deviates from the 24 controls" in (study.output / "group/deviation/sub-24.html").read_text()
    assert "group/deviation/sub-24.html" in (study.output / "group.html").read_text()
    study.run(*DEVIATION, "--tail", "positive")
    assert not statistic(study, "sub-24", "logpFWE")[EFFECT].any()
    assert "sub-24\t0.04\tTrue" in (study.output / "group/deviation-1/deviation.tsv").read_text()


def write_identity_warp(output, label):
    warp = Warp(np.eye(4), Volume(np.zeros((3, *SHAPE), np.float32), AFFINE))
    path = output / transform_path({"sub": label[4:]}, "PDw", MNI)
    path.write_bytes(encode_warp(warp, to_template=True))
    return path.parent


@pytest.mark.parametrize(
    ("lesions", "voxel", "p"), [("searched", 1, 1 / 25), ("none", 1, 2 / 25), ("searched", 3, 2 / 25)]
)
def test_a_controls_deep_fold_hides_no_cavity_if_damage_was_sought(files, rng, lesions, voxel, p):
    for n, label in enumerate(LABELS):
        r1, (grey, damage) = 1 + 0.02 * smooth_noise(1, SHAPE, rng)[0], np.zeros((2, *SHAPE))
        if n == 0:
            r1[10:14, 3:8, 3:7], grey[10:14, 3:8, 3:7] = 0.7, 1
        if n == 24:
            r1[EFFECT], damage[EFFECT] = 0.8 * r1[EFFECT], 1
        images, tissues = {"R1map": r1, "desc-smoothWM_R1map": r1}, {"GM": grey, "WM": 1 - grey - damage}
        sought = {"Steps": {"Lesions": lesions}, "Protocol": {"PDw": {"VoxelSize": [voxel] * 3}}}
        write_member(files.output, label, images, tissues, AFFINE, LesionVolume=damage.sum(), **sought)
        if damage.any():
            folder = write_identity_warp(files.output, label)
            for name, data in {"label-L_probseg": damage, "desc-brain_mask": r1 > 0, "R1map": r1}.items():
                save(folder / f"{label}_{name}.nii.gz", data, AFFINE)
    write_people(files.root, LABELS, group=GROUPS)
    files.run("--deviation", "group=control", "--weighting", "none", "--set", "group.tissues=['WM']")
    assert summary(files)["p_fwe"]["sub-24"] == pytest.approx(p)
    record = (files.output / "group/deviation/deviation.json").read_text()
    assert ("lesions were not sought" in record) == ("Near the cohort's grey" in record) == (p > 0.05)
    page = (files.output / "group/deviation/sub-24.html").read_text()
    assert "ml as damaged" in page
    assert ("can miss real damage" in page) == (p > 0.05)


def test_a_stored_optional_map_is_warped_without_its_zeros(tmp_path):
    write_member(tmp_path, "sub-01", {"R1map": np.ones(SHAPE)}, {}, AFFINE)
    folder, ratio = write_identity_warp(tmp_path, "sub-01"), np.zeros(SHAPE)
    ratio[EFFECT] = 0.7
    save(folder / "sub-01_gratiomap.nii.gz", ratio, AFFINE)
    save(folder / "sub-01_desc-valid_mask.nii.gz", np.ones(SHAPE), AFFINE)
    between = Region.whole(Grid(SHAPE, AFFINE @ translation([0.3, 0.2, 0])))
    warped = StoredWarp(read_member(tmp_path, folder / "sub-01_desc-qc_metrics.json"), MNI, between).map(
        "gratiomap"
    )
    assert warped.reshape(SHAPE) == pytest.approx(ratio)


def test_it_goes_out_of_date_with_the_table_and_leaves_with_a_control(study):
    study.run(*DEVIATION)
    write_people(study.root, LABELS, age=AGES[::-1], group=GROUPS)
    assert "out of date" in study.run()
    assert "Deviates" not in (study.output / "group/deviation/sub-24.html").read_text()
    assert "--deviation group=control" in (study.output / "group.html").read_text()
    assert tools(["remove", str(study.output), "sub-03"]) == 0
    assert not (study.output / "group/deviation").exists()


def test_a_tissue_that_nobody_has_is_named(study):
    assert "mask of WM is empty" in study.run(*DEVIATION, "--set", "group.tissues=['WM']", code=65)


def test_a_changed_mask_or_map_outdates_it_and_a_broken_record_is_renewed(study):
    mask = study.root / "mask.nii.gz"
    for changed in (mask, study.output / f"sub-24/anat/sub-24_space-{MNI}_R1map.nii.gz"):
        save(mask, np.ones(SHAPE), AFFINE)
        assert "out of date" not in study.run(*DEVIATION, "--mask", mask)
        save(changed, np.indices(SHAPE)[0] > 3, AFFINE)
        assert "out of date" in study.run("--reports-only")
        (study.output / "group/deviation/deviation.json").write_text("{")


def test_a_model_of_one_patient_points_to_it_and_says_what_it_tests(study):
    write_people(study.root, LABELS, age=AGES, group=[*GROUPS[:-1], "control"])
    text = study.run("--formula", "age + group")
    assert "--deviation group=control" in text
    assert "#one-person" in text
    assert "only the tissue that looks normal" in (study.output / "group.html").read_text()


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (("--deviation", "grop=control"), 2, "no column of the dataset's tables"),
        (("--deviation", "group=healthy"), 2, "Nobody has the group 'healthy'"),
        (("--deviation", "group"), 2, "deviation"),
        (("--deviation", "group=control", "--formula", "age + group"), 2, "Take it out"),
        (("--deviation", "group=control", "--longitudinal"), 2, "cannot go with --deviation"),
        ((*DEVIATION, "--mask", "absent.nii"), 66, "absent.nii is no file"),
        (("--deviation", "group=patient"), 65, "#too-few-controls"),
        (("--deviation", "group=Control", "--participant-label", *LABELS[10:]), 0, "#cannot-be-significant"),
        ((*DEVIATION, "--participant-label", *LABELS[:8], "sub-25"), 0, "#beyond-controls"),
    ],
)
def test_a_question_that_cannot_be_answered_well(study, options, code, words):
    assert words in study.run("--dry-run", *options, code=code)


def test_regions_keep_their_damage_and_a_lone_scanner_is_not_compared(files, rng):
    labels = [*LABELS, "sub-26"]
    for label in labels:
        scanner = {"StationName": "other" if label == "sub-25" else "usual"}
        steps = {"PDCalibration": "white matter = 69%"}
        write_tables(
            files.output,
            label,
            {"PDmap": rng.normal(70, 0.5, 9)},
            "abcdefghi",
            Acquisition=scanner,
            Steps=steps,
        )
    path = files.output / "sub-24/anat/sub-24_seg-real_regions.tsv"
    table = pd.read_csv(path, sep="\t").assign(damaged_share=[0.6] + [0] * 8, PDmap_damaged=[90] + [None] * 8)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    write_people(files.root, labels, group=[*GROUPS, "n/a"])
    text = files.run("--deviation", "group=control", "--regions", "real")
    assert text.count("#not-compared") == 2
    assert summary(files).index.tolist() == ["sub-24"]
    found = pd.read_csv(files.output / "group/deviation/sub-24_seg-real_stats.tsv", sep="\t")
    assert found["value"][0] == pytest.approx(0.4 * table["PDmap_mean"][0] + 0.6 * 90)
    assert (found["p_fwe"] < 0.05).tolist() == [True] + [False] * 8
    notes = json.loads((files.output / "group/deviation/deviation.json").read_text())["Notes"]
    assert any("PD is relative to each participant's white matter = 69%" in note for note in notes)
