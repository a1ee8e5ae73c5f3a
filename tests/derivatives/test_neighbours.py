"""Our outputs in pybids, SimpleITK and ANTs."""

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout

from tests.harness import MNI
from tests.neighbours import (
    assert_transforms_work,
    misread_by_pybids,
    moved_by_ants,
    moved_by_sforms,
    moved_by_simpleitk,
    reorient,
)


def test_pybids_gives_every_image_its_own_metadata(session):
    _, results = session
    assert misread_by_pybids(results.root) == []


def test_pybids_tells_a_smoothed_map_from_the_plain_one_and_finds_one_from_the_other(session):
    source, results = session
    layout = BIDSLayout(source, derivatives=results.root, validate=False)
    (plain,) = layout.get(scope="bids-hmri", suffix="R1map", space=None, desc=None, extension=".nii.gz")
    query = plain.get_entities() | {"space": MNI, "desc": "smoothGM"}
    smoothed = layout.get(scope="bids-hmri", **query)[0].get_metadata()
    assert (smoothed["SmoothingFWHM"], smoothed["Normalisation"]) == (6, "diffeomorphic")
    assert "smoothed within grey matter" in smoothed["Variant"]
    assert "Normalisation" not in smoothed["Steps"]
    assert plain.get_metadata() == results.json("R1map")


def test_pybids_keeps_sets_and_repeats_apart(tiny):
    for n, entities in enumerate(("", "_rec-x", "_acq-y", "_acq-z_run-1", "_acq-z_run-2")):
        protocol = {"PDw": (6, 0.025, False), "T1w": (21, 0.025, False)}
        tiny.weighted(f"sub-01{entities}_echo-{{e}}_flip-{{f}}_mt-{{mt}}_MPM", protocol)
        tiny.scale(f"sub-01{entities}_echo-1_*", 1 + n / 1000)
    results = tiny.run("--combine-repeats", "robust")
    assert all(f"{name}R1map" in results for name in ("", "rec-x_", "acq-y_", "acq-z_", "acq-z_run-2_"))
    assert misread_by_pybids(results.root) == []


def test_the_acpc_space_names_an_image_that_defines_it(session):
    _, results = session
    uri = results.json("space-ACPC_desc-stderr_R1map")["SpatialReference"]
    assert uri == "bids::sub-01/anat/sub-01_space-ACPC_label-GM_probseg.nii.gz"
    assert (results.root / uri.removeprefix("bids::")).exists()


def test_forms_that_agree_need_one_pair(session):
    _, results = session
    assert not list(results.root.rglob("*desc-sform*"))
    assert_transforms_work(results, "ACPC", "txt", forms_differ=False)


@pytest.mark.parametrize("codes", [(1, 2), (2, 2), (1, 1), (2, 1), (1, 4), (0, 2), (1, 0), (0, 0)])
@pytest.mark.parametrize("reoriented", ["*MPM", "*PDw*", "*T1w*"])
def test_a_contrasts_transform_holds_whichever_form_a_tool_reads(tiny, codes, reoriented):
    tiny.weighted()
    for path in tiny.files(f"{reoriented if codes[1] else '*MPM'}.nii.gz"):
        reorient(path, codes)
    results = tiny.run()
    (scan,), fixed = tiny.files("*T1w_echo-1*.nii.gz"), results.path("R1map.nii.gz")
    plain, own = (results.path(f"from-T1w_to-PDw_mode-image{desc}_xfm.txt") for desc in ("", "_desc-sform"))
    assert own.exists() == (codes in [(1, 2), (2, 2), (1, 4), (0, 0)])
    inner = (slice(1, -1),) * 3
    for tool, transform in (
        (moved_by_simpleitk, plain),
        (moved_by_ants, plain),
        (moved_by_sforms, own if own.exists() else plain),
    ):
        moved = tool(scan, fixed, transform)
        np.testing.assert_allclose(
            moved[inner], nib.load(scan).get_fdata()[inner], 1e-4, err_msg=tool.__name__
        )
