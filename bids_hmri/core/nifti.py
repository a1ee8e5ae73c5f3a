"""Reading, checking and writing NIfTI images.

In memory an image is float32 with its axes nearest to RAS, so that no result depends on the order in which a
file stores them.
"""

import gzip
import io
import logging
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.volumeutils import array_from_file, array_to_file

from bids_hmri.core.arrays import Array, Grid, Region, Volume
from bids_hmri.core.errors import BadDataError
from bids_hmri.core.text import check_fetched

MOST_VOXELS = 2**31
_LONGEST_AXIS = 2**15 - 1
LENGTH_UNITS = {1: "metres", 2: "millimetres", 3: "microns"}  # by NIfTI's code
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}
# In mm. No bore holds a longer image, and no scanner makes one that is both smaller and finer.
LONGEST_IMAGE, SMALLEST_IMAGE, FINEST_VOXEL = 3000.0, 1.0, 0.01
_UNREADABLE: Any = (
    OSError,
    EOFError,
    ValueError,
    OverflowError,
    zlib.error,
    isal_zlib.error,
    HeaderDataError,
)
_REMEDY = "Copy or convert it again."
_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)

logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its remarks name no file


@dataclass(frozen=True, eq=False)
class Header:
    """How an image is stored. Outputs on its grid are stored in the same way."""

    nifti: Any
    has_singular_sform: bool = False  # as stored; here the qform has taken its place

    @classmethod
    def for_grid(cls, grid: Grid, code: str = "aligned", orientation: Array | None = None) -> "Header":
        """Make the header of a `grid`, perhaps with the (3, 2) `orientation` of another header."""
        shape, affine = grid.shape, grid.affine
        if orientation is not None:
            shape = tuple(grid.shape[int(axis)] for axis in orientation[:, 0])
            affine = affine @ np.linalg.inv(nib.orientations.inv_ornt_aff(orientation, shape))
        nifti = nib.Nifti1Header()
        nifti.set_data_shape(shape)
        nifti.set_qform(affine, code)
        nifti.set_sform(affine, code)
        return cls(nifti)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (*self.nifti.get_data_shape(), 1, 1)[:3]

    @cached_property
    def volumes(self) -> int:
        return int(np.prod(self.nifti.get_data_shape()[3:], dtype=object))

    @property
    def is_complex(self) -> bool:
        return bool(self.nifti.get_data_dtype().kind == "c")

    @property
    def is_scaled(self) -> bool:
        return self.nifti.get_slope_inter() not in ((None, None), (1, 0))

    @property
    def is_compact(self) -> bool:
        """Whether its values are 16-bit integers, as scanners store them."""
        return not self.is_scaled and self.nifti.get_data_dtype() in (np.int16, np.uint16)

    @property
    def stated_unit(self) -> int:
        code = int(self.nifti["xyzt_units"]) & 7
        return code if code in LENGTH_UNITS else 2

    @cached_property
    def unit(self) -> int:
        """The stated unit of length, unless the image's size is impossible in it and possible in another."""
        spacing = np.linalg.norm(self.nifti.get_best_affine()[:3, :3], axis=0)[np.array(self.shape) > 1]
        if not len(spacing):
            return self.stated_unit
        extent = (spacing * [size for size in self.shape if size > 1]).max()

        def is_possible(code: int) -> bool:
            length, voxel = extent * _MILLIMETRES[code], spacing.max() * _MILLIMETRES[code]
            return bool(length <= LONGEST_IMAGE and (length >= SMALLEST_IMAGE or voxel >= FINEST_VOXEL))

        return next(filter(is_possible, (self.stated_unit, 2, 1, 3)), self.stated_unit)

    def _in_millimetres(self, form: Array) -> Array:
        scale = _MILLIMETRES[self.unit]
        return np.diag([scale, scale, scale, 1]) @ form

    @cached_property
    def affine(self) -> Array:
        return self._in_millimetres(self.nifti.get_best_affine())

    @cached_property
    def orientation(self) -> Array:
        return _orientation(self.affine.tobytes())

    @cached_property
    def grid(self) -> Grid:
        shape = tuple(int(self.shape[axis]) for axis in np.argsort(self.orientation[:, 0]))
        return Grid(shape, self.affine @ nib.orientations.inv_ornt_aff(self.orientation, self.shape))

    @property
    def is_oriented(self) -> bool:
        return bool(self.nifti["qform_code"] or self.nifti["sform_code"])

    @cached_property
    def is_possible(self) -> bool:
        return _is_possible(self.affine)

    @cached_property
    def forms_differ(self) -> bool:
        if not (self.nifti["qform_code"] and self.nifti["sform_code"]):
            return False
        return not np.allclose(self._in_millimetres(self.nifti.get_qform()), self.affine, atol=0.05)

    @property
    def reorientation(self) -> Array:
        """The (4, 4) matrix from the qform's world, which is usually the scanner's, to the sform's."""
        if not self.forms_differ:
            return np.eye(4)
        return self.affine @ np.linalg.inv(self._in_millimetres(self.nifti.get_qform()))

    def direction(self, code: str) -> tuple[int, int]:
        """Return the axis in memory, and the sign along it, of a BIDS direction such as `j-`."""
        axis, sign = self.orientation["ijk".index(code[0])]
        return int(axis), int(sign) * (-1 if code.endswith("-") else 1)


