"""The checks of a dataset that no other test triggers. Each test mends its fault, or starts without it."""

import shutil
import sys

import nibabel as nib

from bids_hmri.cli.app import main
from bids_hmri.dataset import validation
from tests.cohorts import save
from tests.dataset.test_sidecars import write_spin_and_stimulated
from tests.tiny import AFFINE, B1, M0, assert_true_maps


def test_the_standard_dataset_gets_no_warning(tiny):
    assert not tiny.standard().run().warnings
    assert "Help:" not in tiny.text


def test_millimetres_that_the_header_calls_metres(tiny):
    results = tiny.standard().change("*", unit="meter").run()
    assert results.warnings == {"length-unit"}
    assert_true_maps(results)


def test_headers_that_lost_their_orientation(tiny):
    def as_analyze_left_it(image):
        bare = nib.Nifti1Image(image.get_fdata(), None)
        bare.header.set_zooms(image.header.get_zooms())
        return bare

    assert tiny.standard().rewrite("*", as_analyze_left_it).run().warnings == {"no-orientation"}


def test_contrasts_that_are_named_as_different_reconstructions(tiny):
    tiny.standard().rename("*T1w*", "_echo", "_rec-offline_echo").remove("*MTw*")
    assert "#map-not-made" in tiny.plan()
    assert "#map-not-made" not in tiny.rename("*T1w*", "_rec-offline", "").plan()


def test_labels_that_were_swapped(tiny):
    results = (
        tiny.standard().rename("*mt-off*", "PDw|T1w", lambda old: {"PDw": "T1w", "T1w": "PDw"}[old[0]]).run()
    )
    assert results.warnings == {"unlike-sidecars"}
    assert_true_maps(results)


def test_a_b0_map_that_is_asked_for_by_another_name(tiny):
    write_spin_and_stimulated(tiny, PhaseEncodingDirection="j", TotalReadoutTime=0.013, B0FieldSource="b0")
    tiny.add("sub-01_phasediff", 0 * B1, EchoTime1=0.01, EchoTime2=0.012, B0FieldIdentifier="b0")
    tiny.add("sub-01_magnitude1", M0)
    assert "Help:" not in tiny.plan()
    assert "#dangling-target" in tiny.edit("*phasediff", B0FieldIdentifier="gre").plan()


def test_derivatives_of_someone_else(tiny, tmp_path):
    tiny.standard()
    for label, is_warned in (("02", True), ("01", False)):
        save(tmp_path / f"own/sub-{label}/dwi/sub-{label}_FA.nii.gz", B1 / 2, AFFINE)
        assert ("#no-derivatives" in tiny.plan("--derivatives", f"own={tmp_path}/own")) == is_warned


def test_a_dataset_without_its_description(tiny):
    (tiny.standard().root / "dataset_description.json").unlink()
    assert "#no-description" in tiny.plan()


def test_a_participant_with_other_scans_only(tiny):
    save(tiny.standard().root / "sub-02/anat/sub-02_T2w.nii.gz", M0, AFFINE)
    assert "#no-scans" in tiny.plan()
    shutil.rmtree(tiny.root / "sub-02")
    assert "#no-scans" not in tiny.plan()


def test_a_validator_that_crashes(tiny, monkeypatch):
    crashing = [sys.executable, "-c", "raise SystemExit('out of memory')"]
    monkeypatch.setattr(validation, "validator_command", lambda: crashing)
    assert (
        main([str(tiny.standard().root), str(tiny.output), "participant", "--no-anatomy", *tiny.OPTIONS]) == 0
    )
    text = tiny.capsys.readouterr().err
    assert "out of memory" in text
    assert "#validator-failed" in text
