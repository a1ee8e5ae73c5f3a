"""Rounded files, and the minimal level of output."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np

from bids_hmri.cli.app import main
from bids_hmri.core.arrays import Region
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.group.cohort import find_space
from bids_hmri.group.voxels import TissueMap
from bids_hmri.settings.schema import SpaceSettings
from tests.cohorts import AFFINE, SHAPE, write_member
from tests.harness import MAPS, MNI, UNROUNDED, Results, process, quick_warps, simulate
from tests.neighbours import moved_by_simpleitk

MASKS = ("desc-valid_mask", "desc-reliable_mask")


def images(results):
    return {path.name[7:-7] for path in results.root.glob("sub-01/*/*.nii.gz")}


def test_maps_are_rounded_unless_full_precision_is_asked_for(tiny, rng):
    tiny.standard().change("*MPM", lambda data: data + rng.normal(0, 3, data.shape))
    results = tiny.run(*UNROUNDED)
    exact = {name: results[name] for name in images(results)}
    assert len(np.unique(exact["R1map"].view(np.uint32) & 255)) > 100
    tiny.run()
    assert images(results) == exact.keys()
    for name, values in exact.items():
        is_error = any(word in name for word in ("error", "stderr", "rmse", "msnr", "dof"))
        np.testing.assert_allclose(results[name], values, rtol=4e-3 if is_error else 2.5e-4, err_msg=name)
        assert results[name].dtype == values.dtype
    assert not (results["R1map"].view(np.uint32) & 0xFFF).any()


def test_minimal_repeats_keep_only_their_combination(tiny):
    for run in (1, 2):
        tiny.weighted(f"sub-01_acq-{{c}}_run-{run}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM")
    results = tiny.run("--combine-repeats", "robust")
    full = results["R1map"]
    tiny.run("--combine-repeats", "robust", "--output-level", "minimal")
    maps = ("R1map", "R2starmap", "MTsat", "M0map")
    assert images(results) == {*maps, *(f"desc-stderr_{name}" for name in maps), *MASKS}
    np.testing.assert_array_equal(results["R1map"], full)


def test_calibration_scans_alone_still_give_their_field(tiny):
    assert images(tiny.afi().run("--output-level", "minimal")) == {"TB1map"}


@quick_warps()
def test_minimal_outputs_serve_the_report_and_the_group_level(tmp_path):
    source, output = simulate(tmp_path / "bids", voxel_size=3), tmp_path / "out"
    options = [
        "--output-level",
        "minimal",
        "--output-spaces",
        "res-4",
        "ACPC:res-4",
        "--skip-bids-validation",
    ]
    assert main([str(source), str(output), "participant", *options]) == 0
    native = {
        *MAPS,
        *(f"desc-stderr_{name}" for name in MAPS),
        *(f"label-{t}_probseg" for t in ("GM", "WM", "CSF")),
    }
    assert images(Results(output)) == {
        *native,
        *(*MASKS, "desc-brain_mask", "dseg", "seg-structures_dseg", "seg-lesions_dseg", "label-L_probseg"),
        *(f"space-ACPC_{name}" for name in native),
        *(f"space-{MNI}_desc-smooth{tissue}_{name}" for tissue in ("GM", "WM") for name in MAPS),
        *(f"space-{MNI}_label-{tissue}_desc-modulated_probseg" for tissue in ("GM", "WM", "CSF")),
    }
    page = (output / "sub-01.html").read_text()
    assert all(words in page for words in ("Transmit field", "Normalised MTsat", "R1: standard error"))

    for path in output.glob("sub-01/anat/*"):
        (output / "sub-02/anat").mkdir(parents=True, exist_ok=True)
        shutil.copy(path, str(path).replace("sub-01", "sub-02"))
    assert main([str(source), str(output), "group"]) == 0
    assert len(list(output.glob("tpl-*/anat/*desc-mean_*map.nii.gz"))) == 3


def test_what_minimal_outputs_lack_is_warped_when_a_model_needs_it(session):
    full = read_member(session[1].root, metrics_files(session[1].root)[0])
    settings = full.metrics.settings | {"output.level": "minimal"}
    minimal, space = (
        replace(full, metrics=full.metrics.updated(settings=settings)),
        find_space([full], SpaceSettings()),
    )
    grey = space.read(full, "probseg", label="GM", desc="modulated") > 0.5
    source = TissueMap(space, "R1map", "GM", Region(space.header.grid, grey), 6.0)
    expected = source.local_variance((full,))
    assert np.isfinite(expected).all()
    # A few voxels lie beside an error that has blown up, where the rounding of the stored warp shows.
    assert np.mean(np.abs(source.local_variance((minimal,)) / expected - 1) < 0.02) > 0.999
    native, transform = full.path("R1map", desc="stderr"), full.transform_to(MNI, "xfm.h5")
    errors, coverage = (
        moved_by_simpleitk(path, space.example, transform)[grey]
        for path in (native, full.path("mask", desc="valid"))
    )
    np.testing.assert_allclose(source._read(minimal, "R1map", grey, "stderr")[grey], errors / coverage, 1e-3)
    warped, stored = source._read(minimal, "R1map", grey)[grey], space.read(full, "R1map")[grey]
    np.testing.assert_allclose(warped, stored, rtol=0.01)


def test_a_mean_map_includes_those_who_have_only_smoothed_maps(tmp_path):
    ones = np.ones(SHAPE)
    write_member(tmp_path, "sub-1", {"R1map": ones, "desc-smoothGM_R1map": ones}, {"GM": ones}, AFFINE)
    write_member(tmp_path, "sub-2", {"desc-smoothGM_R1map": 2 * ones}, {"GM": ones}, AFFINE)
    (tmp_path / "bids").mkdir()
    process(tmp_path / "bids", tmp_path, {"space.smoothing": 0}, "group")
    (mean,) = tmp_path.glob("tpl-*/anat/*desc-mean_R1map.nii.gz")
    np.testing.assert_allclose(nib.load(mean).get_fdata(), 1.5)
