"""Images as the bytes of .nii.gz files."""

from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

import nibabel as nib
import numpy as np

from bids_hmri.core.arrays import Array, Region
from bids_hmri.core.compiled import inlined, lean_kernel
from bids_hmri.core.deflating import GZIP, deflate
from bids_hmri.core.nifti import Header, bare_header, in_c_order, read_stored
from bids_hmri.core.parallel import slices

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
    dropped = 23 - bits if bits and dtype == np.float32 else 0
    if region is None or values.ndim == 3:
        slabs = (_round(in_c_order(slab, dtype), dropped) for slab in _as_stored(values, header))
    else:
        if values.shape != region.indices.shape:  # the kernel checks no bounds
            raise ValueError(f"{values.shape} values do not fill a region of {len(region.indices)} voxels.")
        vector, around = np.ascontiguousarray(values, dtype), _round(np.full(1, fill, dtype), dropped)[0]
        slabs = (_laid_out(vector, slab, around, dropped) for slab in _slabs_of(region, header))
    return deflate(bare_header(header, dtype), (slab.reshape(-1).view(np.uint8) for slab in slabs), GZIP)


def rounded(values: Array, bits: int) -> Array:
    """As float32 with `bits` of mantissa, which moves each value by at most 2^-(bits + 1) of itself."""
    return _round(np.array(values, np.float32, order="C"), 23 - bits)


def _round(values: Array, dropped: int) -> Array:
    """In place, by dropping so many bits."""
    if dropped:
        _round_words(values.reshape(-1).view(np.uint32), dropped)
    return values


@lean_kernel
def _round_words(words: Array, dropped: int) -> None:
    for n in range(len(words)):
        words[n] = _nearest(words[n], dropped)


@inlined
def _nearest(word: np.uint32, dropped: int) -> np.uint32:
    """Ties go to the even neighbour, so that no mean drifts. What could become infinite stays as it is."""
    below_half, kept = np.uint32((1 << dropped - 1) - 1), np.uint32(-1 << dropped)
    nearest = np.uint32((word + below_half + (word >> dropped & 1)) & kept)
    return nearest if word & 0x7FFFFFFF < 0x7F000000 else word


def _as_stored(data: Array, header: Header) -> list[Array]:
    """Views of its slabs, in the order of the file."""
    back = nib.orientations.ornt_transform(nib.orientations.axcodes2ornt("RAS"), header.orientation)
    stored = nib.orientations.apply_orientation(data, back).T
    return [stored[slab] for slab in slices(len(stored), max(16, _SLAB // stored[0].size))]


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


def _laid_out(vector: Array, slab: _Slab, fill: float, dropped: int) -> Array:
    out = np.full(slab.size, fill, vector.dtype)
    if dropped:
        _scatter_rounded(vector.view(np.uint32), slab.sources, slab.targets, out.view(np.uint32), dropped)
    else:
        _scatter(vector, slab.sources, slab.targets, out)
    return out


@lean_kernel
def _scatter_rounded(words: Array, sources: Array, targets: Array, out: Array, dropped: int) -> None:
    """Rounding costs nothing here, since the loop waits for memory."""
    for n in range(len(sources)):
        out[targets[n]] = _nearest(words[sources[n]], dropped)


@lean_kernel
def _scatter(vector: Array, sources: Array, targets: Array, out: Array) -> None:
    for n in range(len(sources)):
        out[targets[n]] = vector[sources[n]]
