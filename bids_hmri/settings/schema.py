"""The settings tree. Each field's description is its documentation, and its `flag` its option."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from bids_hmri.settings import optional
from bids_hmri.settings.group import GroupSettings
from bids_hmri.settings.sections import Count, FiniteNumber, Limits, Section, setting
from bids_hmri.settings.transmit_methods import TRANSMIT_METHODS

DEFAULT_TEMPLATE = "MNI152NLin2009aSym"
STUDY, ACPC, MIDPOINT = "study", "ACPC", "midpoint"  # the spaces that are no standard template
PURE_WEIGHTS, PUBLISHED_WEIGHTS = "pure", "published"  # the tissue weights of smoothing


class InputSettings(Section):
    """Which files are read, and corrections to their sidecars."""

    metadata: tuple[str, ...] = setting(
        (),
        "Supply or overrule a sidecar field for the files whose name holds TEXT.",
        "--metadata",
        "TEXT:Key=value",
    )
    filter_file: str | None = setting(
        None,
        "JSON file that selects scans by the entities in their names, such as `acq` or `run`.",
        "--bids-filter-file",
        "FILE",
    )
    derivatives: tuple[str, ...] = setting(
        (),
        "A folder of your own masks, tissue maps, atlases or further maps, or an atlas image in template "
        "space.",
        "--derivatives",
        "NAME=PATH",
    )
    validation: bool = setting(
        True,
        "Run the BIDS validator on the input, if it is installed.",
        "--skip-bids-validation",
        flag_help="Leave out the BIDS validator. The program's own checks of the input still run.",
    )

    @field_validator("metadata")
    @classmethod
    def _overrides(cls, values: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[^:]*:\w+=.+", value) for value in values):
            raise ValueError("write each as TEXT:Key=value, such as TB1EPI:MixingTime=0.0338")
        return values

    @field_validator("derivatives")
    @classmethod
    def _named_paths(cls, values: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[A-Za-z0-9_-]+=.+", value) for value in values):
            raise ValueError("write each as NAME=PATH, with a name of letters and digits")
        return values


class ScanSettings(Section):
    """Properties of the scans that are measured from the images unless you set them."""

    object_scale: FiniteNumber | None = setting(
        None,
        "The scanned object's size divided by that of a human head. Default lengths, such as the smoothing "
        "of the fields, are multiplied by it. Unset: measured, and 1 for anything over 9 cm.",
        gt=0,
        le=4,
    )
    saturation: Literal["auto", "none"] | Annotated[FiniteNumber, Field(gt=0)] = setting(
        "auto",
        "Image values at or above this one count as saturated (cut off), and are ignored. `auto` looks for "
        "values that pile up at an image's maximum, and `none` keeps all values.",
    )


class AlignSettings(Section):
    """Alignment of the scans with each other, by shifts and rotations."""

    enabled: bool = setting(
        True,
        "Register contrasts, repeats and calibration scans; otherwise trust their headers.",
        "--no-align",
        flag_help="Place contrasts, repeats and calibration scans by their headers, without registering "
        "them.",
    )


class DenoiseSettings(Section):
    """Denoising."""

    enabled: bool = setting(False, "Denoise the maps, with the help of neighbouring voxels.", "--denoise")
    method: Literal["spatial", "mppca"] = setting(
        "spatial",
        "`spatial` removes weak, noise-like patterns from small cubes of the images. `mppca` "
        "(Marchenko-Pastur principal component analysis) uses only what the echoes have in common, and "
        "removes less noise.",
    )
    width: Count = setting(6, "Edge length, in voxels, of the cubes in which `mppca` works.", ge=4, le=12)


class DecaySettings(Section):
    """The fit of the signal's decay over the echoes. It gives R2* and the intercepts (signals at TE = 0)."""

    fit: Literal["auto", "ols", "wls", "nlls", "rician", "robust"] = setting(
        "auto",
        "How the decay is fitted. `auto` is `robust` with four or more echoes, and `wls` with fewer. `ols` "
        "and `wls` are ordinary and weighted least squares on the signal's logarithm, `nlls` fits the signal "
        "itself, `rician` allows for noise raising weak signals, and `robust` is `wls` with less weight for "
        "corrupted echoes.",
        "--decay-fit",
    )
    correct_echoes: bool | None = setting(
        None,
        "Measure and allow for the faults that echoes share: a noise floor, a gain between odd and even "
        "echoes, and shared noise. Unset: on with `auto` and `robust`, and off with the other fits, which "
        "then take the echoes as they are.",
    )
    wls_passes: Count = setting(
        1, "How many times `wls` and `robust` update the echoes' weights and fit again.", ge=1, le=20
    )
    min_echoes: Count = setting(4, "R2* is fitted only if some contrast has at least this many echoes.", ge=2)
    signal: Literal["intercept", "average"] = setting(
        "intercept",
        "Compute the maps from the signal at TE = 0 (`intercept`), or from the mean over the echo times "
        "that all contrasts share (`average`).",
    )

    @property
    def corrects_echoes(self) -> bool:
        return self.fit in ("auto", "robust") if self.correct_echoes is None else self.correct_echoes

    def with_fit(self, method: str) -> "DecaySettings":
        """Return the settings with the `method` that `fit` stands for in one run, and nothing unset."""
        return self.model_copy(update={"fit": method, "correct_echoes": self.corrects_echoes})


