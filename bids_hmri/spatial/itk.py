"""Transforms as ITK files, and where ITK places an image."""

import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from bids_hmri.arrays import Array
from bids_hmri.errors import BadDataError, CannotWriteError
from bids_hmri.spatial.grid import Volume
from bids_hmri.spatial.warp import Warp

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_HDF5 = threading.Lock()  # ITK's copy of that library crashes when two threads use it


def write_affine(matrix: Array, path: Path) -> None:
    """`matrix` takes points of the target space to the source, as ITK expects of an image's transform."""
    sitk.WriteTransform(_itk_affine(matrix), str(path))


def write_warp(warp: Warp, path: Path, to_template: bool, then: Array | None = None) -> None:
    """The composite transform that resamples images to the template, or from it.

    `then` takes the head's points on to another world.
    """
    affine = warp.affine if then is None else then @ warp.affine
    if to_template:
        parts = [_itk_affine(affine), _itk_field(warp.field)]
    else:
        parts = [_itk_field(warp.inverse_field), _itk_affine(np.linalg.inv(affine))]
    with _HDF5:
        sitk.WriteTransform(sitk.CompositeTransform(parts), str(path))


def read_warp(path: Path) -> Warp:
    """The inverse of `write_warp` with `to_template`."""
    with _HDF5:
        composite = sitk.CompositeTransform(sitk.ReadTransform(str(path)))
    linear, field = composite.GetNthTransform(0).Downcast(), composite.GetNthTransform(1).Downcast()
    placement = _placement(image := field.GetDisplacementField())
    voxels = sitk.GetArrayFromImage(image) @ np.linalg.inv(placement[:3, :3]).T
    return Warp(_matrix(linear), Volume(np.ascontiguousarray(voxels.T, np.float32), _LPS @ placement))


def read_affine(path: Path) -> Array:
    """The inverse of `write_affine`."""
    try:
        return _matrix(sitk.ReadTransform(str(path)).Downcast())
    except RuntimeError:
        raise BadDataError(
            f"{path} is missing or damaged. Run the participant level with --overwrite."
        ) from None


def placement_of(header: bytes) -> Array | None:
    """The affine that ITK finds in a NIfTI header, or None if it refuses that. Its rules are intricate."""
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NiftiImageIO")
    try:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "header.nii")).write_bytes(header)
            reader.SetFileName(str(path))
            reader.ReadImageInformation()
    except RuntimeError:
        return None
    except OSError as error:
        raise CannotWriteError(
            f"A temporary file cannot be written: {error}. Free some space, or point TMPDIR at a writable "
            "folder."
        ) from None
    return _LPS @ _placement(reader) if reader.GetDimension() == 3 else None


def _placement(image: Any) -> Array:
    placement = np.eye(4)
    placement[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    placement[:3, 3] = image.GetOrigin()
    return placement


def _matrix(linear: Any) -> Array:
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = np.reshape(linear.GetMatrix(), (3, 3)), linear.GetTranslation()
    return _LPS @ affine @ _LPS


def _itk_affine(matrix: Array) -> Any:
    lps = _LPS @ matrix @ _LPS
    return sitk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())


def _itk_field(field: Volume) -> Any:
    placement, spacing = _LPS @ field.affine, field.grid.spacing
    image = sitk.GetImageFromArray(field.data.T @ placement[:3, :3].T, isVector=True)
    image.SetOrigin(placement[:3, 3].tolist())
    image.SetSpacing(spacing.tolist())
    image.SetDirection((placement[:3, :3] / spacing).ravel().tolist())
    return sitk.DisplacementFieldTransform(image)
