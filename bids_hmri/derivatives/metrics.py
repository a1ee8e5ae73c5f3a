"""The metrics file of a job. Only its motion indices are needed of another tool's results."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from bids_hmri.core.documents import Document, Measured, Number
from bids_hmri.core.errors import help_on
from bids_hmri.derivatives.steps import Steps

DERIVATIVES_FORMAT = 1  # of metrics and records

_OR_EMPTY = BeforeValidator(lambda value: value if isinstance(value, dict) else {})
Numbers = Annotated[dict[str, Number], _OR_EMPTY]


class Finding(Document):
    """A warning: what was seen, and what to do about it."""

    code: str = "None"
    message: str = ""
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.remedy} {help_on(self.code)}"


class Motion(Measured):
    """Of a contrast, from the reference."""

    translation: Number = None  # mm
    rotation: Number = None  # degrees
    mean_displacement: Number = None  # mm, over the head


class TransmitSummary(Measured):
    method: str = ""
    median: Number = None  # percent
    discarded: Number = None  # share of the head's voxels without a trusted value
    smoothing_fwhm: Annotated[Number, Field(alias="SmoothingFWHM")] = None  # mm
    unwarped: bool = False
    coverage: Number = None  # share of the head
    brain_coverage: Number = None


class TemplateOverlap(Measured):
    grey: Annotated[Number, Field(alias="GM")] = None  # Dice
    white: Annotated[Number, Field(alias="WM")] = None
    coverage: Number = None  # share of the template's brain that has data


class SharedAnatomy(Measured):
    """Of a session that shares its warp with the person's others."""

    stamp: str = ""  # which the sessions of one midpoint share
    scans: list[str] = Field(default_factory=list)
    motion: Motion = Field(default_factory=Motion)  # from the midpoint
    overlap: Number = None  # the median Dice of its white matter with the other sessions'
    size: Number = None  # its lengths over the sessions' mean


class DephasingSummary(Measured):
    """Of the brain, in the first run's first contrast."""

    source: str = ""
    corrected: bool = False
    coverage: Number = None  # in which the field is known
    inflated_share: Number = None  # in which dephasing adds over 2 /s to R2*
    box_power: Number = None
    fourier_power: Number = None


class SusceptibilitySummary(Measured):
    sign_from: str = ""  # what told the sign of phase
    mask: str = ""  # where the brain mask came from
    coverage: Number = None  # share of that mask with a value
    penalty: Number = None  # ppm; the weight of the total variation


class MapSummary(Measured):
    """Medians of a map and of its model-based SNR within one tissue."""

    median: Number = None
    msnr: Annotated[Number, Field(alias="mSNR")] = None


class ContrastProtocol(Measured):
    flip_angle: Number = None  # degrees
    repetition_time: Number = None  # s
    echo_times: list[Number] = Field(default_factory=list)  # s
    voxel_size: list[Number] = Field(default_factory=list)  # mm


class RunMetrics(Document):
    """Each mapping is by contrast."""

    motion_degradation_index: Numbers = Field(default_factory=dict)  # 1/s
    motion: dict[str, Motion] = Field(default_factory=dict)
    unusable_samples: Numbers = Field(default_factory=dict)
    saturated_samples: Numbers = Field(default_factory=dict)
    relative_noise: Numbers = Field(default_factory=dict)  # in the air, over the first contrast's
    rejected_shares: dict[str, list[Number]] = Field(default_factory=dict)  # of the head, by echo
    invalid_voxels: Number = None
    transmit: dict[str, TransmitSummary] = Field(default_factory=dict)


class Metrics(RunMetrics):
    """The inherited fields are the first run's, but for the motion indices, which are means over the runs."""

    format_version: Number = None
    version: str = ""
    warnings: list[Finding] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    steps: Steps = Field(default_factory=Steps)
    reference: str = "PDw"  # the contrast whose grid the maps have
    supplied_maps: dict[str, str] = Field(default_factory=dict)  # paths, by suffix
    runs: dict[str, RunMetrics] = Field(default_factory=dict)  # by prefix, of combined repeats
    raw_snr: Annotated[Number, Field(alias="RawSNR")] = None
    normalisation: dict[str, TemplateOverlap] = Field(default_factory=dict)  # by template
    spaces: list[dict[str, str]] = Field(default_factory=list)  # the entities of those written
    midpoint: SharedAnatomy | None = None
    dephasing: DephasingSummary | None = None
    susceptibility: SusceptibilitySummary | None = None
    tissue_volumes: Numbers = Field(default_factory=dict)  # ml
    brain_volume: Number = None  # ml
    intracranial_volume: Number = None  # ml
    lesion_volume: Number = None  # ml, which are a part of WM's
    maps: dict[str, Annotated[dict[str, MapSummary], _OR_EMPTY]] = Field(default_factory=dict)
    pd_variation: Annotated[Number, Field(alias="PDVariationWM")] = None  # SD over mean, percent
    magnetic_field_strength: Number = None  # T
    protocol: dict[str, ContrastProtocol] | None = None  # empty for a session with field maps alone
    settings: dict[str, Any] = Field(default_factory=dict)  # by dotted key

    @property
    def has_grey_nuclei(self) -> bool:
        """Our own segmentation has found the deep nuclei for as long as it has had this setting."""
        return self.steps.segmentation == "mixture" and "anatomy.find_lesions" in self.settings

    def summary(self, suffix: str, tissue: str) -> MapSummary:
        return self.maps.get(suffix, {}).get(tissue, MapSummary())