class MapSettings(Section):
    """R1, MTsat and the amplitude, which is PD before its calibration."""

    angle_model: Literal["rational", "small-angle"] = setting(
        "rational",
        "Which approximation of the signal equation gives R1 and the amplitude. `small-angle` assumes "
        "small flip angles, and `rational` also holds for larger ones.",
    )
    mtsat_model: Literal["helms", "lipp"] = setting(
        "helms",
        "The formula that corrects MTsat for the transmit field. `helms` was calibrated in living people at "
        "3 and 7 T, and `lipp` in brains after death at 7 T.",
    )
    mtsat_constant: FiniteNumber | None = setting(
        None,
        "The constant C in the formula of `mtsat_model`, which depends on the MT pulse. Unset: for "
        "`helms` 0.4, or 0.34 above 5 T; for `lipp` 1.2.",
        gt=-5,
        lt=5,
    )
    errors: bool = setting(
        True,
        "Write the maps that show artefacts: the decay fit's residuals, the published error that follows "
        "from them, and mSNR (a map divided by that error).",
    )
    standard_errors: bool = setting(
        True,
        "Write each map's standard error (its uncertainty from noise), and the degrees of freedom that a "
        "confidence interval needs.",
    )
    r1_limits: Limits | None = setting(None, "Voxels with R1 (1/s) outside [low, high] are marked invalid.")
    r2star_limits: Limits | None = setting(
        None, "Voxels with R2* (1/s) outside [low, high] are marked invalid."
    )
    mtsat_limits: Limits | None = setting(
        None, "Voxels with MTsat (percent) outside [low, high] are marked invalid."
    )
    mask_air: bool = setting(True, "Leave the air around the head out of the maps.")

    @model_validator(mode="after")
    def _ordered(self) -> "MapSettings":
        limits = (self.r1_limits, self.r2star_limits, self.mtsat_limits)
        if any(pair and pair[0] >= pair[1] for pair in limits):
            raise ValueError("limits are [low, high], with low below high")
        if self.mtsat_model == "helms" and (self.mtsat_constant or 0) >= 1:
            raise ValueError("mtsat_constant must be below 1 for the helms model")
        return self


