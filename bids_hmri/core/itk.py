"""Transforms as ITK files, and where ITK places an image."""

import io
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.deflating import ZLIB, deflate
from bids_hmri.core.errors import BadDataError, CannotWriteError
from bids_hmri.core.parallel import slices
from bids_hmri.numerics.spatial.diffeomorphic import Warp

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_CHUNK = 1 << 17
_HDF5 = threading.Lock()  # ITK's copy of that library crashes when two threads use it


def write_affine(matrix: Array, path: Path) -> None:
    """`matrix` takes points of the target space to the source, as ITK expects of an image's transform."""
    parameters = _affine_part(matrix)[2].tolist()
    sitk.WriteTransform(sitk.AffineTransform(parameters[:9], parameters[9:]), str(path))


def write_warp(
    warp: Warp, path: Path, to_template: bool, then: Array | None = None, step: float | None = None
) -> None:
    """The composite transform that resamples images to the template, or from it.

    `then` takes the head's points on to another world. Displacements are rounded to a `step` in mm.
    SimpleITK cannot compress the file, so this follows its layout.
    """
    import h5py

    affine = warp.affine if then is None else then @ warp.affine
    if to_template:
        parts = [_affine_part(affine), _field_part(warp.field, step)]
    else:
        parts = [_field_part(warp.inverse_field, step), _affine_part(np.linalg.inv(affine))]
    with h5py.File(buffer := io.BytesIO(), "w") as file:  # HDF5 does not survive a full disk
        text = h5py.string_dtype("ascii")
        for number, (kind, fixed, parameters) in enumerate([("Composite", None, None), *parts]):
            group = file.create_group(f"TransformGroup/{number}")
            group.create_dataset("TransformType", data=[f"{kind}Transform_double_3_3"], dtype=text)
            if parameters is not None:
                group.create_dataset("TransformFixedParameters", data=fixed)
                _store_compressed(group, "TransformParameters", parameters)
    path.write_bytes(buffer.getbuffer())


def _store_compressed(group: Any, name: str, values: Array) -> None:
    """With HDF5's shuffle and deflate filters, which isal applies several times as fast."""
    size = min(len(values), _CHUNK)
    dataset = group.create_dataset(
        name, values.shape, float, chunks=(size,), shuffle=True, compression="gzip"
    )
    for block in slices(len(values), size):
        chunk = np.pad(values[block].astype(float), (0, size - (block.stop - block.start)))
        shuffled = chunk.view(np.uint8).reshape(size, 8).T.tobytes()
        dataset.id.write_direct_chunk((block.start,), b"".join(deflate(shuffled, (), ZLIB)))


def read_warp(path: Path) -> Warp:
    """The inverse of `write_warp` with `to_template`."""
    with _HDF5:
        composite = sitk.CompositeTransform(_read_transform(path))
    linear, field = composite.GetNthTransform(0).Downcast(), composite.GetNthTransform(1).Downcast()
    placement = _placement(image := field.GetDisplacementField())
    voxels = sitk.GetArrayFromImage(image) @ np.linalg.inv(placement[:3, :3]).T
    return Warp(_matrix(linear), Volume(np.ascontiguousarray(voxels.T, np.float32), _LPS @ placement))


def read_affine(path: Path) -> Array:
    """The inverse of `write_affine`."""
    return _matrix(_read_transform(path).Downcast())


def _read_transform(path: Path) -> Any:
    try:
        return sitk.ReadTransform(str(path))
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


def _affine_part(matrix: Array) -> tuple[str, Array, Array]:
    """ITK's name of the transform, its fixed parameters and its parameters."""
    lps = _LPS @ matrix @ _LPS
    return "Affine", np.zeros(3), np.concatenate([lps[:3, :3].ravel(), lps[:3, 3]])


def _field_part(field: Volume, step: float | None) -> tuple[str, Array, Array]:
    placement, spacing = _LPS @ field.affine, field.grid.spacing
    fixed = [np.array(field.grid.shape), placement[:3, 3], spacing, (placement[:3, :3] / spacing).ravel()]
    millimetres = (field.data.T.reshape(-1, 3) @ placement[:3, :3].T).ravel()
    if step:
        millimetres = np.rint(millimetres / step) * step
    return "DisplacementField", np.concatenate(fixed), millimetres
