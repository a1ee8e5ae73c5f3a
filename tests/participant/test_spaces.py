"""The user's own derivatives, other templates, and the study template."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.processing import resample_from_to

from bids_hmri import HmriError
from bids_hmri.cli.app import main
from bids_hmri.dataset.validation import run_validator
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.anatomy import warping as study
from bids_hmri.simulation.head import individual
from tests.cohorts import save
from tests.execution.studies import decide
from tests.harness import (
    IN_PROCESS,
    MNI,
    UNROUNDED,
    Results,
    dice,
    phantom,
    process,
    quick_warps,
    simulate,
    truth_of,
)
from tests.neighbours import assert_transforms_work, misread_by_pybids, reorient
from tests.processes import Job

HALVED = nib.affines.from_matvec(2 * np.eye(3), [0.5] * 3)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The first person's scans, and their truth, were reoriented in the sform alone."""
    root, rng = tmp_path_factory.mktemp("spaces") / "bids", np.random.default_rng(0)
    for n in range(2):
        simulate(root, individual(phantom(), rng, 2.0), label=f"0{n + 1}", voxel_size=3, seed=n)
    for path in root.glob("**/sub-01_*.nii.gz"):
        reorient(path)
    return root


def first_only(source, output, *options):
    words = [source, output, "participant", "--participant-label", "01", "--skip-bids-validation", *options]
    return [str(word) for word in words]


def test_supplied_tissues_maps_and_atlases(source, tmp_path):
    truth, own = truth_of(source), tmp_path / "own/sub-01"
    affine = truth.image("dseg").affine
    for name in ("label-GM_probseg", "label-WM_probseg"):
        save(own / f"anat/sub-01_{name}.nii.gz", truth[name], affine)
    mask = truth["dseg"] > 0
    mask[:, :, :18] = False
    save(own / "anat/sub-01_desc-brain_mask.nii.gz", mask, affine)
    save(own / "dwi/sub-01_FA.nii.gz", 0.45 * (truth["dseg"] > 0), affine)
    save(own / "anat/sub-01_seg-own_dseg.nii.gz", truth["dseg"], affine)
    stray = np.zeros(mask.shape, bool)
    stray[:4, :4, -4:] = True
    save(own / "anat/sub-01_label-L_mask.nii.gz", stray, affine)
    save(own / "anat/sub-01_seg-empty_dseg.nii.gz", 0 * mask, affine)
    grid = default_template().grid(4.0)
    save(
        tmp_path / "sides.nii.gz", np.where(grid.points()[:, 0] < -20, 3, 0).reshape(grid.shape), grid.affine
    )
    (tmp_path / "sides.tsv").write_text("index\tname\n3\t=left\n9\tabsent\n")
    words = first_only(
        source,
        tmp_path / "out",
        "--output-spaces",
        "res-3",
        "res-4",
        "--derivatives",
        f"mine={own.parent}",
        f"sides={tmp_path}/sides.nii.gz",
        *UNROUNDED,
    )
    assert main(words) == 0

    results = Results(tmp_path / "out")
    np.testing.assert_array_equal(results["label-WM_probseg"], truth["label-WM_probseg"] * mask)
    np.testing.assert_array_equal(results["desc-brain_mask"], mask)
    assert "supplied-lesions" in results.warnings
    assert not {"atlas-skipped", "normalisation-failed", "supplied-tissues"} & results.warnings
    assert pd.read_csv(results.path("seg-empty_regions.tsv"), sep="\t").columns[0] == "index"
    assert run_validator(results.root) == []
    assert misread_by_pybids(results.root) == []
    smoothed = results[f"space-{MNI}_res-4_desc-smoothWM_FA"]
    np.testing.assert_allclose(smoothed[np.isfinite(smoothed)], 0.45, rtol=1e-5)
    regions = pd.read_csv(results.path("seg-own_regions.tsv"), sep="\t", index_col=0)
    assert regions.loc[2, "R1map_mean"] == pytest.approx(
        results["R1map"][(truth["dseg"] == 2) & (results["desc-valid_mask"] > 0)].mean(), rel=1e-5
    )
    sides = pd.read_csv(results.path("seg-sides_regions.tsv"), sep="\t", index_col=0)
    assert sides["name"].tolist() == ["'=left", "absent"]
    assert 0.25 < sides.loc[3, "volume_ml"] / (results["desc-valid_mask"].sum() * 0.027) < 0.42