class TransmitSettings(Section):
    """The transmit field."""

    method: Literal["auto", "unicort", "none"] = setting(
        "auto",
        "Where the transmit field comes from. `auto` takes the session's transmit scan or, for a human "
        "brain without one, estimates the field from R1 (UNICORT). Above 4 T, that estimate counts as usable "
        "only with `unicort`.",
        "--transmit",
    )
    source: Literal[tuple(TRANSMIT_METHODS)] | None = setting(  # type: ignore[valid-type]
        None, "Consider only this kind of transmit scan."
    )
    fwhm: FiniteNumber | None = setting(
        None,
        "FWHM, in mm, of the transmit field's smoothing. Unset: 8, less for a small object, and 0 for a "
        "supplied TB1map.",
        ge=0,
        le=100,
    )
    scale: Literal["auto", "ratio", "percent"] | Annotated[FiniteNumber, Field(gt=0)] = setting(
        "auto",
        "Unit of a supplied TB1map, or the value in it that means the flip angle set on the scanner. "
        "`auto` follows the sidecar's `Units`, or else sees whether the median is near 1 or 100.",
    )
    median_limits: Limits = setting(
        (50.0, 150.0), "A field whose median (percent) lies outside these stops the run."
    )
    epi_t1: FiniteNumber | None = setting(
        None,
        "The brain's T1, in seconds, that is assumed for an SE/STE transmit scan (`TB1EPI`). Unset: 1.192 "
        "at 3 T and 1.633 at 7 T.",
        gt=0.01,
        le=10,
    )
    epi_pairs: Count = setting(
        5,
        "How many of that scan's pairs of spin echo (SE) and stimulated echo (STE) are used in each voxel. "
        "Those with the most signal are taken.",
        ge=2,
        le=8,
    )
    epi_branches: Count = setting(
        2,
        "How many solutions are tried for the flip angle φ of an SE/STE pair: φ, π − φ and, with 3, also π "
        "+ φ.",
        ge=2,
        le=3,
    )
    epi_max_deviation: FiniteNumber = setting(
        5.0,
        "Discard voxels where the transmit fields from the SE/STE pairs have a standard deviation above "
        "this, in percent.",
        gt=0,
    )
    epi_max_offset: FiniteNumber = setting(
        110.0,
        "Discard voxels of an SE/STE scan where the B0 map shows a larger frequency offset than this, in Hz.",
        gt=0,
    )
    phase_units: (
        Literal["auto", "radians", "milliradians", "4096", "degrees"] | Annotated[FiniteNumber, Field(gt=0)]
    ) = setting(
        "auto",
        "Unit of the phase images, or the number that stands for a whole turn in them. `4096` means that a "
        "whole turn spans ±4096 or 0..4095.",
    )
    mt_pulse: str | None = setting(
        None,
        "A part of the name of the transmit scan that measures the MT pulse's own field. Unset: a scan with "
        "`acq-MTpulse`, if there is one.",
        "--mt-transmit",
        "TEXT",
        min_length=1,
    )
    unicort_pd: bool = setting(
        False, "Correct the amplitude, and so PD, with UNICORT's estimate of the transmit field."
    )
    unicort_mtsat: bool = setting(True, "Correct MTsat with UNICORT's estimate of the transmit field.")

    @field_validator("phase_units", mode="before")
    @classmethod
    def _named_by_its_number(cls, value: Any) -> Any:
        return "4096" if value == 4096 else value


class ReceiveSettings(Section):
    """The receive field."""

    method: Literal["auto", "joint", "body", "ratio", "generative", "none"] = setting(
        "auto",
        "How the receive field is found from the calibration scans. `body` divides head-coil by body-coil "
        "images, `ratio` divides each contrast's head-coil image by the PDw's, `joint` fits a smooth "
        "function to that ratio, and `generative` fits one model to all the images. Without a head-coil "
        "image for each contrast, `auto` follows the field's change from the head's own shading and motion.",
        "--receive",
    )
    fwhm: FiniteNumber = setting(
        12.0,
        "FWHM, in mm, of the smoothing for `ratio` and for dividing by a body-coil image. The default "
        "shrinks for a small object, but any other value does not.",
        ge=0,
        le=100,
    )
    rounds: Count = setting(15, "Number of iterations of the `generative` method.", ge=1, le=200)
    lambda_array: FiniteNumber = setting(
        1e3, "How smooth `generative` makes the fields of head-coil images. Higher is smoother.", gt=0
    )
    lambda_body: FiniteNumber = setting(
        1e8, "How smooth `generative` makes the fields of body-coil images. Higher is smoother.", gt=0
    )