@lru_cache(64)
def _orientation(affine: bytes) -> Array:
    """A session's many images share a few affines."""
    return nib.io_orientation(np.frombuffer(affine).reshape(4, 4))


def read_header(path: Path) -> Header:
    """Read the header of a NIfTI file, and stop unless it is a possible one."""
    check_fetched(path)
    if path.stat().st_size == 0:
        raise BadDataError(f"{path} is empty. Fetch its content, or convert it again.")
    try:
        with _open(path, gzip) as file:  # isal would inflate far more than is asked for
            start = file.read(540)
        kind = next((k for k in (nib.Nifti1Header, nib.Nifti2Header) if k.may_contain_header(start)), None)
        if kind is None:
            raise ValueError("it has no NIfTI header")
        header = _parse(kind, start[: kind.sizeof_hdr])
        _check(path, header)
    except _UNREADABLE as error:
        raise BadDataError(
            f"{path} is truncated, corrupt or not a readable NIfTI image: {error}. {_REMEDY}"
        ) from None
    return header


@lru_cache(64)
def _parse(kind: Any, content: bytes) -> Header:
    """A contrast's echoes, and a cohort's maps, have one header, and so share what follows from it."""
    nifti = kind(content)
    if not (nifti["sform_code"] and nifti["qform_code"]) or _is_possible(nifti.get_sform()):
        return Header(nifti)
    nifti.set_sform(nifti.get_qform(), int(nifti["qform_code"]))
    return Header(nifti, has_singular_sform=True)


def _is_possible(affine: Array) -> bool:
    return bool(np.abs(affine).max() < 1e6 and np.linalg.cond(affine[:3, :3]) <= 1e4)


def _check(path: Path, header: Header) -> None:
    shape, dtype = header.nifti.get_data_shape(), header.nifti.get_data_dtype()
    if min(shape, default=0) < 1:
        raise ValueError(f"its shape is {shape}")
    if np.prod(shape, dtype=object) > MOST_VOXELS or max(header.shape) > _LONGEST_AXIS:
        raise BadDataError(
            f"{path} claims the shape {shape}; the limit is 2³¹ ({MOST_VOXELS:,}) voxels, and "
            f"{_LONGEST_AXIS:,} along one axis. Its header is probably damaged. {_REMEDY}"
        )
    if dtype.kind not in "iufc":
        raise BadDataError(f"{path} holds values of type {dtype}, which are no numbers. {_REMEDY}")
    if not header.is_possible:
        raise ValueError("its orientation matrix is impossible")
    header.nifti.get_slope_inter()
    header.forms_differ  # noqa: B018  (an impossible quaternion raises here)
    if path.suffix == ".nii" and path.stat().st_size < _start_of(header, header.volumes):
        raise ValueError("it is truncated")


def _start_of(header: Header, volume: int) -> int:
    """The place of a volume's first byte."""
    offset = max(header.nifti.get_data_offset(), header.nifti.sizeof_hdr + 4)
    return offset + volume * int(np.prod(header.shape)) * header.nifti.get_data_dtype().itemsize


def _open(path: Path, library: Any = igzip) -> Any:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return library.open(path) if compressed else path.open("rb")


def read_volume(path: Path, index: int | None = None, compact: bool = False) -> Volume:
    """Read a 3D image, or volume `index` of a 4D one. `compact` keeps unscaled 16-bit integers."""
    header = read_header(path)
    if header.is_complex:
        raise BadDataError(f"{path} holds complex values, where real ones are needed. Store its magnitude.")
    return _as_volume(read_stored(path, header, index), header, compact)


