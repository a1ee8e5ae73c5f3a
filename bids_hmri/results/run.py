"""The results of one run's steps. A vector over voxels follows the reference's region."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bids_hmri.core.arrays import Array, Region, Volume
from bids_hmri.core.names import MT_PULSE
from bids_hmri.core.nifti import Header
from bids_hmri.derivatives.metrics import Motion, TransmitSummary
from bids_hmri.derivatives.steps import Steps
from bids_hmri.numerics.physics.levels import Ratio
from bids_hmri.numerics.physics.maps import Map, Signals
from bids_hmri.numerics.physics.parameters import SignalModel
from bids_hmri.numerics.spatial.alignment import Mismatch
from bids_hmri.numerics.spatial.masks import brain_outline
from bids_hmri.results.b0 import Dephasing
from bids_hmri.results.plan import EchoTrain, RunPlan, TransmitScan


@dataclass(frozen=True)
class Saturation:
    """The samples of one image that lie at its ceiling."""

    name: str
    count: int = 0
    share: float = 0.0  # of the samples that hold signal
    ceiling: float = np.nan


@dataclass(frozen=True)
class Intensities:
    """What a contrast's images show of their scale. All by echo follows the contrast as it was planned."""

    contrast: EchoTrain
    saturation: tuple[Saturation, ...]
    air: Volume | None = None  # the typical echo's level in cubes of air, and NaN in other cubes
    echo_noise: tuple[Ratio | None, ...] = ()  # over that level
    residuals: Array | None = None  # of the log signal; medians over the head
    left_out: dict[int, float] = field(default_factory=dict)  # the gains of echoes, by index


@dataclass(frozen=True)
class ContrastImages:
    """A contrast as it was scanned."""

    contrast: EchoTrain
    echoes: tuple[Volume, ...]  # without phase they may be 16-bit integers, which halves them
    summary: Volume  # the sum of the first echoes, to register
    intensities: Intensities

    def every(self, steps: Array) -> Volume:
        """Some voxels of all echoes, as channels."""
        picked = np.stack([echo.every(steps).data for echo in self.echoes])
        return Volume(picked, self.summary.grid.every(steps).affine)


@dataclass(frozen=True)
class Reference:
    """The first contrast of the first run, whose grid all maps share."""

    name: str
    header: Header
    region: Region  # the head, or everything if the air is not masked
    image: Volume
    outline: Volume  # the head
    scale: float  # its size over a human head's

    @property
    def head(self) -> Volume:
        return self.image.like(self.region.mask)

    @cached_property
    def rough_brain(self) -> Volume:
        """A coarse mask that needs no segmentation."""
        return brain_outline(self.image, self.outline, self.scale)


@dataclass(frozen=True)
class Placement:
    """Where a scan lies. Unless `trusted`, its registration failed, and `matrix` is the identity."""

    name: str
    matrix: Array = field(default_factory=lambda: np.eye(4))  # from the fixed image's world to the scan's
    trusted: bool = True
    agreement: float = np.nan  # NaN where there was too little to register
    mismatch: Mismatch = field(default_factory=Mismatch)


@dataclass(frozen=True)
class AlignedContrast:
    contrast: EchoTrain
    placement: Placement  # from the reference
    image: Volume  # the summary in its own world, at about 2 mm, to register calibration scans to
    picked: Volume  # the echoes at about 2 mm, never interpolated, for noise and motion
    motion: Motion
    unusable_samples: int
    intensities: Intensities
    lacking: float  # the share of the reference's head in slices that it does not have
    empty_slices: int  # in the middle of the head
    phase_from_wraps: str = ""  # the name of a phase image whose unit its wraps gave
    noise_ratio: Ratio | None = None  # over the run's first contrast; None where that tells nothing

    @property
    def native(self) -> Volume:
        """The `picked` echoes as float32."""
        return self.picked.as_float()

    @property
    def to_contrast(self) -> Array:
        return self.placement.matrix


