"""A job's transforms as ITK files: for ITK's idea of where the images lie and, if that differs, for ours."""

import io
import tempfile
import threading
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import SimpleITK as sitk

from bids_hmri.core.arrays import Array, Volume
from bids_hmri.core.errors import BadDataError, CannotWriteError
from bids_hmri.core.names import output_path
from bids_hmri.core.nifti import Header, bare_header
from bids_hmri.derivatives.store import Staging
from bids_hmri.numerics.spatial.diffeomorphic import Warp

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SFORM = {"desc": "sform"}
_WARP_STEP = 2.0**-8  # mm, to which a warp's displacements are rounded
# ITK asks its copy of HDF5 about every transform file, and that copy fails when two threads use it.
_HDF5 = threading.Lock()


@dataclass(frozen=True)
class End:
    """One end of a transform. A template has no header, because its two forms agree."""

    name: str
    header: Header | None = None


def transform_path(entities: dict[str, str], source: str, target: str, ending: str = "xfm.h5") -> Path:
    """Return the name of a transform, relative to the output folder."""
    return output_path(entities | {"from": source, "to": target, "mode": "image"}, "anat", ending)


def own_transform(output: Path, entities: dict[str, str], source: str, target: str, ending: str) -> Path:
    """Return the file that holds in our world. It has the plain name unless ITK's world is another."""
    path = output / transform_path(entities | _SFORM, source, target, ending)
    return path if path.exists() else output / transform_path(entities, source, target, ending)


def stage_transforms(
    staging: Staging,
    entities: dict[str, str],
    source: End,
    target: End,
    mapping: Array | Warp,
    rounds: bool = False,
) -> None:
    """Write both directions of a `mapping`, which takes points of the `target` to the `source`.

    It is a warp, whose displacements it `rounds` on request, or a (4, 4) matrix in mm.
    """
    worlds = [(entities, _to_itk(source.header), _to_itk(target.header))]
    if not all(np.array_equal(matrix, np.eye(4)) for matrix in worlds[0][1:]):
        worlds.append((entities | _SFORM, np.eye(4), np.eye(4)))
    for named, at_source, at_target in worlds:
        for forward, start, end in ((True, source, target), (False, target, source)):
            if isinstance(mapping, Warp):
                encode = partial(encode_warp, mapping, forward, at_source, _WARP_STEP if rounds else None)
                staging.add(transform_path(named, start.name, end.name), encode)
            else:
                matrix = at_source @ mapping @ np.linalg.inv(at_target)
                text = _encode_affine(matrix if forward else np.linalg.inv(matrix))
                staging.add(transform_path(named, start.name, end.name, "xfm.txt"), text)


def _encode_affine(matrix: Array) -> str:
    numbers = " ".join(repr(number).removesuffix(".0") for number in _affine_part(matrix)[2].tolist())
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )


def encode_warp(warp: Warp, to_template: bool, then: Array | None = None, step: float | None = None) -> bytes:
    """Return the file of the composite transform that resamples images to the template, or from it.

    The (4, 4) matrix `then` takes the head's points on to another world. Displacements are rounded to a
    `step` in mm. SimpleITK cannot compress the file, so h5py follows its layout.
    """
    affine = warp.affine if then is None else then @ warp.affine
    if to_template:
        parts = [_affine_part(affine), _field_part(warp.field, step)]
    else:
        parts = [_field_part(warp.inverse_field, step), _affine_part(np.linalg.inv(affine))]
    content = io.BytesIO()  # HDF5 does not survive a full disk
    with h5py.File(content, "w") as file:
        text = h5py.string_dtype("ascii")
        for number, (kind, fixed, parameters) in enumerate([("Composite", None, None), *parts]):
            group = file.create_group(f"TransformGroup/{number}")
            group.create_dataset("TransformType", data=[f"{kind}Transform_double_3_3"], dtype=text)
            if parameters is not None:
                group.create_dataset("TransformFixedParameters", data=fixed)
                group.create_dataset(
                    "TransformParameters", None, float, parameters, shuffle=True, compression=1
                )
    return content.getvalue()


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


def read_warp(path: Path) -> Warp:
    """Read the file of a warp that resamples images to a template."""
    composite = sitk.CompositeTransform(_read_transform(path))
    linear, field = composite.GetNthTransform(0).Downcast(), composite.GetNthTransform(1).Downcast()
    image = field.GetDisplacementField()
    placement = _placement(image)
    voxels = sitk.GetArrayFromImage(image) @ np.linalg.inv(placement[:3, :3]).T
    return Warp(_matrix(linear), Volume(np.ascontiguousarray(voxels.T, np.float32), _LPS @ placement))


def read_affine(path: Path) -> Array:
    """Read a linear transform as the (4, 4) matrix, in mm, from points of its target to its source."""
    return _matrix(_read_transform(path).Downcast())


def _read_transform(path: Path) -> Any:
    try:
        with _HDF5:
            return sitk.ReadTransform(str(path))
    except RuntimeError:
        raise BadDataError(
            f"{path} is missing or damaged. Run the participant level with --overwrite."
        ) from None


@lru_cache(8)
def _to_itk(header: Header | None) -> Array:
    """The matrix from our world to the one in which ITK places an image. Its rules are intricate."""
    if header is None:
        return np.eye(4)
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NiftiImageIO")
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "header.nii")
            path.write_bytes(bare_header(header).binaryblock + bytes(4))
            reader.SetFileName(str(path))
            reader.ReadImageInformation()
    except RuntimeError:  # ITK refuses this header, so it places the image nowhere
        return np.eye(4)
    except OSError as error:
        raise CannotWriteError(
            f"A temporary file cannot be written: {error}. Free some space, or point TMPDIR at a writable "
            "folder."
        ) from None
    if reader.GetDimension() != 3 or np.allclose(_LPS @ _placement(reader), header.affine, atol=1e-3):
        return np.eye(4)
    return _LPS @ _placement(reader) @ np.linalg.inv(header.affine)


def _placement(image: Any) -> Array:
    placement = np.eye(4)
    placement[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    placement[:3, 3] = image.GetOrigin()
    return placement


def _matrix(linear: Any) -> Array:
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = np.reshape(linear.GetMatrix(), (3, 3)), linear.GetTranslation()
    return _LPS @ affine @ _LPS
