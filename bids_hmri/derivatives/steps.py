"""What really ran, and on which scans: the part of a sidecar from which the methods text is made."""

from typing import Annotated, Final, Literal

from pydantic import Field

from bids_hmri.core.documents import Document, Number

NONE: Final = "none"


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
