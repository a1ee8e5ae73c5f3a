"""The slices of a participant's viewer, as fine and as close together as the page's size allows.

Whole volumes would not fit. Each map is stored as bytes, with a table of the value that each byte means.
"""

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.arrays import Array, Grid, bounding_box
from bids_hmri.core.catalogue import STRUCTURES
from bids_hmri.core.nifti import read_volume
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.tables import read_table
from bids_hmri.derivatives.members import Member
from bids_hmri.report.page import TITLES
from bids_hmri.report.slices import Scale

_MARGIN = 12.0  # mm around the brain
_SMALLEST_GAP = 2.0  # mm between slices
_WIDEST_GAP = 20.0
_BYTES_PER_VALUE = 0.62  # a first guess, once it is compressed and encoded
_TISSUES = ("", "grey matter", "white matter", "CSF", "lesion")
_LESION = 4
_EVEN_STEPS = 200  # over the colour scale
_STEPS_BELOW = 15  # the other bytes lie above it
_GROWTH = 1.1  # of the steps beyond the scale


@dataclass(frozen=True)
class _Levels:
    """Byte 0 means no value. The first and the last level also stand for all that lies beyond them."""

    values: Array
    step: float

    @classmethod
    def of(cls, scale: Scale) -> "_Levels":
        low = min(scale.low, 0)
        step = (scale.high - low) / _EVEN_STEPS
        beyond = step * np.cumsum(_GROWTH ** np.arange(1, 255 - _EVEN_STEPS - _STEPS_BELOW)).round()
        even = low + step * np.arange(_EVEN_STEPS + 1)
        return cls(np.concatenate([low - beyond[:_STEPS_BELOW][::-1], even, scale.high + beyond]), step)

    def encode(self, values: Array) -> Array:
        """Through a table with an entry for each quarter step, which is far quicker than a search."""
        first = self.values[0]
        fine = self.step / 4
        places = first + fine * (np.arange(int((self.values[-1] - first) / fine) + 1) + 0.5)
        table = 1 + np.searchsorted((self.values[1:] + self.values[:-1]) / 2, places).astype(np.uint8)
        entries = np.nan_to_num((values - np.float32(first)) / np.float32(fine), copy=False).clip(
            0, len(table) - 1
        )
        return table[entries.astype(np.int16)] * (np.isfinite(values) & (values != 0))


def viewer_data(member: Member, scales: Mapping[str, Scale], budget: float) -> dict[str, Any] | None:
    """Return the viewer's data in at most `budget` bytes, or None if the images are gone or cannot fit."""
    paths = {suffix: member.path(suffix) for suffix in scales}
    paths |= {"tissue": member.path("dseg"), "structure": member.path("dseg", seg=STRUCTURES)}
    paths |= {"lesion": member.path("probseg", label="L")} if member.metrics.lesion_volume else {}
    paths = {name: path for name, path in paths.items() if path.exists()}
    suffixes = [suffix for suffix in scales if suffix in paths]
    if budget <= 0 or not suffixes:
        return None
    guide_path = paths["tissue" if "tissue" in paths else suffixes[0]]
    guide = read_volume(guide_path)
    if not guide.data.any():
        return None
    box = bounding_box(guide.data != 0, int(_MARGIN / guide.grid.spacing.max()))
    steps = _thinning(guide.grid.crop(box), len(suffixes), budget)
    grid = guide.grid.crop(box).every(steps)

    def read(path: Path) -> Array:
        return (guide if path == guide_path else read_volume(path)).crop(box).every(steps).data

    images = dict(zip(paths, in_parallel(read, paths.values()), strict=True))
    lesions = images.pop("lesion", None)
    if lesions is not None and "tissue" in images:
        images["tissue"][lesions >= 0.5] = _LESION
    levels = {suffix: _Levels.of(scales[suffix]) for suffix in suffixes}

    fitting = _fit(images, levels, grid, budget)
    if not fitting:
        return None
    places, packed = fitting
    return {
        "shape": grid.shape,
        "affine": grid.affine.tolist(),
        "spacing": grid.spacing.tolist(),
        "slices": places,
        "thinned": bool(steps.max() > 1),
        "maps": [_describe(suffix, scales[suffix], levels[suffix], packed[suffix]) for suffix in suffixes],
        "tissues": "tissue" in packed and {"names": _TISSUES, "bytes": packed["tissue"]},
        "structures": "structure" in packed
        and {"names": _structure_names(member), "bytes": packed["structure"]},
    }


def _likely_gap(grid: Grid, maps: int, budget: float) -> float:
    """In mm, between the slices that fit."""
    return float(grid.spacing.min()) * 3 * math.prod(grid.shape) * maps * _BYTES_PER_VALUE / budget


def _thinning(grid: Grid, maps: int, budget: float) -> Array:
    """Where the slices would lie too far apart, they keep only every second or third voxel."""
    for factor in (1, 2, 3):
        steps = grid.steps_for(factor * float(grid.spacing.min()))
        if _likely_gap(grid.every(steps), maps, budget) <= _WIDEST_GAP:
            break
    return steps


def _fit(
    images: Mapping[str, Array], levels: Mapping[str, _Levels], grid: Grid, budget: float
) -> tuple[list[list[int]], dict[str, str]] | None:
    """The slices of each plane, and each image's bytes."""
    gap = max(_likely_gap(grid, len(levels), budget), _SMALLEST_GAP)
    while True:
        steps = np.ceil(gap / grid.spacing - 1e-3).astype(int).clip(1).tolist()
        places = [list(range(n // 2 % step, n, step)) for n, step in zip(grid.shape, steps, strict=True)]
        packed = in_parallel(partial(_pack, places), [(images[name], levels.get(name)) for name in images])
        excess = sum(map(len, packed)) / budget
        if excess <= 1:
            return places, dict(zip(images, packed, strict=True))
        if max(map(len, places)) == 1:
            return None
        gap *= 1.05 * excess


def _pack(places: list[list[int]], layer: tuple[Array, _Levels | None]) -> str:
    """The sagittal slices, then the coronal and the axial ones; each byte as its step from the one before."""
    image, levels = layer
    stacks = (np.moveaxis(image, axis, 0)[at].ravel() for axis, at in enumerate(places))
    content = np.concatenate([levels.encode(stack) if levels else stack.astype(np.uint8) for stack in stacks])
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)  # noise has no longer patterns to find
    steps = np.diff(content, prepend=np.uint8(0))
    return base64.b64encode(compressor.compress(steps.tobytes()) + compressor.flush()).decode()


def _describe(suffix: str, scale: Scale, levels: _Levels, packed: str) -> dict[str, Any]:
    return {
        "title": TITLES[suffix],
        "units": {"percent": "%", "1/s": "/s"}.get(scale.units, scale.units),
        "range": [scale.low, scale.high],
        "values": [float(f"{value:.5g}") for value in levels.values],
        "decimals": max(0, int(np.ceil(-np.log10(levels.step)))),
        "bytes": packed,
    }


def _structure_names(member: Member) -> dict[str, str | None]:
    path = member.path("dseg", ".tsv", seg=STRUCTURES)
    return {str(row["index"]): row["name"] for row in read_table(path, "index").rows} if path.exists() else {}