def test_supplied_files_of_another_position_or_person_are_not_used(source, tmp_path, capsys):
    truth = truth_of(source)
    shifted = nib.affines.from_matvec(np.eye(3), [0, 4, 0]) @ truth.image("dseg").affine
    save(tmp_path / "own/sub-01/anat/sub-01_dseg.nii.gz", truth["dseg"], shifted)
    save(tmp_path / "sub-02_seg-x_dseg.nii.gz", truth["dseg"], shifted)
    words = first_only(
        source,
        tmp_path / "out",
        "--derivatives",
        f"a={tmp_path}/own",
        f"b={tmp_path}/sub-02_seg-x_dseg.nii.gz",
    )
    assert main(words) == 65
    text = capsys.readouterr().err
    assert "mm from the brain in these maps" in text
    assert "#supplied-tissues-elsewhere" in text
    assert "holds nothing for this participant" in text


def test_templateflow_from_a_local_folder(source, tmp_path):
    tissues, home = default_template().working, tmp_path / "templateflow"
    affine = nib.affines.from_matvec(np.eye(3), [10, -6, 4]) @ tissues.affine
    for n, tissue in enumerate(("GM", "WM")):
        save(home / f"tpl-Tissues/tpl-Tissues_res-01_label-{tissue}_probseg.nii.gz", tissues.data[n], affine)
    coarse = nib.Nifti1Image(np.ones([n // 2 for n in tissues.grid.shape]), affine @ HALVED)
    coarse = coarse.as_reoriented([[0, -1], [1, 1], [2, 1]])
    coarse.to_filename(home / "tpl-Tissues/tpl-Tissues_res-02_T1w.nii.gz")
    environment = {"TEMPLATEFLOW_HOME": str(home), "TEMPLATEFLOW_AUTOUPDATE": "0"}
    words = first_only(source, tmp_path / "out", "--output-spaces", "Tissues:res-4")
    done = Job(*words, environment=environment).wait()
    assert done.returncode == 0, done.stderr
    results = Results(tmp_path / "out")
    white = results.image("space-Tissues_label-WM_desc-modulated_probseg")
    np.testing.assert_allclose(white.affine, coarse.affine)
    expected = resample_from_to(nib.Nifti1Image(tissues.data[1], affine), coarse, order=1)
    assert dice(white.get_fdata() > 0.5, expected.get_fdata() > 0.5) > 0.8
    assert run_validator(results.root) == []
    record = json.loads((results.root / "sub-01/log/sub-01_record.json").read_text())
    assert "tpl-Tissues" in record["Fingerprint"]["Inputs"]


@quick_warps()
def test_a_study_template_is_built_kept_and_joined(source, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(study, "ROUNDS", 2)
    with pytest.raises(HmriError, match="no study template yet"):
        process(source, tmp_path, {"space.outputs": "study"})
    process(source, tmp_path, IN_PROCESS | {"space.outputs": "res-3"})
    for path in tmp_path.glob("sub-02/*/*"):  # a newcomer, who is like the second person
        target = tmp_path / "later" / path.parent.name / path.name.replace("sub-02", "sub-03")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)
        if path.name.endswith("_record.json"):
            target.write_text(path.read_text().replace("sub-02", "sub-03"))
    process(source, tmp_path, IN_PROCESS | {"space.outputs": "study:res-3"}, "group")
    template, first = (
        tmp_path / "tpl-study/anat/tpl-study_label-GM_probseg.nii.gz",
        Results(tmp_path).path("space-study_R1map.nii.gz"),
    )
    stamps = template.stat().st_mtime_ns, first.stat().st_mtime_ns
    shutil.move(tmp_path / "later", tmp_path / "sub-03")
    tables = tmp_path_factory.mktemp("tables")  # the newcomer has no scans
    process(tables, tmp_path, IN_PROCESS | {"space.outputs": "study:res-3"}, "group")
    assert stamps == (template.stat().st_mtime_ns, first.stat().st_mtime_ns)
    masks = [
        Results(tmp_path, label)["space-study_label-WM_desc-modulated_probseg"] > 0.5
        for label in ("01", "03")
    ]
    assert dice(*masks) > 0.88
    assert json.loads((tmp_path / "group/cohort.json").read_text())["Space"] == {"space": "study"}
    assert run_validator(tmp_path) == []
    for space in (MNI, "study"):
        assert_transforms_work(Results(tmp_path), space, "h5")

    decide(tmp_path, ("sub-02", "exclude", "a tumour"))
    process(tables, tmp_path, IN_PROCESS | {"space.outputs": "study:res-3"}, "group")
    sources = json.loads(template.with_name("tpl-study_label-GM_probseg.json").read_text())["Sources"]
    assert [re.search(r"sub-\d+", uri)[0] for uri in sources] == ["sub-01", "sub-03"]

    assert Job(*first_only(source, tmp_path, "--output-spaces", "study:res-3")).wait().returncode == 0
    assert Results(tmp_path).image("space-study_R1map").header.get_zooms() == (3, 3, 3)
    assert f"space-{MNI}_R1map" not in Results(tmp_path)