class SpoilingSettings(Section):
    """Imperfect spoiling: signal that survives from one pulse to the next, and biases R1."""

    enabled: bool | None = setting(
        None,
        "Correct R1 for imperfect spoiling, and stop if a fact is missing for that. Unset: correct it if the "
        "sidecars or these settings state all that is needed.",
        "--spoiling-correction",
    )
    a_ms: tuple[FiniteNumber, FiniteNumber, FiniteNumber] | None = setting(
        None,
        "Your own coefficients for the correction T1 = a(f) + b(f) · uncorrected T1, where f is the "
        "transmit field. Give the three of a(f), in ms, highest power first.",
    )
    b: tuple[FiniteNumber, FiniteNumber, FiniteNumber] | None = setting(
        None,
        "The three coefficients of b(f), highest power first. Without `a_ms` and `b`, both come from a "
        "simulation that uses the settings below.",
    )
    phase_increment_deg: FiniteNumber | None = setting(
        None,
        "The sequence's phase increment for RF spoiling, in degrees. Unset: the sidecar's "
        "`SpoilingRFPhaseIncrement`.",
        ge=0,
        le=360,
    )
    gradient_ms: tuple[FiniteNumber, ...] | None = setting(
        None,
        "Durations, in ms, of the spoiler gradients that end each TR. Unset: the sidecar's "
        "`SpoilingGradientDuration`.",
        min_length=1,
    )
    gradient_mt_per_m: tuple[FiniteNumber, ...] | None = setting(
        None,
        "Amplitudes of those gradients, in mT/m. Unset: from the sidecar's `SpoilingGradientMoment`.",
        min_length=1,
    )
    t2_ms: FiniteNumber | None = setting(
        None, "T2 of the simulated tissue, in ms. Unset: 70 at 3 T and 40 at 7 T.", ge=1, le=3000
    )
    diffusivity_um2_per_ms: FiniteNumber = setting(
        0.8, "Diffusivity of the simulated tissue, in µm²/ms.", ge=0, le=5
    )
    t1_ms: tuple[Annotated[FiniteNumber, Field(ge=50, le=10000)], ...] = setting(
        tuple(float(t) for t in range(500, 2001, 100)),
        "The T1 values that are simulated, in ms.",
        min_length=2,
    )
    b1_percent: tuple[Annotated[FiniteNumber, Field(ge=5, le=300)], ...] | None = setting(
        None,
        "The transmit fields that are simulated, in percent. Unset: 70 to 130, and 40 to 160 above 4 T.",
        min_length=3,
    )

    @model_validator(mode="after")
    def _paired(self) -> "SpoilingSettings":
        if (self.a_ms is None) != (self.b is None):
            raise ValueError("give a_ms and b together")
        if len(self.gradient_ms or ()) != len(self.gradient_mt_per_m or ()):
            raise ValueError("gradient_ms and gradient_mt_per_m need one entry for each lobe")
        return self


class RepeatSettings(Section):
    """Repeated runs."""

    combine: Literal["robust", "mean"] | None = setting(
        None,
        "Combine the runs of a session. `mean` averages them, and `robust` favours the run with the "
        "smaller error in each voxel. Unset: each run stands alone.",
        "--combine-repeats",
    )
    k: FiniteNumber = setting(
        0.1,
        "How gradually `robust` takes weight from a run as its error exceeds the others'. A smaller value "
        "favours the better run more strongly.",
        gt=0,
        le=10,
    )


class AnatomySettings(Section):
    """Segmentation and PD calibration."""

    enabled: bool = setting(
        True,
        "Segment the brain, calibrate PD and warp the maps to the template. Switch off for phantoms, "
        "animals and slabs (scans of a part of the brain).",
        "--no-anatomy",
        flag_help="Skip segmentation, PD calibration and normalisation, as phantoms, animals and slabs need.",
    )
    remove_bias: bool = setting(
        True, "Remove the smooth shading that the receive field leaves in the amplitude (uncalibrated PD)."
    )
    calibrate: bool = setting(
        True, "Turn the amplitude into PD, by scaling it with the tissue that `pd_reference` names."
    )
    pd_reference: Literal["white-matter", "ventricles"] = setting(
        "white-matter",
        "What PD is relative to. `white-matter` is taken to hold `white_matter_pd`, which hides a change of "
        "all white matter. The fluid of the `ventricles` is taken to hold 100%.",
        "--pd-reference",
    )
    find_lesions: bool = setting(True, "Search the brain for damaged tissue, unless you supply a mask of it.")
    longitudinal: bool = setting(
        False,
        "Register a person's sessions to their average head position (the midpoint), and give them one "
        "anatomy and one warp to the template.",
        "--longitudinal",
    )
    white_matter_pd: FiniteNumber = setting(
        69.0, "The PD that white matter is assumed to have, in percent.", gt=1, le=100
    )
    white_matter_threshold: FiniteNumber = setting(
        0.95,
        "The share of white matter that a voxel needs to be used for PD's calibration and the motion index.",
        ge=0.5,
        le=1,
    )


class SpaceSettings(Section):
    """Template space."""

    outputs: tuple[str, ...] = setting(
        (f"{DEFAULT_TEMPLATE}:res-1",),
        "The spaces in which maps are written, besides the scan's own: a template's TemplateFlow name, "
        "`ACPC` (the head in a standard position, without a warp), `study` (your cohort's own template), "
        "or `none`. Add `:res-MM` to a space to set its voxel size.",
        "--output-spaces",
        "SPACE",
        min_length=1,
    )
    smoothing: FiniteNumber = setting(
        6.0,
        "FWHM, in mm, of the smoothing of the maps within GM and within WM.",
        "--smoothing",
        "MM",
        ge=0,
        le=50,
    )
    tissue_weights: Literal["pure", "published"] = setting(
        "pure",
        "Which voxels count in a smoothed map. `pure` prefers the voxels that hold no other tissue, so "
        "that atrophy hardly changes the result. `published` weights each voxel by its share of the "
        "tissue, as the hMRI toolbox does.",
    )

    @field_validator("outputs")
    @classmethod
    def _spaces(cls, values: tuple[str, ...]) -> tuple[str, ...]:
        for value in values:
            match = re.fullmatch(r"(?:[A-Za-z0-9]+|(?:[A-Za-z0-9]+:)?res-(\d+(?:\.\d+)?))", value)
            if not match or not 0.3 <= float(match[1] or 1) <= 8:
                raise ValueError("write NAME or NAME:res-MM, with 0.3 to 8 mm")
        if "none" in values and len(values) > 1:
            raise ValueError("`none` cannot stand beside other spaces")
        return values


