"""Reading our outputs with the tools that users have."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from bids import BIDSLayout, BIDSLayoutIndexer
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tests.tiny import sidecar

REORIENTATION = nib.affines.from_matvec(
    Rotation.from_euler("xyz", [14, -9, 6], degrees=True).as_matrix(), [12, -25, 18]
)
LPS = np.array([-1, -1, 1])


def misread_by_pybids(root, others="^$"):
    """The images, with the keys, for which pybids contradicts their own sidecar."""
    indexer = BIDSLayoutIndexer(validate=False, ignore=[re.compile(others)])
    layout = BIDSLayout(root, validate=False, is_derivative=True, indexer=indexer)
    images = [path for path in root.rglob("*.nii.gz") if not re.search(others, str(path))]
    assert len(images) > 10
    return [
        (path.name, key)
        for path in images
        for read in [layout.get_metadata(str(path))]
        for key, value in json.loads(sidecar(path).read_text()).items()
        if read.get(key) != value
    ]


def reorient(path, codes=(1, 2), change=REORIENTATION):
    """The head stays where it was in the sform's world, and the qform holds another."""
    image = nib.load(path)
    image = nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)
    image.set_qform(np.linalg.inv(change) @ image.affine, codes[0], update_affine=False)
    image.header["sform_code"] = codes[1]
    nib.Nifti1Image(image.dataobj, None, image.header).to_filename(path)


def moved_by_simpleitk(moving, fixed, transform):
    moving, fixed = (sitk.ReadImage(str(path), sitk.sitkFloat32) for path in (moving, fixed))
    return sitk.GetArrayFromImage(sitk.Resample(moving, fixed, sitk.ReadTransform(str(transform)))).T


def moved_by_ants(moving, fixed, transform):
    ants = pytest.importorskip("ants")
    images = (ants.image_read(str(path)) for path in (fixed, moving))
    return ants.apply_transforms(*images, [str(transform)]).numpy()


def moved_by_sforms(moving, fixed, transform):
    """As a tool that places images like nibabel would. Most voxels of a large image are left NaN."""
    moving, fixed, mapping = nib.load(moving), nib.load(fixed), sitk.ReadTransform(str(transform))
    points = nib.affines.apply_affine(fixed.affine, np.argwhere(np.ones(fixed.shape))) * LPS
    sparse = slice(None, None, 1 + len(points) // 20_000 * 2)
    moved = np.full(len(points), np.nan)
    points = np.array([mapping.TransformPoint(point) for point in points[sparse].tolist()]) * LPS
    voxels = nib.affines.apply_affine(np.linalg.inv(moving.affine), points)
    moved[sparse] = ndimage.map_coordinates(moving.get_fdata(), voxels.T, order=1)
    return moved.reshape(fixed.shape)


def assert_transforms_work(results, space, kind, forms_differ=True):
    """Each tool carries MTsat there and back, to where our own maps have it."""
    tools = [(moved_by_simpleitk, ""), (moved_by_ants, ""), (moved_by_sforms, "_desc-sform" * forms_differ)]
    names = {"PDw": "MTsat", space: f"space-{space}_MTsat"}
    for source, target in (("PDw", space), (space, "PDw")):
        expected = results[names[target]]
        inside = (expected > 0.3) & (expected < 3)
        if target == "PDw":
            inside &= results["desc-brain_mask"] > 0
        for tool, desc in tools:
            moved = tool(
                *(results.path(f"{names[end]}.nii.gz") for end in (source, target)),
                results.path(f"from-{source}_to-{target}_mode-image{desc}_xfm.{kind}"),
            )
            # The way back has been interpolated twice.
            least = 0.9 if target == "PDw" else 0.97
            known = inside & np.isfinite(moved)
            assert np.corrcoef(moved[known], expected[known])[0, 1] > least, (tool.__name__, source)
