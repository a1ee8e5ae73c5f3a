"""The checks of the group level that no other test triggers."""

import numpy as np

from tests.cohorts import AFFINE, SHAPE, save
from tests.harness import MNI


def test_a_sound_cohort_gets_no_warning(cohort, tmp_path):
    save(mask := tmp_path / f"tpl-{MNI}_mask.nii.gz", np.indices(SHAPE)[1] < 5, AFFINE)
    assert "Help:" not in cohort.run("--formula", "age + sex + site", "--mask", mask)


def test_a_mask_of_another_template(cohort, tmp_path):
    save(mask := tmp_path / "tpl-MNI152NLin6Asym_mask.nii.gz", np.indices(SHAPE)[1] < 5, AFFINE)
    assert "#mask-in-other-space" in cohort.run("--formula", "age", "--mask", mask, "--dry-run")


def test_a_mask_that_lies_mostly_beside_the_brain(cohort, tmp_path):
    for path in cohort.output.glob("sub-*/anat/*label-WM*"):
        save(path, np.zeros(SHAPE), AFFINE)
    save(mask := tmp_path / "mask.nii.gz", np.indices(SHAPE)[0] > 5, AFFINE)
    assert "#mask-outside-brain" in cohort.run("--formula", "age", "--mask", mask)


def test_a_person_whose_scan_was_a_slab(cohort):
    cohort.maps[20, :, :, :7] = np.nan
    save(
        cohort.output / f"sub-20/anat/sub-20_space-{MNI}_desc-smoothGM_R1map.nii.gz", cohort.maps[20], AFFINE
    )
    text = cohort.run("--formula", "age")
    assert "sub-20 has data in only 30%" in text
    assert "#partial-coverage" in text


def test_a_level_of_many_people_that_is_spelt_nearly_like_another(cohort):
    groups = ["pat"] * 4 + [*np.resize(["control", "patient"], 36)]
    cohort.table.assign(group=groups).to_csv(cohort.source / "participants.tsv", sep="\t", index=False)
    assert "#doubtful-cells" in cohort.run("--formula", "group", "--dry-run")