class OutputSettings(Section):
    """What the participant level stores."""

    level: Literal["minimal", "full"] = setting(
        "full",
        "`minimal` writes only the maps, their standard errors, and what the group level and the report "
        "need. It takes about a third of the disk.",
        "--output-level",
    )
    precision: Literal["rounded", "full"] = setting(
        "rounded",
        "`rounded` stores each map to within 0.025% and each error to within 0.4%, which halves the files. "
        "`full` stores every digit that was computed.",
    )
    keep_face: bool = setting(
        False, "Leave the face in the images and in the report's pictures.", "--keep-face"
    )


class RunSettings(Section):
    """Resources. None of these changes a result."""

    nprocs: Count | None = setting(
        None, "CPUs to use in all. Unset: those given to the job.", "--nprocs", "N", ge=1
    )
    omp_nthreads: Count | None = setting(
        None,
        "Threads for one participant. Unset: the CPUs are shared out evenly.",
        "--omp-nthreads",
        "N",
        ge=1,
    )
    mem_gb: FiniteNumber | None = setting(
        None, "Memory to stay within. Unset: what the job was given.", "--mem-gb", "GB", gt=0
    )
    work_dir: str | None = setting(
        None, "Folder for the group level's scratch files. Unset: the output folder.", "--work-dir", "DIR"
    )
    cluster: str | None = setting(
        None,
        "Run on a computing cluster. Give a Dask scheduler's address, or a TOML file that describes a job "
        "queue.",
        "--cluster",
        "ADDRESS|FILE",
    )
    overwrite: bool = setting(
        False, "Redo finished work, and let it replace the results of another model or study.", "--overwrite"
    )


class Settings(Section):
    """Every setting of a run."""

    input: InputSettings = Field(default_factory=InputSettings)
    scans: ScanSettings = Field(default_factory=ScanSettings)
    align: AlignSettings = Field(default_factory=AlignSettings)
    denoise: DenoiseSettings = Field(default_factory=DenoiseSettings)
    decay: DecaySettings = Field(default_factory=DecaySettings)
    maps: MapSettings = Field(default_factory=MapSettings)
    transmit: TransmitSettings = Field(default_factory=TransmitSettings)
    receive: ReceiveSettings = Field(default_factory=ReceiveSettings)
    spoiling: SpoilingSettings = Field(default_factory=SpoilingSettings)
    repeats: RepeatSettings = Field(default_factory=RepeatSettings)
    anatomy: AnatomySettings = Field(default_factory=AnatomySettings)
    dephasing: optional.DephasingSettings = Field(default_factory=optional.DephasingSettings)
    susceptibility: optional.SusceptibilitySettings = Field(default_factory=optional.SusceptibilitySettings)
    g_ratio: optional.GRatioSettings = Field(default_factory=optional.GRatioSettings)
    synthetic: optional.SyntheticSettings = Field(default_factory=optional.SyntheticSettings)
    space: SpaceSettings = Field(default_factory=SpaceSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)
    group: GroupSettings = Field(default_factory=GroupSettings)
    run: RunSettings = Field(default_factory=RunSettings)

    @model_validator(mode="after")
    def _tissues_where_needed(self) -> "Settings":
        if self.transmit.method == "unicort" and not self.anatomy.enabled:
            raise ValueError("--transmit unicort needs tissue maps, so it cannot go with --no-anatomy")
        if self.transmit.mt_pulse and self.transmit.method != "auto":
            raise ValueError("--mt-transmit needs a transmit scan for the excitation too; drop --transmit")
        if self.anatomy.longitudinal and not self.anatomy.enabled:
            raise ValueError("--longitudinal needs tissue maps, so it cannot go with --no-anatomy")
        return self
