"""A person's sessions at their midpoint."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk

from bids_hmri import HmriError, Settings, load_settings
from bids_hmri.cli.app import main
from bids_hmri.core.arrays import Volume, mean_displacement, rigid, scaling
from bids_hmri.dataset.standing import Study
from bids_hmri.dataset.validation import run_validator
from bids_hmri.derivatives.templates import default_template
from bids_hmri.execution.resuming import fingerprint, origin_of, reason_to_run
from bids_hmri.group.admission import Roster
from bids_hmri.group.cohort import find_cohort, review_cohort
from bids_hmri.numerics.anatomy.midpoint import Likeness, find_midpoint
from bids_hmri.numerics.spatial.resampling import resample
from bids_hmri.participant.longitudinal.sessions import SessionFit, head_size_changed
from bids_hmri.participant.normalise.spaces import TissueWeights
from bids_hmri.participant.planning import plan_participant
from bids_hmri.settings.request import Request
from bids_hmri.simulation.head import individual
from tests.cohorts import save
from tests.execution.studies import decide
from tests.harness import IN_PROCESS, MNI, Results, phantom, process, simulate_visit
from tests.neighbours import assert_transforms_work, misread_by_pybids, reorient

ALONE = IN_PROCESS | {"space.outputs": "res-4"}
TOGETHER = ALONE | {"anatomy.longitudinal": True}
NAMES = (f"space-{MNI}_label-WM_desc-modulated_probseg", f"space-{MNI}_desc-smoothGM_MTsat")


def test_the_midpoint_lies_halfway_whatever_the_order():
    tissues = default_template().working
    image = tissues.like(np.tensordot([0.9, 1.6, 0.1], tissues.data, 1).astype(np.float32))
    grid, points = tissues.padded(np.full(3, 6)).grid.every(np.full(3, 2)), tissues.grid.points()[::501]
    move = rigid([3, -2, 4], [0.06, -0.03, 0.05])
    truths, sessions = [move, np.linalg.inv(move), np.eye(4)], []
    for pose in (*truths, scaling(1.03)):
        scan = resample(image.moved(np.linalg.inv(pose)), grid, 0.0)
        sessions.append(Likeness.of(scan, scan.data > 0.3, rigid([2, 1, 0], [0, 0.02, 0]) @ pose))
    for count in (2, 3):
        found, backwards = find_midpoint(sessions[:count]), find_midpoint(sessions[:count][::-1])
        np.testing.assert_allclose(found.poses, backwards.poses[::-1], atol=1e-6)
        for pose, truth in zip(found.poses, truths, strict=False):
            assert mean_displacement(np.linalg.inv(truth) @ pose, points) < 0.25
        np.testing.assert_allclose(found.sizes, 1, atol=0.002)
    sizes = find_midpoint(sessions[2:]).sizes
    assert sizes[1] / sizes[0] == pytest.approx(1.03, abs=0.003)
    assert [finding.code for finding in head_size_changed(SessionFit("x", 0.9, sizes[1]))] == [
        "head-size-changed"
    ]


def test_shared_weights_leave_what_has_turned_to_fluid_or_lesion():
    tissues, lesions = np.zeros((3, 24, 8, 8), np.float32), np.zeros((24, 8, 8), np.float32)
    tissues[1, :12], tissues[0, 12:] = 1, 1
    shared = Volume(tissues[:2].copy(), np.eye(4))
    shared.data[0, 15] = 0.25
    tissues[0, 20:], lesions[3:5] = 0, 1
    grey, white = TissueWeights(shared.like(tissues), lesions, "pure", shared).pure.data[:, :, 4, 4]
    np.testing.assert_allclose(grey[14:18], [1, 0.5, 1, 1], 1e-2)
    assert grey[20:].max() == white[3:5].max() == 0
    assert grey[19] < 0.5


def rescan_error(root):
    """The SD of the differences in WM's amount and in GM's MTsat, each where that tissue prevails."""
    pair = [Results(root, session=session) for session in "ab"]
    masks = default_template().on(default_template().grid(4.0)).data[1::-1] > 0.5
    return np.array([np.nanstd((pair[1][n] - pair[0][n])[m]) for n, m in zip(NAMES, masks, strict=True)])


def at_midpoint(results, space):
    """Where ITK puts a point of the template, by way of one session."""
    point = (20, 30, 10)
    for ending in (f"PDw_to-{space}_mode-image_xfm.h5", "midpoint_to-PDw_mode-image_xfm.txt"):
        point = sitk.ReadTransform(str(results.path(f"from-{ending}"))).TransformPoint(point)
    return point


def test_sessions_share_one_warp(tmp_path):
    source, output, grid = tmp_path / "bids", tmp_path / "out", default_template().grid(4.0)
    head = individual(phantom(), np.random.default_rng(0), 2.0)
    for seed, session in enumerate("ab"):
        simulate_visit(source, session, head, voxel_size=3, seed=seed, offset=(6, 6))
    for path in source.glob("sub-01/ses-b/*/*.nii.gz"):
        reorient(path)
    save(tmp_path / "left.nii.gz", (grid.points()[:, 0] < -20).reshape(grid.shape), grid.affine)
    atlas = {"input.derivatives": f"left={tmp_path}/left.nii.gz"}
    process(source, output, ALONE | atlas)
    first, second = (Results(output, session=session) for session in "ab")
    alone, made = rescan_error(output), first.path("R1map.nii.gz").stat().st_mtime_ns
    tables = {n: pd.read_csv(first.path(f"seg-{n}_regions.tsv"), sep="\t") for n in ("left", "structures")}

    # The first session alone, to which the second is added.
    shutil.move(output / "sub-01/ses-b", tmp_path / "later")
    run = (
        "--skip-bids-validation",
        "--output-spaces",
        "res-4",
        "--derivatives",
        *atlas.values(),
        "--nprocs",
        "1",
    )
    assert (
        main([str(source), str(output), "participant", "--longitudinal", "--session-label", "a", *run]) == 0
    )
    assert first.metrics["Midpoint"]["Motion"]["MeanDisplacement"] < 1e-3
    shutil.move(tmp_path / "later", output / "sub-01/ses-b")
    cohort = find_cohort(Request(source, output, Settings()), Roster.of(Study.open(source, output)))
    assert "different-midpoints" in {finding.code for finding in review_cohort(cohort)}
    assert (
        main([str(source), str(output), "participant", "--longitudinal", "--session-label", "b", *run]) == 0
    )
    assert first.path("R1map.nii.gz").stat().st_mtime_ns == made
    assert first.metrics["Midpoint"]["Scans"] == ["sub-01_ses-a", "sub-01_ses-b"]
    assert (rescan_error(output) < 0.95 * alone).all()

    for tissue, values in zip(("GM", "WM", "CSF"), default_template().on(grid).data, strict=True):
        save(output / f"tpl-study/anat/tpl-study_label-{tissue}_probseg.nii.gz", values, grid.affine)
    process(source, output, IN_PROCESS | {"space.outputs": "study:res-4"}, "group")
    shutil.rmtree(output / "tpl-study")
    for space in (MNI, "study"):
        np.testing.assert_allclose(at_midpoint(first, space), at_midpoint(second, space), atol=1e-3)
    for name, before in tables.items():
        after = pd.read_csv(first.path(f"seg-{name}_regions.tsv"), sep="\t")
        assert not after.equals(before)
        assert after["volume_ml"].sum() == pytest.approx(before["volume_ml"].sum(), rel=0.03)
        assert np.nanmedian(after["R1map_mean"] / before["R1map_mean"]) == pytest.approx(1, abs=0.03)
    assert "registered rigidly to their midpoint" in (output / "sub-01.html").read_text()
    decide(output, ("sub-01_ses-b", "exclude", "fell asleep"))
    objections = Roster.of(Study.open(source, output)).objections
    assert "shares its warp with sub-01_ses-b" in objections["sub-01_ses-a"].remedy
    decide(output)
    assert run_validator(output) == []
    assert misread_by_pybids(output) == []
    assert_transforms_work(second, "study", "h5")

    joined = first.path(f"{NAMES[0]}.nii.gz").stat().st_mtime_ns
    process(source, output, TOGETHER | atlas)
    assert first.path(f"{NAMES[0]}.nii.gz").stat().st_mtime_ns == joined
    job = plan_participant(source, "01", ["a"], settings := load_settings(values=ALONE | atlas)).jobs[0]
    origin = origin_of(job, settings, Study.open(source, output))
    reason = reason_to_run(output, job, fingerprint(job, settings), origin, longitudinal=False)
    assert reason == "it was warped with --longitudinal"

    # Tissues that belong to another head must not enter a mean.
    path = second.path("label-WM_probseg.nii.gz")
    image = nib.load(path)
    nib.Nifti1Image(np.roll(image.get_fdata(), 2, 0), image.affine, image.header).to_filename(path)
    second.path("label-GM_probseg.nii.gz").touch()
    with pytest.raises(HmriError, match=r"do not show the same brain.*#not-one-head"):
        process(source, output, TOGETHER | atlas)
    assert first.path(f"{NAMES[0]}.nii.gz").stat().st_mtime_ns == joined
