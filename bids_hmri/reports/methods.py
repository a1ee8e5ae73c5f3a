"""A methods paragraph from the steps that really ran."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_hmri.core.documents import write_file
from bids_hmri.derivatives.metrics import Metrics
from bids_hmri.derivatives.steps import NONE, Steps
from bids_hmri.reports.references import bibtex, cited_in, reference_lines
from bids_hmri.settings.schema import PURE_WEIGHTS
from bids_hmri.transmit import METHODS

_RECEIVE = {
    "body": "the quotient of head- and body-coil calibration images (Papp 2016)",
    "ratio": "the quotient of each contrast's head-coil image and the reference's (Balbastre 2022)",
    "joint": "a spline through the quotient of each contrast's head-coil image and the reference's "
    "(after Balbastre 2022), freed of the aliasing that any body-coil images share",
    "generative": "a generative model of the calibration images (Balbastre 2022)",
}
_AS_MEASURED = "errors and motion indices were taken from the echoes as measured."
_FITS = {
    "ols": "log-linear least squares",
    "wls": "log-linear weighted least squares",
    "nlls": "non-linear least squares",
    "rician": "maximum likelihood under Rician noise",
    "robust": "log-linear least squares that down-weights locally corrupted echoes",
}


def participant_methods(metrics: Metrics) -> str:
    steps = metrics.steps
    if all(value == NONE for value in steps.stored().values()):
        return ""
    text = [
        f"The data were processed with bids-hmri {metrics.version}, which implements multi-parameter "
        "mapping as described by Tabelow 2019."
    ]
    if steps.alignment != NONE:
        text.append(
            f"The contrasts were registered rigidly to the {metrics.reference} and, where they had "
            "moved, resampled once with cubic B-splines."
        )
    text += _field_sentences(metrics)
    if steps.dephasing_correction != NONE:
        response, _, source = steps.dephasing_correction.partition(", ")
        model = (
            "a model of box-shaped voxels"
            if response.startswith("box")
            else "a voxel spread function (after Yablonskiy 2013) fitted to the curvature of the decay"
        )
        text.append(f"The echoes were corrected for dephasing by {model}, with the field from {source}.")
    if steps.denoising.endswith("MP-PCA"):
        text.append(f"The aligned echoes were denoised by {steps.denoising} (Veraart 2016); {_AS_MEASURED}")
    if steps.decay_fit != NONE:
        text.append(
            f"One R2* and an intercept for each contrast were fitted by {_FITS[steps.decay_fit]} "
            "(Weiskopf 2014)."
        )
    if steps.denoising.endswith("shrinkage"):
        text.append(
            "The signal levels and any R2* were denoised together, by Wiener shrinkage of local cosine "
            "transforms along their principal axes, for the measured level and correlation of the noise"
            f"{' and with the help of phase' * steps.denoising.startswith('complex')}; {_AS_MEASURED}"
        )
    text += _parameter_sentences(steps, metrics.settings)
    if steps.repeats != NONE:
        text.append(
            f"The maps are the {steps.repeats}{' (Mohammadi 2022)' * steps.repeats.startswith('robust')}."
        )
    return " ".join(text + _further_sentences(metrics) + _anatomy_sentences(metrics))


def _field_sentences(metrics: Metrics) -> list[str]:
    steps, text = metrics.steps, []
    if (transmit := steps.transmit_correction).startswith("UNICORT"):
        text.append(
            "Without a transmit scan, the transmit field was estimated from the smooth bias of apparent "
            f"R1 ({transmit})."
        )
    elif transmit != NONE:
        how = " and ".join(METHODS[method].wording for method in transmit.split("+"))
        how += ", unwarped with a B0 field map" * any(field.unwarped for field in metrics.transmit.values())
        text.append(
            f"The transmit field was obtained {how}{', for each contrast' * steps.transmit_per_contrast}."
        )
    elif "R1map" in metrics.maps:
        text.append("No transmit correction was applied.")
    if steps.mt_transmit != NONE:
        text.append(f"The MT pulse's own transmit field was obtained {METHODS[steps.mt_transmit].wording}.")
    if steps.receive_correction != NONE:
        text.append(f"Receive fields were estimated by {_RECEIVE[steps.receive_correction]}.")
    return text


def _parameter_sentences(steps: Steps, settings: dict[str, Any]) -> list[str]:
    if steps.angle_model == NONE:
        return []
    model = (
        "a fit of the Ernst equation to all angles"
        if steps.angle_model == "Ernst"
        else f"the {steps.angle_model} approximation of the Ernst equation (Helms 2008a)"
    )
    weighted = "; the amplitude remains T2*-weighted" * steps.t2star_weighted
    text = [f"R1 and the amplitude were computed from the {steps.signal} by {model}{weighted}."]
    if steps.mtsat_model != NONE:
        transmit = steps.transmit_correction
        corrected = transmit != NONE and ("MTsat" in transmit or "UNICORT" not in transmit)
        text.append(
            f"MTsat followed Helms 2008b{f', with transmit correction ({steps.mtsat_model})' * corrected}."
        )
    if steps.spoiling_correction != NONE:
        text.append("R1 was corrected for imperfect spoiling (Preibisch 2009).")
    if steps.signal.startswith("intercept") and settings["maps.errors"]:
        text.append("Error maps were propagated from the fit's residuals (Mohammadi 2022).")
    if steps.signal.startswith("intercept") and settings["maps.standard_errors"]:
        text.append("Standard errors came from the fit's covariance, with Satterthwaite degrees of freedom.")
    return text


def _further_sentences(metrics: Metrics) -> list[str]:
    steps, text = metrics.steps, []
    if steps.susceptibility != NONE:
        text.append(
            f"The field was fitted to the unwrapped phase of the {steps.susceptibility.replace('+', ', ')}, "
            "with an offset each for odd and even echoes, and its background was removed as a Laplacian "
            "boundary value problem (Zhou 2014). The mean local field was inverted with reweighted total "
            "variation, and susceptibility was referred to the mean of the brain (Bilgic 2024)."
        )
    if steps.myelin_calibration != NONE:
        text.append(
            f"The myelin volume fraction was calibrated as {steps.myelin_calibration}, and gave the g-ratio "
            "together with the axonal water fraction from diffusion (Stikov 2015)."
        )
    if steps.synthetic_t1w != NONE:
        tr, ti, angle = (
            metrics.settings[f"synthetic.{key}"]
            for key in ("repetition_time", "inversion_time", "flip_angle")
        )
        text.append(
            "A T1-weighted image was computed from R1 and the amplitude by the signal equation of an MPRAGE "
            f"(TR {tr:g} s, TI {ti:g} s, {angle:g}°)."
        )
    return text


def _anatomy_sentences(metrics: Metrics) -> list[str]:
    if (steps := metrics.steps).segmentation == NONE:
        return []
    text = [
        "Tissue maps were supplied."
        if steps.segmentation == "supplied"
        else "The maps were segmented by a mixture model with warped ICBM 2009a priors."
    ]
    if metrics.has_grey_nuclei:
        text.append(
            "Tissue fractions followed from each voxel's brightness, and the deep nuclei were found with "
            "priors from the Harvard-Oxford atlas (Desikan 2006)."
        )
    if steps.lesions != NONE:
        how = "were supplied as a mask" if steps.lesions == "supplied" else "were sought by a threshold"
        text.append(f"Lesions of white matter {how}, and left out of the healthy tissues.")
    if steps.receive_bias_removal:
        text.append("The remaining receive bias of the amplitude was removed with a smooth field.")
    if steps.pd_calibration != NONE:
        text.append(f"PD was calibrated to {steps.pd_calibration}.")
    if metrics.midpoint:
        text.append(
            "Each participant's sessions were registered rigidly to their midpoint, and shared the warp of "
            "their mean tissue maps there."
        )
    if spaces := list(dict.fromkeys(space["space"] for space in metrics.spaces if space["space"] != "ACPC")):
        pure = metrics.settings.get("space.tissue_weights") == PURE_WEIGHTS
        text.append(
            f"Maps were warped diffeomorphically to {' and '.join(spaces)}, and smoothed within grey and "
            f"white matter ({metrics.settings['space.smoothing']:g} mm FWHM; {'after ' * pure}Draganski 2011)"
            f"{', with little weight for voxels of partial volume' * pure}."
        )
    return text


def write_citation(output: Path, paragraphs: Sequence[str], name: str = "CITATION") -> None:
    text = "\n\n".join(paragraphs)
    keys = cited_in(text)
    references = "".join(f"- {line}\n" for line in reference_lines(keys))
    write_file(output / "logs" / f"{name}.md", f"{text}\n\n## References\n\n{references}")
    write_file(output / "logs" / f"{name}.bib", bibtex(keys))
