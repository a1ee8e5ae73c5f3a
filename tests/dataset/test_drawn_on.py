"""Which image one of the user's files was made on."""

import json

import numpy as np
import pytest

from bids_hmri.core.arrays import translation
from bids_hmri.core.findings import Journal
from bids_hmri.dataset.supplied import choose_supplied
from tests.cohorts import save
from tests.tiny import AFFINE, M0, SHAPE

ELSEWHERE = translation([3, 0, 0]) @ AFFINE


def supply(tiny, name, *images):
    """The mask and the dataset's `images` share a grid that is not the scans'."""
    mask = tiny.root.parent / f"own/sub-01/anat/sub-01_{name}.nii.gz"
    save(mask, np.ones(SHAPE), ELSEWHERE)
    for image in images:
        save(tiny.root / f"sub-01/anat/sub-01_{image}.nii.gz", M0, ELSEWHERE)
    return mask, ("--derivatives", f"own={mask.parents[2]}")


@pytest.mark.parametrize(
    ("name", "images", "taken"),
    [
        ("space-T1w_label-L_mask", ("T1w", "FLAIR"), "sub-01_T1w"),
        ("space-FLAIR_desc-lesion_roi", ("T1w", "FLAIR"), "sub-01_FLAIR"),
        ("label-L_mask", ("FLAIR",), "sub-01_FLAIR"),
        ("space-T1w_desc-brain_mask", ("echo-1_T1w", "echo-2_T1w"), "sub-01_echo-1_T1w"),
    ],
)
def test_the_image_is_found_by_its_space_or_by_its_grid(tiny, name, images, taken):
    plan = tiny.standard().plan(*supply(tiny, name, *images)[1])
    assert [image for image in images if f"sub-01_{image}.nii.gz" in plan] == [taken.removeprefix("sub-01_")]


@pytest.mark.parametrize(
    ("name", "code", "words"),
    [
        ("space-T1w_label-L_mask", 66, "has no *_T1w.nii.gz"),
        ("space-MNI152NLin6Asym_label-L_mask", 65, "cannot be carried to the scans"),
    ],
)
def test_a_space_that_is_out_of_reach_is_refused(tiny, name, code, words):
    tiny.standard().stops(name, words, options=supply(tiny, name)[1], code=code)


def test_of_two_images_the_sidecar_must_name_one(tiny):
    mask, options = supply(tiny.standard(), "space-T1w_label-L_mask", "run-1_T1w", "run-2_T1w")
    tiny.stops("could have been made on", options=options)
    mask.with_suffix("").with_suffix(".json").write_text(
        json.dumps({"Sources": ["bids:raw:sub-01/anat/sub-01_run-2_T1w.nii.gz"]})
    )
    assert "sub-01_run-2_T1w.nii.gz" in tiny.plan(*options)


def test_an_image_that_shows_something_else_stops_the_run(moved, rng):
    for name in (
        "sub-01/anat/sub-01_FLAIR.nii.gz",
        "../own/sub-01/anat/sub-01_space-FLAIR_label-L_mask.nii.gz",
    ):
        save(moved.root / name, rng.random((30, 30, 30)), translation([-90] * 3) @ np.diag([6, 6, 6, 1]))
    moved.stops("#supplied-image-unlike", options=("--derivatives", f"own={moved.root.parent / 'own'}"))


def test_a_pipelines_own_image_comes_first_and_space_pdw_is_believed(tiny):
    mask, options = supply(tiny.standard(), "desc-brain_mask", "T1w")
    save(mask.with_name("sub-01_desc-preproc_T1w.nii.gz"), M0, ELSEWHERE)
    assert "desc-preproc_T1w" in tiny.plan(*options)
    mask.rename(mask.with_name("sub-01_space-PDw_desc-brain_mask.nii.gz"))
    assert "_T1w.nii.gz" not in tiny.plan(*options)


def test_a_sessions_own_mask_beats_one_for_all_sessions(tmp_path):
    names = ("anat/sub-01_label-L_mask.nii.gz", "ses-2/anat/sub-01_ses-2_space-FLAIR_label-L_mask.nii.gz")
    for name in names:
        save(tmp_path / "sub-01" / name, np.ones(SHAPE), AFFINE)
    chosen = choose_supplied([f"own={tmp_path}"], {"sub": "01", "ses": "2"}, Journal(quiet=True))
    assert chosen.lesions == tmp_path / "sub-01" / names[1]
