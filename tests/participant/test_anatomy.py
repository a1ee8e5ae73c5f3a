"""A lifelike head with lesions, against its truth and the labels of its source."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_hmri import HmriError
from bids_hmri.core.arrays import Grid
from bids_hmri.core.findings import Journal
from bids_hmri.dataset.supplied import find_supplied
from bids_hmri.participant.segment.supplied import read_lesions
from tests.anatomy_scores import (
    fluid_in_grey,
    labels_on,
    lesion_scores,
    nuclei_scores,
    structures,
    with_confluent_lesions,
)
from tests.cohorts import save
from tests.harness import IN_PROCESS, MNI, NO_SPACES, dice, lifelike_head, process, simulate, truth_of

COARSE = IN_PROCESS | {"space.outputs": "res-4"}


@pytest.fixture(scope="module")
def source(public_data, tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("ill") / "bids", lifelike_head(public_data, 1, 2.0, lesions=12))


@pytest.fixture(scope="module")
def results(source):
    return process(source, source.with_name("out"), COARSE)


@pytest.fixture(scope="module")
def muse(public_data, results):
    return labels_on(public_data / "heads/head-1_seg-muse_dseg.nii.gz", results)


def test_sulci_are_fluid_and_the_tissues_are_those_of_the_labels(public_data, results):
    labels = labels_on(public_data / "heads/head-1_dseg.nii.gz", results)
    assert fluid_in_grey(results) < 0.02
    assert dice(results["dseg"] == 1, labels == 1) >= 0.79
    assert dice(results["dseg"] == 2, labels == 2) >= 0.858
    assert not results.warnings


def test_deep_nuclei_are_grey_and_have_their_values(source, results, muse):
    overlaps, ratios = zip(*nuclei_scores(results, truth_of(source), muse).values(), strict=True)
    assert np.mean(overlaps) >= 0.75
    np.testing.assert_allclose(ratios, 1, atol=0.1)
    assert np.mean(results["dseg"][np.isin(muse, (55, 56))] == 1) >= 0.7
    table = structures(results)
    truth = truth_of(source)  # its texture moves the nominal value
    expected = truth["R2starmap"][(muse == 56) & (truth["label-pallidum_probseg"] > 0.9)].mean()
    assert table.loc["Left pallidum", "R2starmap_mean"] == pytest.approx(expected, rel=0.1)


def test_the_intracranial_volume_is_that_of_all_labels(results, muse):
    assert results.metrics["IntracranialVolume"] == pytest.approx(np.count_nonzero(muse) * 0.008, rel=0.04)


def test_lesions_are_found_and_count_as_white(source, results):
    truth, lesions = truth_of(source), results["label-L_probseg"]
    found, grey = lesion_scores(results, truth)
    assert found >= 0.7
    assert grey < 0.2
    assert (results["dseg"][lesions > 0.5] == 2).all()
    assert lesions[truth["label-lesion_probseg"] == 0].sum() * 0.008 < 1
    assert results.metrics["LesionVolume"] == pytest.approx(lesions.sum() * 0.008, rel=0.01)
    assert "no clinical lesion segmentation" in (results.root / "sub-01.html").read_text()


def test_confluent_lesions_do_not_hide_under_the_atlas(public_data, tmp_path):
    path = public_data / "heads/head-1_seg-muse_dseg.nii.gz"
    source = simulate(tmp_path / "bids", with_confluent_lesions(lifelike_head(public_data, 1, 2.0), path, 8))
    results = process(source, tmp_path / "out", IN_PROCESS | NO_SPACES)
    found, grey = lesion_scores(results, truth_of(source))
    assert found >= 0.7
    assert grey < 0.2
    assert results.warnings == {"many-lesions"}


def test_a_structures_error_is_what_its_voxels_errors_give(results):
    """Unequal weights can only raise it over that of a plain mean."""
    row = structures(results).loc["Left thalamus"]
    errors = results["desc-stderr_R2starmap"][results["seg-structures_dseg"] == row["index"]]
    assert 1 <= row["R2starmap_stderr"] / (np.sqrt(np.sum(errors**2)) / len(errors)) < 1.5
    assert row["volume_ml"] == pytest.approx(len(errors) * 0.008)
    names = pd.read_csv(results.path("seg-structures_dseg.tsv"), sep="\t")
    assert names["name"].tolist() == structures(results).index.tolist()


def test_a_users_mask_replaces_the_search_and_has_no_say_in_the_warp(source, results, tmp_path):
    """The mask covers a ball of the brain, in which the T1w holds half of its signal."""
    image = truth_of(source).image("dseg")
    centre = np.argwhere(results["seg-structures_dseg"] == 117).mean(0) + np.array([-2, 0, 3])
    ball = np.linalg.norm(np.moveaxis(np.indices(image.shape), 0, -1) - centre, axis=-1) < 7
    save(tmp_path / "own/sub-01/anat/sub-01_label-lesion_mask.nii.gz", ball, image.affine)
    for path in source.glob("sub-01/*/*"):
        target = tmp_path / "bids" / path.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        if "T1w" in path.name and path.name.endswith("MPM.nii.gz"):
            scan = nib.load(path)
            save(target, scan.get_fdata() * np.where(ball, 0.5, 1), scan.affine)
        else:
            target.symlink_to(path)
    options = {"input.derivatives": [f"own={tmp_path}/own"], "space.tissue_weights": "published"}
    marked = process(tmp_path / "bids", tmp_path / "out", COARSE | options)

    np.testing.assert_array_equal(marked["label-L_probseg"] > 0.5, ball)
    assert (marked["dseg"][ball] == 2).all()
    assert marked.metrics["Steps"]["Lesions"] == "supplied"
    assert marked.metrics["IntracranialVolume"] == pytest.approx(
        results.metrics["IntracranialVolume"], rel=0.003
    )
    table = pd.read_csv(marked.path("seg-tissue_regions.tsv"), sep="\t", index_col="name")
    assert table["volume_ml"].to_dict() == pytest.approx(marked.metrics["TissueVolumes"])
    assert table.loc["WM", "R1map_mean"] == pytest.approx(
        marked["R1map"][(marked["dseg"] == 2) & ~ball].mean(), rel=1e-3
    )
    np.testing.assert_allclose(marked["PDmap"][results["dseg"] == 2].mean(), 70, rtol=0.03)
    white = f"space-{MNI}_desc-smoothWM_R1map"
    assert np.nanmin(marked[white][results[f"space-{MNI}_label-WM_desc-modulated_probseg"] > 0.7]) > 0.75
    assert marked.json(white)["SmoothingWeights"] == "published"
    assert results.json(white)["SmoothingWeights"] == "pure"
    masks = [run[f"space-{MNI}_desc-stderr_R2starmap"] > 0 for run in (marked, results)]
    assert np.mean(masks[0] == masks[1]) > 0.995


@pytest.mark.parametrize(
    ("name", "taken"),
    [
        ("sub-01_label-L_mask", True),
        ("sub-01_desc-lesions_probseg", True),
        ("sub-01_label-lesion_roi", True),
        ("sub-02_label-L_mask", False),
        (f"sub-01_space-{MNI}_label-L_mask", False),
    ],
)
def test_a_mask_is_known_by_its_name(tmp_path, name, taken):
    path = tmp_path / f"{name[:6]}/anat/{name}.nii.gz"
    save(path, np.ones((2, 2, 2)), np.eye(4))
    for location in (tmp_path, path):
        assert find_supplied([f"own={location}"], {"sub": "01"}, Journal(quiet=True)).lesions == (
            path if taken else None
        )


def test_our_own_results_can_be_supplied_with_a_better_mask(results, tmp_path):
    better = tmp_path / "sub-01/anat/sub-01_label-L_mask.nii.gz"
    save(better, np.ones((2, 2, 2)), np.eye(4))
    found = find_supplied([f"ours={results.root}", f"mine={tmp_path}"], {"sub": "01"}, Journal(quiet=True))
    assert found.lesions == better
    assert not found.atlases


def test_a_mask_may_be_empty_but_not_an_image_or_elsewhere(tmp_path):
    grid, path = Grid((4, 4, 4), np.eye(4)), tmp_path / "mask.nii.gz"
    save(path, np.zeros(grid.shape), grid.affine)
    assert not read_lesions(path, grid).any()
    save(path, np.full(grid.shape, 3), grid.affine)
    assert read_lesions(path, grid).all()
    save(path, np.full(grid.shape, 312.5), grid.affine)
    with pytest.raises(HmriError, match="neither labels nor probabilities"):
        read_lesions(path, grid)
    save(path, np.ones(grid.shape), nib.affines.from_matvec(np.eye(3), [50, 0, 0]))
    with pytest.raises(HmriError, match="marks nothing where the maps lie"):
        read_lesions(path, grid)