def read_complex(path: Path, index: int | None = None) -> tuple[Volume, Volume]:
    """Read the real and the imaginary part of a complex image, or of its volume `index`."""
    header = read_header(path)
    raw = read_stored(path, header, index)
    return _as_volume(raw.real, header), _as_volume(raw.imag, header)


def read_stored(path: Path, header: Header, index: int | None) -> Array:
    """Read one volume as it is stored: in the file's type and order of axes, and without its slope."""
    if index is None and header.volumes > 1:
        raise BadDataError(f"{path} holds {header.volumes} volumes, where one is needed. Split it.")
    volume, dtype = index or 0, header.nifti.get_data_dtype()
    try:
        with _open(path) as file:
            raw = array_from_file(header.shape, dtype, file, _start_of(header, volume), mmap=False)
            if volume == header.volumes - 1:
                file.read(1 << 16)  # reaching the end verifies the checksum
    except _UNREADABLE as error:
        cause = str(error).partition("\n")[0]
        raise BadDataError(f"{path} is truncated or corrupt ({cause}). {_REMEDY}") from None
    return raw


def _as_volume(raw: Array, header: Header, compact: bool = False) -> Volume:
    dtype = raw.dtype.type if compact and header.is_compact else np.float32
    with np.errstate(over="ignore"):
        data = np.array(nib.orientations.apply_orientation(raw, header.orientation), dtype, order="C")
    if header.is_scaled:
        slope, intercept = header.nifti.get_slope_inter()
        data *= np.float32(slope)
        data += np.float32(intercept or 0)
    return Volume(data, header.grid.affine)


def bare_header(header: Header) -> nib.Nifti1Header:
    """Return the geometry alone, because descriptions and header extensions can hold a name."""
    nifti = nib.Nifti1Header()
    for key in _GEOMETRY:
        nifti[key] = header.nifti[key]
    nifti.set_data_shape(header.shape)
    nifti["pixdim"][:4] = header.nifti["pixdim"][:4]
    nifti["xyzt_units"] = header.unit | 8
    return nifti


def copy_image(path: Path, header: Header, index: int) -> bytes:
    """Return one volume as the bytes of a .nii.gz file, with its stored values and their slope."""
    values = read_stored(path, header, index)
    slope, intercept = header.nifti.get_slope_inter()
    return _compressed(values, header, slope or 1, intercept or 0)


def encode_image(
    values: Array, header: Header, region: Region | None = None, fill: float = 0, bits: int | None = None
) -> bytes:
    """Return a .nii.gz file: masks and labels as uint8, and all else as float32 with `bits` of mantissa.

    The `values` are an (x, y, z) image, or a (voxels,) vector over the `region`, around which lies `fill`.
    """
    if region is None or values.ndim == 3:  # most of a whole image is 0, and needs no work
        region, fill = Region(header.grid, values != 0), 0
        values = values[region.mask]
    dtype = np.uint8 if values.dtype in (bool, np.uint8) else np.float32
    if bits and dtype == np.float32:
        values = rounded(values, bits)
    stored = np.full(header.shape, fill, dtype, order="F")
    nib.orientations.apply_orientation(stored, header.orientation)[region.mask] = values
    return _compressed(stored, header)


def _compressed(stored: Array, header: Header, slope: float = 1, intercept: float = 0) -> bytes:
    nifti, file = bare_header(header), io.BytesIO()
    nifti.set_data_dtype(stored.dtype.newbyteorder("="))
    nifti.set_slope_inter(slope, intercept)
    nifti.set_data_offset(nifti.single_vox_offset)
    with igzip.IGzipFile(fileobj=file, mode="wb", compresslevel=2, mtime=0) as stream:
        # Unless its first block is tiny, isal's choice of matches depends on where it lies in memory.
        stream.write(nifti.binaryblock[:16])
        stream.flush()
        stream.write(nifti.binaryblock[16:])
        array_to_file(stored, stream, nifti.get_data_dtype(), nifti.get_data_offset())
    return file.getvalue()


def rounded(values: Array, bits: int) -> Array:
    """Return `values` of any shape as float32 with `bits` of mantissa, which compress far better.

    Ties go to the even neighbour, so that no mean drifts. What could become infinite stays as it is.
    """
    values = np.asarray(values, np.float32)
    words, dropped = values.view(np.uint32), 23 - bits
    nearest = words + (words >> dropped & 1)
    nearest += 2 ** (dropped - 1) - 1
    nearest &= 2**32 - 2**dropped
    return np.where(np.abs(values) < 2.0**127, nearest.view(np.float32), values)
