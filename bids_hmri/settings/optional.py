"""The settings of the optional steps. Each is the module of `participant.optional` named as its section."""

from typing import Literal

from pydantic import model_validator

from bids_hmri.settings.sections import Count, FiniteNumber, Section, setting


class DephasingSettings(Section):
    """Dephasing: the loss of signal where the main field (B0) changes steeply, which inflates R2*."""

    enabled: bool = setting(
        False,
        "Correct R2* and the signals at TE = 0 for the signal that is lost where B0 changes steeply. This "
        "needs the echoes' phase or a B0 map.",
        "--dephasing-correction",
    )
    source: Literal["auto", "phase", "b0-map"] = setting(
        "auto", "Where the B0 field comes from. `auto` prefers the echoes' phase."
    )
    response: Literal["measured", "box"] = setting(
        "measured",
        "How the loss of signal is predicted: `measured` learns it from the scan's own decay curves, and "
        "`box` assumes box-shaped voxels. `box` overcorrects most 3D scans.",
    )


class OptionalStepSettings(Section):
    """The base of a section whose `enabled` asks for an optional step."""

    enabled: bool


class SusceptibilitySettings(OptionalStepSettings):
    """Magnetic susceptibility: how strongly tissue is magnetised in the main field."""

    enabled: bool = setting(False, "Map magnetic susceptibility from the echoes' phase.", "--susceptibility")
    phase_sign: Literal["auto", "positive", "negative"] = setting(
        "auto",
        "`positive` if the stored phase grows where the field is higher. `auto` decides from the data or, "
        "failing that, from the scanner's make.",
        "--phase-sign",
    )
    penalty: FiniteNumber | None = setting(
        None,
        "Weight, in ppm, of the penalty on differences between neighbouring voxels (total variation); more "
        "gives a smoother map. Unset: 0.12 times the noise of the field, and at least 0.0002.",
        ge=1e-6,
        le=1e-2,
    )
    trust_phase: bool = setting(
        False,
        "Use phase even if it seems filtered or damaged, both for susceptibility and for dephasing. You "
        "still get the warning.",
    )


class SyntheticSettings(OptionalStepSettings):
    """The synthetic T1w, and the timing of the MPRAGE (the usual anatomical scan) that it imitates."""

    enabled: bool = setting(
        False,
        "Compute an image from the maps that looks like an MPRAGE (the usual anatomical T1w), but lacks "
        "its shading.",
        "--synthetic-t1w",
    )
    repetition_time: FiniteNumber = setting(2.3, "Seconds from one inversion to the next.", ge=0.5, le=10)
    inversion_time: FiniteNumber = setting(
        0.9,
        "Seconds from the inversion to the middle of the excitations that follow it (the centre of k-space).",
        ge=0.1,
        le=5,
    )
    flip_angle: FiniteNumber = setting(9.0, "Flip angle of the excitations, in degrees.", ge=1, le=30)
    echo_spacing: FiniteNumber = setting(0.007, "Seconds from one excitation to the next.", ge=0.001, le=0.05)
    lines: Count = setting(176, "Number of excitations after each inversion.", ge=1, le=1000)

    @model_validator(mode="after")
    def _fits(self) -> "SyntheticSettings":
        half = self.lines * self.echo_spacing / 2
        if not half <= self.inversion_time <= self.repetition_time - half:
            raise ValueError(
                f"the lines take {2 * half:g} s around inversion_time, and must fit between two inversions"
            )
        return self


class GRatioSettings(OptionalStepSettings):
    """Myelin volume fraction and g-ratio."""

    enabled: bool = setting(
        False,
        "Map the myelin volume fraction and the g-ratio, with your diffusion maps from --derivatives.",
        "--g-ratio",
    )
    alpha: FiniteNumber | None = setting(
        None,
        "Your calibration: the myelin volume fraction for each percent of MTsat. It depends on the MT pulse, "
        "and has no default.",
        "--myelin-alpha",
        "ALPHA",
        gt=0,
        le=2,
    )
    offset: FiniteNumber = setting(0.0, "The myelin volume fraction where MTsat is 0.", gt=-1, lt=1)

    @model_validator(mode="after")
    def _calibrated(self) -> "GRatioSettings":
        if self.enabled and self.alpha is None:
            raise ValueError(
                "--g-ratio needs the calibration of your MT pulse. Give --myelin-alpha (g_ratio.alpha), the "
                "myelin volume fraction for each percent of MTsat"
            )
        return self
