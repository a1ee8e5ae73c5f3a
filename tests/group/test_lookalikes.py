"""Maps in another unit, and one head under several labels."""

import nibabel as nib
import numpy as np
import pytest

from bids_hmri.core.arrays import Volume
from bids_hmri.derivatives.transforms import encode_warp
from bids_hmri.numerics.likeness.people import alike_pairs, in_other_unit
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from tests.cohorts import AFFINE, SHAPE, save, smooth_noise
from tests.group import real_cohorts
from tests.harness import MNI


def replace_map(cohort, number, values):
    path = cohort.output / f"sub-{number:02}/anat/sub-{number:02}_space-{MNI}_desc-smoothGM_R1map.nii.gz"
    save(path, values, AFFINE)


def test_a_map_in_another_unit_is_named(cohort):
    replace_map(cohort, 4, cohort.maps[4] / 1000)
    text = cohort.run("--formula", "age", code=65)
    assert "in most scans, but not in sub-04 (0.00" in text
    assert "sub-04_space-MNI152NLin2009aSym_desc-smoothGM_R1map.nii.gz" in text
    assert "#other-unit" in text
    for n in range(40):
        replace_map(cohort, n, cohort.maps[n] * (100 if n < 15 else 1))
        (path,) = cohort.output.glob(f"sub-{n:02}/anat/*smoothWM*")
        path.unlink()
    assert "but not in sub-00 (" in cohort.run(code=65)


@pytest.mark.parametrize(
    ("levels", "odd"),
    [
        ([1, 1.1, 0.9, 12], [3]),
        ([1, 1, 1000, 1000], [2, 3]),
        ([20, 21, 70], []),
        ([0.1, 0.4, 1.5, 6, 40], []),
    ],
)
def test_only_a_wide_gap_is_another_unit(levels, odd):
    assert np.flatnonzero(in_other_unit(np.array(levels, float))).tolist() == odd


def test_the_same_maps_under_other_labels_are_named_unless_they_are_one_block(cohort, rng):
    replace_map(cohort, 7, cohort.maps[3])
    replace_map(cohort, 9, cohort.maps[3])
    replace_map(cohort, 30, 1.01 * cohort.maps[21] + 0.004 * smooth_noise(1, SHAPE, rng)[0])
    text = cohort.run("--formula", "age", code=65)
    assert "sub-03, sub-07 and sub-09, sub-21 and sub-30" in text.replace(";", ",")
    assert "#same-head" in text
    families = [{7: 3, 9: 3, 30: 21}.get(n, n) for n in range(40)]
    cohort.table.assign(family=families).to_csv(cohort.source / "participants.tsv", sep="\t", index=False)
    cohort.run("--formula", "age", "--blocks", "family", "--permutations", 0)


def test_copied_tables_of_a_few_regions(files, rng):
    values = rng.normal(1, 0.05, (8, 2, 3))
    values[5] = values[2]
    for n, own in enumerate(values):
        real_cohorts.write_tables(files.output, f"sub-{n}", {"R1map": own[0], "MTsat": own[1]}, "abc")
    real_cohorts.write_people(files.root, range(8), age=range(20, 28))
    assert "sub-2 and sub-5" in files.run(
        "--formula", "age", "--regions", "real", "--weighting", "none", code=65
    )


def test_one_head_in_two_poses_is_known_by_its_warp(cohort, rng):
    grid = nib.affines.from_matvec(16 * np.eye(3), [-96, -112, -80])
    fields = 0.2 * smooth_noise(3 * 40, (13, 13, 13), rng).reshape(40, 3, 13, 13, 13)
    fields[11] = fields[5] + 0.3 * fields[11]
    for n, field in enumerate(fields[:12]):
        pose = nib.affines.from_matvec(nib.eulerangles.euler2mat(*rng.normal(0, 0.1, 3)), rng.normal(0, 9, 3))
        path = cohort.output / f"sub-{n:02}/anat/sub-{n:02}_from-PDw_to-{MNI}_mode-image_xfm.h5"
        path.write_bytes(encode_warp(Warp(pose, Volume(field, grid)), True))
    assert "sub-05, sub-11 seem to show one head" in cohort.run()
    sidecar = cohort.output / f"tpl-{MNI}/anat/tpl-{MNI}_desc-sem_R1map.json"
    assert "over 39 people (40 scans)" in sidecar.read_text()
    assert "shape of the brain: sub-05 and sub-11" in cohort.run("--formula", "age", code=65)


def test_what_people_share_with_others_or_in_few_places_makes_them_no_twins(rng):
    features = rng.standard_normal((30, 700)) + np.outer(rng.normal(0, 10, 30), rng.standard_normal(700))
    assert not list(alike_pairs(features, np.arange(30)))
    features = rng.standard_normal((30, 700))
    features[:2, :200] += 20 * rng.standard_normal(200)
    features[2:4] *= 0.2
    assert not list(alike_pairs(features, np.arange(30)))
