"""The face leaves every image and picture, and nothing else does."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_hmri.core.arrays import Region
from bids_hmri.core.nifti import read_volume
from bids_hmri.derivatives.previews import Previews
from bids_hmri.derivatives.templates import default_template
from bids_hmri.numerics.anatomy.face import Face
from bids_hmri.numerics.anatomy.warping import find_pose, fit_affine, tissue_image
from tests.execution.studies import text_of
from tests.harness import NO_SPACES, phantom, process, quick_warps, simulate, truth_of, with_face_and_neck

# In the template's mm, which are the phantom's too.
FACE = {"nose": (0, 82, -55), "eye": (33, 68, -42), "cheek": (-50, 45, -60), "mouth": (0, 62, -95)}
KEPT = {"cord": (0, -48, -95), "nape": (0, -95, -85), "crown": (0, -20, 88), "forehead": (0, 76, 15)}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("face")
    source = simulate(root / "bids", with_face_and_neck(phantom()), voxel_size=4, echoes=4, receive="head")
    values = {"space.outputs": ["res-4", "ACPC"], "synthetic.enabled": True}
    with quick_warps():
        kept = process(source, root / "kept", values | {"output.keep_face": True})
        return truth_of(source), kept, process(source, root / "default", values)


def values_at(image, places):
    voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), list(places.values())).round().astype(int)
    return np.asarray(image.dataobj)[tuple(voxels.T)]


def test_the_face_is_gone_and_the_vault_and_the_neck_stay(runs):
    _, kept, default = runs
    for name in ("R1map", "desc-valid_mask", "acq-PDw_S0map"):
        assert values_at(kept.image(name), FACE | KEPT).all()
        assert values_at(default.image(name), KEPT).all()
        assert not values_at(default.image(name), FACE).any()
    assert (default.metrics["Face"], kept.metrics["Face"]) == ("removed", "kept")


def test_every_image_loses_the_face_and_no_voxel_of_the_brain(runs):
    truth, kept, default = runs
    face = (kept["desc-valid_mask"] > 0) & (default["desc-valid_mask"] == 0)
    paths = sorted(default.root.glob("sub-01/*/*.nii.gz"))
    assert len(paths) > 70
    for path in paths:
        ours, whole = (nib.load(root / path.relative_to(default.root)) for root in (default.root, kept.root))
        values, before = np.asarray(ours.dataobj), np.asarray(whole.dataobj)
        if "space-" not in path.name:
            assert not values[face].any(), path.name
            np.testing.assert_array_equal(values[truth["dseg"] > 0], before[truth["dseg"] > 0], path.name)
        elif "smooth" in path.name or "modulated" in path.name:
            np.testing.assert_array_equal(values, before, path.name)
        elif "ACPC" in path.name:
            assert not values_at(ours, {name: FACE[name] for name in ("nose", "eye", "cheek")}).any(), (
                path.name
            )
    assert values_at(kept.image("space-ACPC_R1map"), {"eye": FACE["eye"]}).all()


def test_every_picture_loses_the_face(runs):
    _, kept, default = runs
    whole, ours = (
        Previews.read(next(results.root.glob("sub-01/figures/*.npz"))).arrays for results in (kept, default)
    )
    face = (whole["reference/head/sagittal"] > 0) & (ours["reference/head/sagittal"] == 0)
    assert face.sum() > 100
    elsewhere = ("template", "nuclei", "lesions", "outline")  # their planes lie in other places
    names = [name for name in ours if name.endswith("sagittal") and not name.startswith(elsewhere)]
    assert {"before/T1w/sagittal", "map/R1map/sagittal", "receive/T1w/sagittal"} <= set(names)
    inner = ndimage.binary_erosion(face, iterations=2)  # before its alignment, a face lies a little apart
    assert [name for name in names if ours[name][inner].any()] == []


def test_the_page_says_when_the_face_is_there(runs, tiny):
    _, kept, default = runs
    pages = [text_of(results.root / "sub-01.html") for results in (default, kept, tiny.standard().run())]
    assert ["The face has not been removed" in page for page in pages] == [False, True, True]
    assert "because no brain was found" in tiny.text


@pytest.mark.parametrize("number", range(1, 9))
def test_a_real_head_keeps_its_brain_and_cord_even_if_its_mask_has_a_hole(public_data, number):
    labels = read_volume(public_data / f"heads/head-{number}_dseg.nii.gz")
    tissues = labels.like(np.array([labels.data == label for label in (1, 2, 3)], np.float32))
    template, brain, region = default_template(), labels.data > 0, Region.whole(labels.grid)
    affine = fit_affine(tissues, template, find_pose(tissue_image(tissues), region.mask, template).matrix)
    x, y, z = nib.affines.apply_affine(np.linalg.inv(affine), region.points()).T.reshape(3, *brain.shape)
    over_sinuses = (np.abs(x) < 20) & (y > 20) & (z < -15)
    face = (
        Face.beside(labels.like(brain & ~over_sinuses), template, affine).within(region).reshape(brain.shape)
    )
    assert not face[brain | (y < 0) | (z > 0)].any()
    assert face[(y > 40) & (z < -65) & (z > -150)].all()


def test_a_real_brain_loses_no_voxel(real_mts, public_data, tmp_path):
    kept = process(public_data / "real-mts", tmp_path, NO_SPACES | {"output.keep_face": True})
    changed = kept["R1map"] != real_mts["R1map"]
    assert changed.sum() > 50_000
    assert not changed[ndimage.binary_dilation(kept["desc-brain_mask"], iterations=2)].any()