@dataclass(frozen=True)
class Echoes:
    """A contrast on the reference's voxels, as (echoes, voxels). These are the largest arrays of a job."""

    magnitude: Array
    complex_signal: Array | None = None  # without its smooth background phase
    sensitivity: Array | float = 1.0  # the receive field that all have been divided by
    in_phase: Array | None = None  # the real part of `complex_signal`, where that alone is needed
    trust: Array | None = None  # each sample's weight in the robust fit
    kept: Array | None = None  # the share that dephasing left of each sample, which it has been divided by


@dataclass(frozen=True)
class TransmitField:
    """Ratios of the actual to the nominal flip angle, in the reference's world."""

    field: Volume  # defined everywhere
    measured: Volume  # NaN where it was not measured
    summary: TransmitSummary
    scan: TransmitScan | None = None  # None for UNICORT
    placements: tuple[Placement, ...] = ()
    scale: float = 1.0  # of the object
    saturation: tuple[Saturation, ...] = ()
    phase_from_wraps: str = ""  # as a contrast's, of its B0 map
    centre_over_rim: float = np.nan
    overhang: float = 0.0  # the share of a masked map that lies beside the head, on one side
    reoriented: bool = False  # it follows its contrast from the qform to the sform
    rim_voxels: int = 0  # that were darkened by a mask's zeros, and are replaced
    overruled_units: str = ""  # what its sidecar says, against its values


@dataclass(frozen=True)
class ReceiveFields:
    """Sensitivities in the reference's world, by contrast. With one entry, it serves all."""

    fields: dict[str, Volume] = field(default_factory=dict)
    placements: tuple[Placement, ...] = ()
    drifts: dict[str, float] = field(default_factory=dict)  # mm between a contrast and its head-coil scan
    scale: float = 1.0  # of the object
    saturation: tuple[Saturation, ...] = ()
    gains: dict[str, float] = field(default_factory=dict)  # each field's level over the first's, motion apart
    presence: float = np.nan  # how much of its field the first contrast shows: 1 for all, 0 for none

    def of(self, contrast: str) -> Volume:
        return self.fields.get(contrast) or next(iter(self.fields.values()))


@dataclass(frozen=True)
class MapSet:
    """Maps by name (`R1`, `R2star`, `M0` or `PD`, `MTsat`, `MTR`), 0 where not `valid`."""

    maps: dict[str, Map]
    valid: Array
    steps: Steps = field(default_factory=Steps)


@dataclass(frozen=True)
class EchoSamples:
    """What is kept of the echoes after the fit."""

    first_echo: Array  # of the first contrast, in every voxel, for the raw SNR
    voxels: slice
    echoes: tuple[Array, ...]  # each contrast's, in `voxels`, for the report's decay curves


@dataclass(frozen=True)
class Rejection:
    """What the robust fit gave no weight."""

    echoes: Array  # (voxels,): the sum of the weights that were lost
    shares: dict[str, list[float]]  # of the head in which an echo lost over half, by contrast and echo


@dataclass(frozen=True)
class RunResult:
    plan: RunPlan
    reference: Reference
    aligned: tuple[AlignedContrast, ...]
    transmit: dict[str, TransmitField]  # by contrast; one entry serves all
    receive: ReceiveFields
    signals: Signals
    model: SignalModel
    maps: MapSet
    samples: EchoSamples
    rejection: Rejection | None = None
    mt_transmit: TransmitField | None = None
    dephasing: Dephasing | None = None

    @property
    def transmit_fields(self) -> dict[str, TransmitField]:
        """Those of the contrasts, and any of the MT pulse."""
        return self.transmit | ({MT_PULSE: self.mt_transmit} if self.mt_transmit else {})

    def without_fit(self) -> "RunResult":
        """The decay fit's covariance is as large as the echoes, and is needed only for the maps' errors."""
        return replace(self, signals=replace(self.signals, fit=None))

    def without_dof(self, but: tuple[str, ...]) -> "RunResult":
        """Once written, the maps' degrees of freedom are needed only to combine runs."""
        maps = {name: m if name in but else replace(m, dof=None) for name, m in self.maps.maps.items()}
        return replace(self, maps=replace(self.maps, maps=maps))
