"""A template as tissue probabilities, and the atlas of named structures in its space."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import dilate
from bids_hmri.numerics.spatial.resampling import resample, sample

WORKING_SPACING = 2.0
MARGIN = 10.0  # mm around the template's brain within which warps are estimated and maps written

# These are found in each head's own maps. All other structures follow the warp.
NUCLEI = ("thalamus", "caudate", "putamen", "pallidum")
VENTRICLE = "lateral ventricle"
DEEP = (*NUCLEI, "accumbens", "hippocampus", "amygdala", VENTRICLE)
CEREBELLUM, CEREBELLAR_WHITE = "cerebellar cortex", "cerebellar white matter"
CEREBRAL_WHITE, DIENCEPHALON = "cerebral white matter", "ventral diencephalon"
BRAINSTEM, LESIONS = "brainstem", "white matter lesions"
MIXED = (BRAINSTEM, DIENCEPHALON)  # their grey and white matter are interwoven
SIDES = ("Left", "Right")


class _Essentials(NamedTuple):
    grid: Grid
    working: Volume


class Surroundings(NamedTuple):
    mask: Array  # the brain and its margin
    priors: Array  # GM and WM in that mask, as (2, voxels)


@dataclass(frozen=True, eq=False)
class Template:
    name: str
    source: Volume | Callable[[], Volume]  # a function spares 100 MB, since the fine image is seldom needed

    @property
    def tissues(self) -> Volume:
        """GM, WM and CSF."""
        return self.source() if callable(self.source) else self.source

    def own_tissues(self) -> Volume:
        """The same, in an array that the caller may change."""
        return self.source() if callable(self.source) else self.source.like(self.source.data.copy())

    @cached_property
    def _essentials(self) -> _Essentials:
        coarse = shrink(tissues := self.tissues, WORKING_SPACING)
        box = bounding_box(coarse.data.sum(0) > 0.1)
        pad = np.ceil(MARGIN / coarse.grid.spacing).astype(int)
        return _Essentials(tissues.grid, coarse.crop(box).padded(pad))

    @property
    def working(self) -> Volume:
        """The tissues around the brain, at the resolution of the warps."""
        return self._essentials.working

    @property
    def centre(self) -> Array:
        """Of its GM and WM, in mm."""
        working = self.working
        return transform_points(working.affine, np.argwhere(working.data[:2].sum(0) > 0.5).mean(0))

    def grid(self, resolution: float | None = None) -> Grid:
        """The template's own grid, or one of the same origin and extent with voxels of `resolution` mm."""
        own = self._essentials.grid
        return own if resolution is None else own.resized(resolution)

    def surroundings(self, grid: Grid) -> Surroundings:
        """Those on its own grid are kept, since they take the whole fine image to make."""
        return self._own_surroundings if grid.matches(self.grid()) else self._surroundings(grid)

    @cached_property
    def _own_surroundings(self) -> Surroundings:
        return self._surroundings(self.grid())

    def _surroundings(self, grid: Grid) -> Surroundings:
        working = self.working
        near = working.like(dilate(working.data.sum(0) > 0.3, MARGIN, working.grid.spacing))
        mask, tissues = resample(near, grid, 0.0).data > 0.5, self.tissues
        return Surroundings(mask, sample(tissues.like(tissues.data[:2]), Region(grid, mask), 0.0))

    def on(self, grid: Grid) -> Volume:
        """The tissues as (3, x, y, z) on `grid`."""
        return resample(self.tissues, grid, 0.0)


def with_csf(gm: Volume, wm: Volume, brain: Array) -> Volume:
    tissues = np.empty((3, *gm.data.shape), np.float32)
    np.divide(gm.data, gm.data.max(), out=tissues[0], dtype=np.float32)
    np.divide(wm.data, wm.data.max(), out=tissues[1], dtype=np.float32)
    fluid = np.subtract(brain, tissues[0], out=tissues[2])
    fluid -= tissues[1]
    np.maximum(fluid, 0, out=fluid)
    return gm.like(tissues)


def tissues_from_t1w(image: Volume, brain: Array) -> Volume:
    """Soft tissue classes of a bias-free T1-weighted template that ships without them."""
    values = image.data[brain].astype(float)
    start = np.percentile(values, [5, 45, 90])
    csf, gm, wm = np.sort(
        scipy.cluster.vq.kmeans2(values[:: max(1, len(values) // 100_000)], start, minit="matrix")[0]
    )
    fractions = [
        np.interp(image.data, [csf, gm, wm], row) * brain for row in ([0, 1, 0], [0, 0, 1], [1, 0, 0])
    ]
    return image.like(np.array(fractions, np.float32))


def tissue_labels(tissues: Array) -> Array:
    """From (3, ...) probabilities: 1 GM, 2 WM, 3 CSF, and 0 where none of them is likely."""
    grey, white, fluid = tissues
    labels = np.where(fluid > np.maximum(grey, white), np.uint8(3), 1 + (white > grey).astype(np.uint8))
    return labels * (grey + white + fluid > 0.5)


@dataclass(frozen=True, eq=False)
class StructureAtlas:
    names: dict[int, str]  # the right one of a pair follows the left one
    territories: Volume  # the structure to which grey matter in each place belongs; 0 for none
    deep: Volume  # one probability for each of DEEP, on both sides

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name.lower(): index for index, name in self.names.items()}

    def index(self, structure: str) -> int:
        """Of the left one, if there are two."""
        return self._indices.get(f"left {structure}") or self._indices[structure]

    def is_one_of(self, labels: Array, *structures: str) -> Array:
        wanted = {f"{side}{name}" for name in structures for side in ("", "left ", "right ")}
        table = np.zeros(max(self.names) + 1, bool)
        table[[index for name, index in self._indices.items() if name in wanted]] = True
        return table[labels]

    def is_cortex(self, labels: Array) -> Array:
        return (labels > 0) & (labels < self.index(DEEP[0]))
