"""Images as the bytes of .nii.gz files."""

from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

import nibabel as nib
import numpy as np

from bids_hmri.arrays import Array
from bids_hmri.compiled import lean_kernel
from bids_hmri.deflating import GZIP, deflate
from bids_hmri.images.nifti import Header, bare_header, in_c_order, read_stored
from bids_hmri.spatial.grid import Region
from bids_hmri.threads import blocks

_SLAB = 1 << 19  # voxels that are compressed while they are still in the cache


@dataclass(frozen=True)
class _Slab:
    size: int
    sources: Array  # the places of its voxels in a region's vectors, in the order of memory
    targets: Array  # and in the slab


_slabs: WeakKeyDictionary[Region, dict[bytes, list[_Slab]]] = WeakKeyDictionary()


def copy_image(path: Path, header: Header, index: int) -> bytes:
    """One volume as a .nii.gz file, with its stored values and their slope."""
    values, (slope, intercept) = read_stored(path, header, index), header.nifti.get_slope_inter()
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    start = bare_header(header, values.dtype, slope or 1, intercept or 0)
    return b"".join(deflate(start, [values.view(np.uint8)], GZIP))


def encode_image(
    values: Array, header: Header, region: Region | None = None, fill: float = 0, bits: int | None = None
) -> list[bytes]:
    """The parts of a .nii.gz file: masks and labels as uint8, all else as float32 with `bits` of mantissa.

    `values` are a whole image, or a vector over the `region`, around which lies `fill`.
    """
    dtype = np.uint8 if values.dtype in (bool, np.uint8) else np.float32
    values = values.view(np.uint8) if values.dtype == bool else values
    if region is None or values.ndim == 3:
        slabs = (in_c_order(slab, dtype) for slab in _as_stored(values, header))
    else:
        if values.shape != region.indices.shape:  # the kernel checks no bounds
            raise ValueError(f"{values.shape} values do not fill a region of {len(region.indices)} voxels.")
        vector = np.ascontiguousarray(values, dtype)
        slabs = (_laid_out(vector, slab, fill) for slab in _slabs_of(region, header))

    def as_bytes(slab: Array) -> Array:
        if bits and dtype == np.float32:
            _round(slab.reshape(-1).view(np.uint32), 23 - bits)
        return slab.reshape(-1).view(np.uint8)

    return deflate(bare_header(header, dtype), map(as_bytes, slabs), GZIP)


def rounded(values: Array, bits: int) -> Array:
    """As float32 with `bits` of mantissa, which moves each value by at most 2^-(bits + 1) of itself."""
    values = np.array(values, np.float32, order="C")
    _round(values.reshape(-1).view(np.uint32), 23 - bits)
    return values


@lean_kernel
def _round(words: Array, dropped: int) -> None:
    """Ties go to the even neighbour, so that no mean drifts. What could become infinite stays as it is."""
    below_half, kept = np.uint32((1 << dropped - 1) - 1), np.uint32(-1 << dropped)
    for n in range(len(words)):
        word = words[n]
        nearest = (word + below_half + (word >> dropped & 1)) & kept
        words[n] = nearest if word & 0x7FFFFFFF < 0x7F000000 else word


def _as_stored(data: Array, header: Header) -> list[Array]:
    """Views of its slabs, in the order of the file."""
    back = nib.orientations.ornt_transform(nib.orientations.axcodes2ornt("RAS"), header.orientation)
    stored = nib.orientations.apply_orientation(data, back).T
    return [stored[slab] for slab in blocks(len(stored), max(16, _SLAB // stored[0].size))]


def _slabs_of(region: Region, header: Header) -> list[_Slab]:
    """Dozens of images share them, and so need neither be laid out whole nor transposed."""
    known, key = _slabs.setdefault(region, {}), header.orientation.tobytes()
    if key not in known:
        numbers = region.volume(np.arange(1, len(region.indices) + 1, dtype=np.int32)).data
        known[key] = [_slab_from(slab) for slab in _as_stored(numbers, header)]
    return known[key]


def _slab_from(numbers: Array) -> _Slab:
    axes = np.argsort(-np.abs(numbers.strides))
    targets = np.arange(numbers.size, dtype=np.uint32).reshape(numbers.shape).transpose(axes)
    inside = (sources := numbers.transpose(axes)) > 0
    return _Slab(numbers.size, (sources[inside] - 1).view(np.uint32), targets[inside])


def _laid_out(vector: Array, slab: _Slab, fill: float) -> Array:
    out = np.full(slab.size, fill, vector.dtype)
    _scatter(vector, slab.sources, slab.targets, out)
    return out


@lean_kernel
def _scatter(vector: Array, sources: Array, targets: Array, out: Array) -> None:
    for n in range(len(sources)):
        out[targets[n]] = vector[sources[n]]
