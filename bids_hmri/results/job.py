"""The results of the steps that all runs of a job share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.nifti import Header
from bids_hmri.derivatives.metrics import Metrics, RunMetrics, TemplateOverlap
from bids_hmri.derivatives.spaces import OutputSpace
from bids_hmri.derivatives.steps import Provenance
from bids_hmri.numerics.anatomy.template import Template
from bids_hmri.numerics.anatomy.unmixing import without_lesions
from bids_hmri.numerics.spatial.diffeomorphic import Warp
from bids_hmri.results.b0 import Susceptibility
from bids_hmri.results.run import MapSet, Placement

ImageKey = tuple[str, str]  # suffix and `desc`


@dataclass(frozen=True)
class Twins:
    """Two runs, by prefix, in which some contrasts are the same scan."""

    first: str
    second: str
    contrasts: tuple[str, ...]
    correlation: float


@dataclass(frozen=True)
class Combination:
    """A job's main maps: those of its one run, or the combination of its repeats."""

    maps: MapSet
    mean: MapSet | None = None  # beside a robust combination
    weights: dict[str, Array] = field(default_factory=dict)  # (runs, voxels), of a robust combination
    twins: tuple[Twins, ...] = ()


@dataclass(frozen=True)
class Anatomy:
    tissues: Volume  # shares of GM, WM and CSF
    brain: Array
    known: Array  # False where nothing was measured
    probabilities: Array  # the tissues as (3, voxels) over the reference's region
    white: Array  # over that region: the white matter that calibrates PD
    start: Array | Warp  # a rough mapping from the default template
    lesions: Array  # (x, y, z): the part of WM that is lesion
    nuclei: Array | None = None  # (x, y, z) labels, if they were found with the tissues
    intracranial_volume: float | None = None  # ml, of what was imaged
    marked: Array | None = None  # the user's lesions, which have no say in a warp

    @property
    def lesion_volume(self) -> float:
        """In ml."""
        return float(self.lesions.sum(dtype=float)) * self.tissues.grid.voxel_volume / 1000

    @property
    def healthy(self) -> Volume:
        """GM, and WM without its lesions."""
        return without_lesions(self.tissues, self.lesions)


@dataclass(frozen=True)
class Normalisation:
    """A head's warp to a template, and how well its tissues then overlap the template's."""

    template: Template
    warp: Warp
    grey_dice: float
    white_dice: float
    coverage: float  # share of the template's brain that has data

    @property
    def dice(self) -> float:
        return min(self.grey_dice, self.white_dice)

    @property
    def overlap(self) -> TemplateOverlap:
        return TemplateOverlap(grey=self.grey_dice, white=self.white_dice, coverage=self.coverage)

    def moved(self, pose: Array) -> "Normalisation":
        """For the same head in another scan. `pose` takes points of this one to those of that one."""
        return replace(self, warp=Warp(pose @ self.warp.affine, self.warp.field))


@dataclass(frozen=True)
class SessionFit:
    """How well a session agrees with the person's others, once they are aligned."""

    prefix: str
    overlap: float  # the median Dice of its white matter with the others'
    size: float  # its lengths over their mean


@dataclass(frozen=True)
class Segmentation:
    """The anatomy; or None, and the reason."""

    anatomy: Anatomy | None = None
    failure: str = ""
    normalisation: Normalisation | None = None  # to the default template
    supplied_agreement: float | None = None  # of the user's tissue maps with our maps; NaN if unknown
    supplied_mask_dice: float = np.nan  # of the user's brain mask with the tissues
    stray_lesions: float = 0.0  # the share of the user's lesion mask that lies outside the brain


@dataclass(frozen=True)
class Structures:
    """The built-in regions."""

    labels: Array  # over the reference's region
    names: Mapping[int, str]


@dataclass(frozen=True)
class NativeMaps:
    """Images that share their name, origin and valid voxels, as vectors over `region`."""

    entities: dict[str, str]
    provenance: Provenance
    region: Region
    valid: Array
    images: Mapping[ImageKey, Array]
    analysed: bool = False  # these are smoothed for the group level, and tabulated by region


@dataclass(frozen=True)
class Myelin:
    """Vectors over the reference's region."""

    fraction: Array
    g_ratio: Array
    valid: Array  # of the g-ratio
    placement: Placement  # of the diffusion map, which is only checked
    displacement: float  # by which that would move it, in mm of a human head


@dataclass(frozen=True)
class Synthetic:
    image: Array  # over the reference's region
    method: str  # by which it lost its receive field


@dataclass(frozen=True)
class Further:
    """What was made on request."""

    maps: tuple[NativeMaps, ...] = ()
    susceptibility: Susceptibility | None = None  # set if it gave a map
    synthetic: Synthetic | None = None


@dataclass(frozen=True)
class SpaceMaps:
    """The images of `source` in an output space, as vectors over `region`."""

    source: NativeMaps
    space: OutputSpace
    header: Header
    region: Region
    images: Mapping[ImageKey, Array]
    tissues: Array | None = None  # (3, voxels), beside the main maps; modulated, unless the space is rigid
    priors: Array | None = None  # the template's GM and WM, beside those
    smoothing: float | None = None  # FWHM in mm, of images that are NaN where undefined
    tissue_weights: str | None = None  # of that smoothing


@dataclass(frozen=True)
class RegionTable:
    name: str
    rows: list[dict[str, float | str]]


@dataclass(frozen=True)
class RunMeasures:
    prefix: str
    metrics: RunMetrics
    excess_spread: dict[str, float]  # by contrast: R2*'s spread in WM beyond noise, over its median


@dataclass(frozen=True)
class Measures:
    metrics: Metrics
    runs: tuple[RunMeasures, ...] = ()
    samples: dict[tuple[str, str], Array] = field(
        default_factory=dict
    )  # by suffix and tissue, for histograms
