"""A whole study in one command."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_hmri.cli import tools
from bids_hmri.dataset.validation import run_validator
from tests.harness import Results
from tests.importer.converted import Converted
from tests.tiny import B1, M0, assert_true_maps


@pytest.fixture
def study(tmp_path):
    def add(name, gain=1):
        folder = (
            Converted(tmp_path / "study" / name.removesuffix(".zip"))
            .turbo_flash()
            .contrasts(gain=gain)
            .folder
        )
        if name.endswith(".zip"):
            shutil.make_archive(folder, "zip", folder)
            shutil.rmtree(folder)
        return tmp_path / "study"

    return add


def stamps(tiny):
    return {path.relative_to(tiny.root): path.stat().st_mtime_ns for path in tiny.files("*.*")}


def test_folders_and_zips_become_sessions_and_a_second_run_adds_only_what_is_new(tiny, run, study):
    for name in ("sub-01_ses-pre.zip", "sub-01_ses-post", "P-02/ses-pre"):
        source = study(name)
    (source / "broken.zip").write_bytes(b"PK")
    assert "3 session(s) can be imported" in run(source, "--study", "--dry-run", "--nprocs", 1, code=65)
    assert [path.name for path in tiny.root.iterdir()] == ["dataset_description.json"]
    text = run(source, "--study", "--nprocs", 2, code=65)
    assert "3 session(s) imported: sub-P02_ses-pre, sub-01_ses-post, sub-01_ses-pre" in text
    assert "broken.zip cannot be unpacked" in text
    assert text.count("Maps: R1map") == 3
    assert run_validator(tiny.root) == []

    before = stamps(tiny)
    (source / "broken.zip").unlink()
    study("03/ses-pre.zip")
    Converted(source / "sub-01_ses-post").b0_map(50)
    Converted(source / "sub-01_ses-post").add(60, M0).folder.joinpath("60_00.nii").write_bytes(b"")
    text = run(source, "--study", "--nprocs", 1)
    assert "1 session(s) imported without a damaged or incomplete series: sub-01_ses-post" in text
    assert "2 session(s) already there: sub-P02_ses-pre, sub-01_ses-pre" in text
    assert before.items() <= stamps(tiny).items()
    assert len(stamps(tiny)) == len(before) + 2 * (17 + 3)


def test_corrections_serve_the_study_or_one_session(tiny, run, study):
    study("Jane Doe")
    Converted(study("second") / "second").contrast(40, "PDw").add(41, M0, SeriesDescription="rare")
    corrections = """
        [series.rare]
        kind = "ignore"
        [series.absent]
        kind = "ignore"
        [session."Jane Doe"]
        participant = "01"
        [session.second.series.10]
        kind = "ignore"
    """
    text = run(study("third"), "--study", "--nprocs", 1, corrections=corrections)
    assert "names the series 'absent'" in text
    assert "'rare'" not in text
    assert not any(b"Jane" in path.read_bytes() + bytes(path) for path in tiny.root.rglob("*.json"))
    tiny.run()
    for label in ("01", "second"):
        assert_true_maps(Results(tiny.output, label))


def test_hints_name_their_session_and_a_new_label_is_noticed(run, study):
    source = study("Doe")
    Converted(source / "Doe").contrast(40, "PDw")
    assert '[session."Doe".series.NUMBER]' in run(source, "--study")
    text = run(source, "--study", corrections='[session.Doe]\nparticipant = "07"')
    assert "sub-07 and sub-Doe hold the same images" in text


def test_an_interrupted_import_is_finished(tiny, run, study, monkeypatch):
    source, folder = study("01"), tiny.root / "sub-01"

    def replace(path, target):
        if target.is_relative_to(folder) and len(list(folder.rglob("*.*"))) == 5:
            raise KeyboardInterrupt
        path.rename(target)

    with monkeypatch.context() as patch:
        patch.setattr(type(source), "replace", replace)
        run(source, "--study", code=130)
    assert len(tiny.files("*.*")) == 5
    run(source, "--study")
    assert not list(tiny.root.glob(".*"))
    assert_true_maps(tiny.run())


def test_another_session_never_replaces_one_of_the_same_label(tiny, run, study):
    source = study("01")
    run(source, "--study")
    before = stamps(tiny)
    shutil.rmtree(source / "01")
    other = Converted(source / "01").contrasts(gain=2)
    assert "nothing is overwritten" in run(source, "--study", code=73)
    assert "nothing is overwritten" in run(other, corrections="[series.10]\nFlipAngle = 5", code=73)
    assert stamps(tiny) == before


def test_mistakes_are_explained(run, study):
    source = study("a-1.zip")
    assert "add --study" in run(source, code=66)
    assert "Drop --participant-label" in run(source, "--study", "--participant-label", "x", code=2)
    assert "has no session 'b'" in run(source, "--study", corrections='[session.b]\nsession = "x"', code=2)
    assert "would both become sub-a1" in run(study("a_1"), "--study", code=2)


@pytest.mark.parametrize("options", [("--study",), ("--study", "--nprocs", 1, "--corrections")])
def test_a_source_that_has_lost_a_file_takes_no_image_away(tiny, run, study, options):
    source = study("01")
    run(source, "--study")
    before = stamps(tiny)
    (source / "01/20_02.nii").write_bytes(b"")
    fix = "[series.10]\nFlipAngle = 6" if "--corrections" in options else None
    assert "no longer gives 5 image(s)" in run(source, *options[:3], code=73, corrections=fix)
    assert stamps(tiny) == before
    run(source, "--study", "--overwrite")
    assert len(stamps(tiny)) == len(before) - 10


def test_another_series_does_not_take_the_place_of_a_lost_one(tiny, run, study):
    source = study("01")
    run(source, "--study")
    for path in source.glob("01/10_*"):
        path.unlink()
    Converted(source / "01").contrast(15, "PDw", gain=1.01)
    assert "no longer gives 5 image(s)" in run(source, "--study", code=73)


def test_a_dicom_series_that_has_lost_a_file_takes_no_image_away(tiny, run, tmp_path):
    made = ["simulate", tmp_path / "made", "--voxel-size", 6, "--dicom", "--transmit", "TB1AFI"]
    assert tools.main(list(map(str, made))) == 0
    source = shutil.copytree(tmp_path / "made/sourcedata/dicom/01", tmp_path / "study/A")
    run(source.parent, "--study")
    before = stamps(tiny)
    sorted(max((list(series.iterdir()) for series in source.iterdir()), key=len))[15].unlink()
    assert "has probably lost files" in run(source.parent, "--study", code=73)
    assert stamps(tiny) == before


def test_new_pixels_in_files_of_the_same_size_and_date_are_imported(tiny, run, study, tmp_path):
    source = study("01")
    run(source, "--study")
    assert "already there" in run(shutil.copytree(source, tmp_path / "copy"), "--study")
    path = source / "01/3_00.nii"
    status, image = path.stat(), nib.load(path, mmap=False)
    nib.Nifti1Image(np.float32(1.1 * image.get_fdata()), image.affine, image.header).to_filename(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size
    assert "Wrote 1 image(s)" in run(source, "--study")
    np.testing.assert_allclose(nib.load(tiny.files("*famp*.nii.gz")[0]).get_fdata(), 880 * B1, 1e-6)


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGTERM, 1), (signal.SIGHUP, 2), (signal.SIGKILL, 1)]
)
def test_an_import_that_is_ended_leaves_nothing_in_the_temporary_folder(
    tiny, run, study, tmp_path, monkeypatch, number, workers
):
    for name in range(12):
        source = study(f"{name}.zip")
    (scratch := tmp_path / "scratch").mkdir()
    command = [Path(sys.executable).with_name("bids-hmri-tools"), "import", source, tiny.root, "--study"]
    with subprocess.Popen(
        [*command, "--nprocs", str(workers)], env=os.environ | {"TMPDIR": str(scratch)}
    ) as job:
        while job.poll() is None and not any(
            names for folder, _, names in os.walk(scratch) if "unpacked" in folder
        ):
            time.sleep(0.002)
        job.send_signal(number)
    if number == signal.SIGKILL:
        assert list(scratch.iterdir())
        monkeypatch.setattr(tempfile, "tempdir", str(scratch))
        run(source, "--study", "--nprocs", 1)
    else:
        assert job.returncode == 128 + number
    assert list(scratch.iterdir()) == list(tiny.root.glob(".*")) == []
