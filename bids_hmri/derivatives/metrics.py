"""The metrics file of a job, and the steps that made an image.

Of another tool's results, only the motion indices are needed.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Final, Literal

from pydantic import BeforeValidator, Field

from bids_hmri.core.documents import Document, Measured, Number
from bids_hmri.core.findings import Finding
from bids_hmri.core.migrations import UNRECORDED_SETTINGS
from bids_hmri.core.verdicts import DOUBTFUL, USABLE, VERDICTS, gravest, verdict_of
from bids_hmri.settings.schema import Settings

NONE: Final = "none"

DERIVATIVES_FORMAT = 1  # of metrics and records
_FALSE_LESIONS_ML = 0.5
INFLATED = 2.0  # 1/s; where dephasing adds more to R2*, that is counted and shown
FACE_REMOVED, FACE_KEPT = "removed", "kept"
_DEFAULTS = Settings()

_OR_EMPTY = BeforeValidator(lambda value: value if isinstance(value, dict) else {})
Numbers = Annotated[dict[str, Number], _OR_EMPTY]


class Spoiling(Document):
    """T1 = a(f) + b(f)·T1_apparent, with the highest power of f first."""

    a_ms: Annotated[tuple[float, ...], Field(alias="a_ms")]
    b: Annotated[tuple[float, ...], Field(alias="b")]


class Steps(Document):
    """Each step's method, or "none"."""

    alignment: str = NONE
    transmit_correction: str = NONE  # suffixes joined by +, or "UNICORT, for R1"
    transmit_per_contrast: bool = False
    mt_transmit: Annotated[str, Field(alias="MTPulseTransmit")] = NONE  # the suffix of that pulse's own scan
    receive_correction: str = NONE
    receive_from_motion: bool = False  # its change is followed wherever the head has moved
    echo_corrections: bool = False  # the faults that echoes share are removed wherever they are found
    dephasing_correction: str = NONE
    denoising: str = NONE
    decay_fit: str = NONE
    signal: str = NONE  # what R1 was computed from
    t2star_weighted: Annotated[bool, Field(alias="T2starWeighted")] = False  # the amplitude
    angle_model: str = NONE
    mtsat_model: Annotated[str, Field(alias="MTsatModel")] = NONE
    spoiling_correction: Spoiling | Literal["none"] = NONE
    receive_bias_removal: bool = False
    pd_calibration: Annotated[str, Field(alias="PDCalibration")] = NONE
    repeats: str = NONE
    segmentation: str = NONE
    brain_mask: str = NONE
    lesions: str = NONE
    normalisation: str = NONE
    susceptibility: str = NONE  # the contrasts whose phase was inverted, joined by +
    phase_sign: str = NONE
    synthetic_t1w: Annotated[str, Field(alias="SyntheticT1w")] = NONE  # how it was freed of receive bias
    myelin_calibration: str = NONE


class Provenance(Document):
    """What an image's sidecar says of its origin. A warped image inherits it."""

    sources: list[str] = Field(default_factory=list)
    magnetic_field_strength: Number = None
    units: str | None = None  # only of a map that the user supplied
    steps: Steps = Field(default_factory=Steps)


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
    inflated_share: Number = None  # in which R2* is INFLATED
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


class Methods(Document):
    """The paragraph for a paper's methods, and the literature that it cites."""

    text: str = ""
    references: dict[str, list[str]] = Field(default_factory=dict)  # authors, title and source, by citation

    @classmethod
    def of(cls, sentences: Iterable[str], papers: Mapping[str, Sequence[str]]) -> "Methods":
        """Join the `sentences`, and keep those of the `papers` that they cite, as in "Tabelow 2019"."""
        text = " ".join(sentences)
        return cls(text=text, references={key: list(papers[key]) for key in sorted(papers) if key in text})


class RunMetrics(Document):
    """Each mapping is by contrast."""

    motion_degradation_index: Numbers = Field(default_factory=dict)  # 1/s
    motion: dict[str, Motion] = Field(default_factory=dict)
    unusable_samples: Numbers = Field(default_factory=dict)
    saturated_samples: Numbers = Field(default_factory=dict)
    relative_noise: Numbers = Field(default_factory=dict)  # in the air, over the first contrast's
    rejected_shares: dict[str, list[Number]] = Field(default_factory=dict)  # of the head, by echo
    floor_channels: Numbers = Field(default_factory=dict)  # of the sum of squares whose floor was removed
    floor_offset: Numbers = Field(default_factory=dict)  # a constant that was removed, in the images' unit
    even_echo_gain: Numbers = Field(default_factory=dict)  # percent that was removed; the median in the head
    echo_correlation: Numbers = Field(default_factory=dict)  # that the standard errors allow for; the median
    receive_change: Numbers = Field(default_factory=dict)  # percent; its RMS in the brain, found from motion
    invalid_voxels: Number = None
    transmit: dict[str, TransmitSummary] = Field(default_factory=dict)


class Metrics(RunMetrics):
    """The inherited fields are the first run's, but for the motion indices, which are means over the runs."""

    format_version: Number = None
    version: str = ""
    verdict: str = USABLE
    face: str = FACE_KEPT
    warnings: list[Finding] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    steps: Steps = Field(default_factory=Steps)
    reference: str = "PDw"  # the contrast whose grid the maps have
    supplied_maps: dict[str, str] = Field(default_factory=dict)  # paths, by suffix
    supplied_poses: dict[str, list[list[float]]] = Field(
        default_factory=dict
    )  # to a file's world, by its name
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
    reliable_share: Number = None  # of the valid voxels of the brain, or of the head without an anatomy
    lesion_volume: Number = None  # ml of all damaged tissue
    lesion_count: int | None = None
    maps: dict[str, Annotated[dict[str, MapSummary], _OR_EMPTY]] = Field(default_factory=dict)
    pd_variation: Annotated[Number, Field(alias="PDVariationWM")] = None  # SD over mean, percent
    magnetic_field_strength: Number = None  # T
    protocol: dict[str, ContrastProtocol] | None = None  # empty for a session with field maps alone
    acquisition: dict[str, Any] | None = None  # by sidecar field; not recorded before 0.8.0
    settings: dict[str, Any] = Field(default_factory=dict)  # by dotted key
    methods: Methods | None = None

    @property
    def each_run(self) -> list[RunMetrics]:
        return [*self.runs.values()] or [self]

    @property
    def has_grey_nuclei(self) -> bool:
        """Whether the segmentation is our own, and has found the deep nuclei."""
        return self.steps.segmentation == "mixture" and self.setting("anatomy.find_lesions") is not None

    @property
    def is_damaged(self) -> bool:
        """Whether it has more lesions than the search finds in a healthy head, or any in a user's mask."""
        return (self.lesion_volume or 0) > (0 if self.steps.lesions == "supplied" else _FALSE_LESIONS_ML)

    def judged(self) -> "Metrics":
        """Return the metrics with the gravest of their own verdict and those of their warnings."""
        own = self.verdict.lower() if self.verdict.lower() in VERDICTS else DOUBTFUL
        return self.updated(verdict=gravest([own, *(verdict_of(warning.code) for warning in self.warnings)]))

    def setting(self, key: str) -> Any:
        """Return a setting of the participant level. One that was not recorded has its default."""
        section, name = key.split(".")
        return (UNRECORDED_SETTINGS | self.settings).get(key, getattr(getattr(_DEFAULTS, section), name))

    def summary(self, suffix: str, tissue: str) -> MapSummary:
        """Return the medians of a map in a tissue. They are None if they were not measured."""
        return self.maps.get(suffix, {}).get(tissue, MapSummary())
