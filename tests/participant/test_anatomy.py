"""A lifelike head with lesions, against its truth and the labels of its source."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_hmri import HmriError
from bids_hmri.core.arrays import Grid, rigid
from bids_hmri.core.findings import Journal
from bids_hmri.dataset.plan import UserInputs
from bids_hmri.dataset.supplied import choose_supplied
from bids_hmri.participant.calibrate import small_ventricles
from bids_hmri.participant.segment.supplied import read_lesions
from tests.anatomy_scores import (
    fluid_in_grey,
    labels_on,
    lesion_scores,
    nuclei_scores,
    structures,
)
from tests.cohorts import save
from tests.harness import IN_PROCESS, MNI, NO_SPACES, dice, process, simulate, truth_of
from tests.participant import patients

COARSE = IN_PROCESS | {"space.outputs": "res-4"}


@pytest.fixture(scope="module")
def head(public_data):
    return patients.real_head(public_data, 1, 2.0, lesions=12)


@pytest.fixture(scope="module")
def source(head, tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("ill") / "bids", head)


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
    assert results.metrics["LesionVolume"] == pytest.approx(np.sum(lesions >= 0.5) * 0.008)
    assert "No problem found" not in (results.root / "sub-01.html").read_text()
    assert "no clinical lesion segmentation" in (results.root / "sub-01.html").read_text()


def test_each_lesion_has_a_row(source, results):
    table, labels = (
        pd.read_csv(results.path("seg-lesions_regions.tsv"), sep="\t"),
        results["seg-lesions_dseg"],
    )
    np.testing.assert_allclose(table["volume_ml"], 0.008 * np.bincount(labels.astype(int).ravel())[1:])
    assert table["volume_ml"].is_monotonic_decreasing
    largest = table.iloc[0]
    sided = table[table["name"].str.match("Left|Right")]
    assert len(sided) > 3
    assert (sided["name"].str.startswith("Right") == (sided["x"] > 0)).all()
    assert largest[["R1map_core", "R1map_around"]].tolist() == pytest.approx([0.66, 1.02], rel=0.1)
    assert largest["R1map_core"] < largest["R1map_rim"] < largest["R1map_around"]


def test_small_structures_and_the_lobes_are_those_of_the_labels(source, results, muse):
    table, labels, truth = structures(results), results["seg-structures_dseg"], truth_of(source)
    volume = table["volume_ml"][table.index.str.endswith(" hippocampus")].sum()
    assert volume == pytest.approx(np.isin(muse, (47, 48)).sum() * 0.008, rel=0.15)
    for name, own, least in (
        ("frontal white", (81, 82), 0.75),
        ("temporal white", (87, 88), 0.6),
        ("callosum", (95,), 0.55),
    ):
        assert (
            dice(np.isin(labels, table["index"][table.index.str.contains(name)]), np.isin(muse, own)) > least
        )
    parts = table[table.index.str.contains("^Left .*(?:white matter, |capsule|callosum)")]
    assert table.loc["Left cerebral white matter", "volume_ml"] == pytest.approx(parts["volume_ml"].sum())
    for label, name in (
        ("nigra", "substantia nigra"),
        ("ruber", "red nucleus"),
        ("dentate", "dentate nucleus"),
    ):
        expected = np.median(truth["R2starmap"][truth[f"label-{label}_probseg"] > 0.5])
        np.testing.assert_allclose(
            table["R2starmap_mean"][table.index.str.endswith(name)], expected, rtol=0.15
        )


def test_a_stroke_and_a_tumour_stay_out_of_the_healthy_tissue(public_data, head, results, tmp_path):
    stroke, tumour = patients.stroke("back", millilitres=90, seed=5), patients.tumour((30, 30, 20), 30, 40, 5)
    source = simulate(
        tmp_path / "bids",
        patients.damaged(head, stroke.like(np.maximum(stroke.data, tumour.data)), public_data, 1),
    )
    ill, truth = process(source, tmp_path / "out", IN_PROCESS | NO_SPACES), truth_of(source)
    found, grey = lesion_scores(ill, truth)
    assert found > 0.85
    assert grey < 0.1
    assert ill.metrics["LesionVolume"] == pytest.approx(
        np.sum(truth["label-lesion_probseg"] > 0.5) * 0.008, rel=0.4
    )
    assert ill.warnings == {"many-lesions"}
    assert np.mean(ill["dseg"][truth["R1map"] * (truth["label-lesion_probseg"] > 0.9) > 0] == 3) > 0.2
    assert ill.metrics["IntracranialVolume"] == pytest.approx(results.metrics["IntracranialVolume"], rel=0.01)
    before, after = (structures(each).filter(like="_mean") for each in (results, ill))
    change = (after / before - 1)[before.index.str.startswith("Left")].abs()
    assert (change.median() < 0.003).all()
    assert structures(ill)["damaged_share"]["Right cerebral white matter"] > 0.2


def test_a_structures_error_is_what_its_voxels_errors_give(results):
    """Unequal weights can only raise it over that of a plain mean."""
    row = structures(results).loc["Left thalamus"]
    errors = results["desc-stderr_R2starmap"][results["seg-structures_dseg"] == row["index"]]
    assert 1 <= row["R2starmap_stderr"] / (np.sqrt(np.sum(errors**2)) / len(errors)) < 1.5
    assert row["volume_ml"] == pytest.approx(len(errors) * 0.008)
    names = pd.read_csv(results.path("seg-structures_dseg.tsv"), sep="\t")
    assert names["name"].tolist() == structures(results).index.tolist()


def test_a_users_mask_replaces_the_search_and_has_no_say_in_the_warp(
    public_data, muse, source, results, tmp_path
):
    """The mask covers a ball of the brain, in which the T1w holds half of its signal.

    It was drawn on a FLAIR, in which the head lay 11 mm away.
    """
    image = truth_of(source).image("dseg")
    centre = np.argwhere(np.isin(muse, (82, 84, 86, 88))).mean(0) + np.array([-2, 0, 3])
    ball = np.linalg.norm(np.moveaxis(np.indices(image.shape), 0, -1) - centre, axis=-1) < 7
    t1w, pose = nib.load(public_data / "heads/head-1_T1w.nii.gz"), rigid([8, -6, 4], [0.08, 0.03, -0.05])
    levels = t1w.get_fdata() / np.percentile(t1w.get_fdata(), 95)
    flair = np.interp(levels, [0, 0.3, 0.7, 1], [0, 0.1, 1, 0.75])
    save(tmp_path / "bids/sub-01/anat/sub-01_FLAIR.nii.gz", flair, pose @ t1w.affine)
    save(tmp_path / "own/sub-01/anat/sub-01_space-FLAIR_label-lesion_mask.nii.gz", ball, pose @ image.affine)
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
    assert (marked["dseg"][ball] != 1).all()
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
    ],
)
def test_a_mask_is_known_by_its_name(tmp_path, name, taken):
    path = tmp_path / f"{name[:6]}/anat/{name}.nii.gz"
    save(path, np.ones((2, 2, 2)), np.eye(4))
    for location in (tmp_path, path):
        assert choose_supplied([f"own={location}"], {"sub": "01"}, Journal(quiet=True)).lesions == (
            path if taken else None
        )


def test_our_own_results_can_be_supplied_with_a_better_mask(results, tmp_path):
    better = tmp_path / "sub-01/anat/sub-01_label-L_mask.nii.gz"
    save(better, np.ones((2, 2, 2)), np.eye(4))
    found = choose_supplied([f"ours={results.root}", f"mine={tmp_path}"], {"sub": "01"}, Journal(quiet=True))
    assert found.lesions == better
    assert not found.atlases


def test_a_mask_may_be_empty_but_not_an_image_or_elsewhere(tmp_path):
    grid, path = Grid((4, 4, 4), np.eye(4)), tmp_path / "mask.nii.gz"
    save(path, np.zeros(grid.shape), grid.affine)
    assert not read_lesions(path, grid, UserInputs()).any()
    save(path, np.full(grid.shape, 3), grid.affine)
    assert read_lesions(path, grid, UserInputs()).all()
    save(path, np.full(grid.shape, 312.5), grid.affine)
    with pytest.raises(HmriError, match="neither labels nor probabilities"):
        read_lesions(path, grid, UserInputs())
    save(path, np.ones(grid.shape), nib.affines.from_matvec(np.eye(3), [50, 0, 0]))
    with pytest.raises(HmriError, match="marks nothing where the maps lie"):
        read_lesions(path, grid, UserInputs())


def test_pd_by_the_ventricles_assumes_nothing_of_white_matter(tmp_path):
    source = simulate(tmp_path / "bids", voxel_size=3, echoes=4)
    options = {"anatomy.pd_reference": "ventricles", "anatomy.white_matter_pd": 50}
    results = process(source, tmp_path / "out", IN_PROCESS | NO_SPACES | options)
    assert np.median(results["PDmap"][results["dseg"] == 2]) == pytest.approx(69, rel=0.03)
    assert results.metrics["Steps"]["PDCalibration"] == "the ventricles' fluid = 100%"


def test_ventricles_without_pure_fluid_cannot_scale_pd():
    with pytest.raises(HmriError, match="#small-ventricles"):
        small_ventricles("sub-01", 0.1)
