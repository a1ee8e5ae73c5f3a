"""A template is a set of tissue probabilities. An atlas names the structures in the default one's space."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from bids_hmri.core.arrays import Array, Grid, Region, Volume, bounding_box, transform_points
from bids_hmri.numerics.spatial.filters import shrink
from bids_hmri.numerics.spatial.masks import dilate
from bids_hmri.numerics.spatial.resampling import resample, sample

WORKING_SPACING = 2.0  # mm, of warps and of the segmentation's fit; finer is slower, and coarser loses folds
_MARGIN = 10.0  # mm around the template's brain within which warps are estimated and maps written
_FAINT_BRAIN = 0.1  # probability from which the working grid's margin counts; low, so that no rim is cut
_LIKELY_BRAIN = 0.3  # the same for the maps' margin; a lower one writes more voxels that hold no brain
_START_LEVELS = (5, 45, 90)  # percentiles of a T1-weighted brain, near which CSF, GM and WM lie
_SAMPLES = 100_000  # voxels from which those three levels are found; more would take longer

# These are found in each head's own maps. All other structures follow the warp.
NUCLEI = ("thalamus", "caudate", "putamen", "pallidum")
VENTRICLE = "lateral ventricle"
DEEP = (*NUCLEI, "accumbens", "hippocampus", "amygdala", VENTRICLE)
CEREBELLUM, CEREBELLAR_WHITE = "cerebellar cortex", "cerebellar white matter"
CEREBRAL_WHITE, DIENCEPHALON = "cerebral white matter", "ventral diencephalon"
BRAINSTEM, LESIONS, OTHER_DAMAGE = "brainstem", "white matter lesions", "other damage"
IRON_NUCLEI = ("substantia nigra", "red nucleus", "dentate nucleus")
LOBES, CAPSULE, CALLOSUM = (
    ("frontal", "parietal", "temporal", "occipital"),
    "internal capsule",
    "corpus callosum",
)
WHITE_IN_LOBES = [
    [f"{lobe} white matter, {depth}" for depth in ("superficial", "deep", "periventricular")]
    for lobe in LOBES
]
WHITE_PARTS = (*(name for names in WHITE_IN_LOBES for name in names), CAPSULE, CALLOSUM)  # of CEREBRAL_WHITE
MIXED = (BRAINSTEM, DIENCEPHALON)  # their grey and white matter are interwoven
SIDES = ("Left", "Right")


@dataclass(frozen=True, eq=False)
class Template:
    name: str
    source: Volume | Callable[[], Volume]  # a function spares 100 MB, since the fine image is seldom needed

    @property
    def tissues(self) -> Volume:
        """GM, WM and CSF, as (3, x, y, z) probabilities."""
        return self.source() if callable(self.source) else self.source

    def own_tissues(self) -> Volume:
        """Return the (3, x, y, z) tissues in an array that the caller may change."""
        return self.source() if callable(self.source) else self.source.like(self.source.data.copy())

    @cached_property
    def _grid_and_working(self) -> tuple[Grid, Volume]:
        tissues = self.tissues
        coarse = shrink(tissues, WORKING_SPACING)
        box = bounding_box(coarse.data.sum(0) > _FAINT_BRAIN)
        pad = np.ceil(_MARGIN / coarse.grid.spacing).astype(int)
        return tissues.grid, coarse.crop(box).padded(pad)

    @property
    def working(self) -> Volume:
        """The tissues around the brain, at the resolution of the warps."""
        return self._grid_and_working[1]

    @property
    def centre(self) -> Array:
        """Of its GM and WM, in mm."""
        working = self.working
        return transform_points(working.affine, np.argwhere(working.data[:2].sum(0) > 0.5).mean(0))

    def grid(self, resolution: float | None = None) -> Grid:
        """Return its own grid, or one of the same origin and extent with voxels of `resolution` mm."""
        own = self._grid_and_working[0]
        return own if resolution is None else own.resized(resolution)

    def surroundings(self, grid: Grid) -> tuple[Array, Array]:
        """Return the (x, y, z) mask of the brain and its margin on `grid`, and GM and WM as (2, voxels)."""
        return self._own_surroundings if grid.matches(self.grid()) else self._surroundings(grid)

    @cached_property
    def _own_surroundings(self) -> tuple[Array, Array]:
        """These are kept, since they take the whole fine image to make."""
        return self._surroundings(self.grid())

    def _surroundings(self, grid: Grid) -> tuple[Array, Array]:
        working = self.working
        near = working.like(dilate(working.data.sum(0) > _LIKELY_BRAIN, _MARGIN, working.grid.spacing))
        mask, tissues = resample(near, grid, 0.0).data > 0.5, self.tissues
        return mask, sample(tissues.like(tissues.data[:2]), Region(grid, mask), 0.0)

    def on(self, grid: Grid) -> Volume:
        """Return the tissues as (3, x, y, z) on `grid`."""
        return resample(self.tissues, grid, 0.0)


def with_csf(gm: Volume, wm: Volume, brain: Array) -> Volume:
    """Return (3, x, y, z) tissues from `gm` and `wm` of any scale. CSF fills the rest of the mask `brain`."""
    tissues = np.empty((3, *gm.data.shape), np.float32)
    np.divide(gm.data, gm.data.max(), out=tissues[0], dtype=np.float32)
    np.divide(wm.data, wm.data.max(), out=tissues[1], dtype=np.float32)
    fluid = np.subtract(brain, tissues[0], out=tissues[2])
    fluid -= tissues[1]
    np.maximum(fluid, 0, out=fluid)
    return gm.like(tissues)


def tissues_from_t1w(image: Volume, brain: Array) -> Volume:
    """Return (3, x, y, z) soft tissue classes of a bias-free T1-weighted `image`, in the mask `brain`."""
    values = image.data[brain].astype(float)
    start, sampled = np.percentile(values, _START_LEVELS), values[:: max(1, len(values) // _SAMPLES)]
    levels = np.sort(scipy.cluster.vq.kmeans2(sampled, start, minit="matrix")[0])  # CSF, GM, WM
    fractions = [np.interp(image.data, levels, row) * brain for row in ([0, 1, 0], [0, 0, 1], [1, 0, 0])]
    return image.like(np.array(fractions, np.float32))


def tissue_labels(tissues: Array) -> Array:
    """Label (3, ...) probabilities `tissues` as 1 GM, 2 WM, 3 CSF, and 0 where none of them is likely."""
    grey, white, fluid = tissues
    labels = np.where(fluid > np.maximum(grey, white), np.uint8(3), 1 + (white > grey).astype(np.uint8))
    return labels * (grey + white + fluid > 0.5)


@dataclass(frozen=True, eq=False)
class StructureAtlas:
    names: dict[int, str]  # the right one of a pair follows the left one
    territories: Volume  # the structure to which grey matter in each place belongs; 0 for none
    deep: Volume  # one probability for each of DEEP, on both sides
    lobes: Volume  # where white matter belongs, from 1: to one of LOBES, to the CAPSULE or to the CALLOSUM

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name.lower(): index for index, name in self.names.items()}

    def index(self, structure: str) -> int:
        """Return the label of a `structure`; of the left one, if there are two."""
        return self._indices.get(f"left {structure}") or self._indices[structure]

    def is_one_of(self, labels: Array, *structures: str) -> Array:
        """Mark the `labels`, of any shape, that belong to these `structures` on either side."""
        wanted = {f"{side}{name}" for name in structures for side in ("", "left ", "right ")}
        table = np.zeros(max(self.names) + 1, bool)
        table[[index for name, index in self._indices.items() if name in wanted]] = True
        return table[labels]

    def is_cortex(self, labels: Array) -> Array:
        """Mark the `labels`, of any shape, that belong to the cerebral cortex."""
        return (labels > 0) & (labels < self.index(DEEP[0]))
