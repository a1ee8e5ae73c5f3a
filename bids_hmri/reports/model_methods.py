"""The methods text of a group model, from the record of what ran."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

_CRITERIA = {
    "voxel": "voxel family-wise p",
    "cluster": "cluster family-wise p",
    "tfce": "TFCE family-wise p",
    "FDR": "false discovery rate",
}
_VARIANCES = {
    "sandwich": "came from a sandwich variance (HC2) with approximate degrees of freedom",
    "sandwich over blocks": "came from a sandwich variance over the blocks (CR2) with approximate degrees of "
    "freedom",
    "own noise": "took each participant's variance from the noise of their own map",
}


def criterion_of(model: dict[str, Any]) -> str:
    kind = model.get("Criterion", "voxel" if model["Settings"]["permutations"] else "FDR")
    return "family-wise p" if kind == "voxel" and "Regions" in model else _CRITERIA[kind]


def size_of(model: dict[str, Any], noun: str = "people") -> str:
    people = model["Analyses"][0]["People"]
    scans = model.get("Scans", people)
    return f"{people} {noun}" if scans == people else f"{scans} scans of {people} {noun}"


def model_methods(model: dict[str, Any], columns: Sequence[str]) -> str:
    settings, analyses = model["Settings"], model["Analyses"]
    text = [*_data(model, columns), *_repeated_measures(model)]
    if settings["exclude_worst"]:
        text.append(f"The worst {settings['exclude_worst']:g}% by motion index were excluded.")
    text += _weights(settings, analyses)
    text += _tests(model) if "Criterion" in model else _tests_of_first_release(settings)
    tail = settings.get("tail", "two")
    sides = "two-sided" if tail == "two" else f"one-sided, for {tail} effects"
    return " ".join([*text, f"Tests of t were {sides}; false discovery rates follow Benjamini and Hochberg."])


def _data(model: dict[str, Any], columns: Sequence[str]) -> Iterator[str]:
    maps, tissues = (", ".join(dict.fromkeys(a[key] for a in model["Analyses"])) for key in ("Map", "Tissue"))
    verb = "were" if "," in maps else "was"
    what = f"{maps} in {tissues} {verb} analysed voxel by voxel"
    if "Regions" in model:
        regions = max(analysis["VoxelsTested"] for analysis in model["Analyses"])
        what = f"{maps} {verb} analysed in {regions} regions of the atlas '{model['Regions']}'"
    yield f"For {size_of(model, 'participants')}, {what} with a general linear model ({', '.join(columns)})."
    if "VolumeSmoothingFWHM" in model:
        yield (
            "Volume was the tissue's share times the warp's Jacobian determinant, smoothed by a Gaussian of "
            f"{model['VolumeSmoothingFWHM']:g} mm FWHM."
        )
    if mask := model["Settings"].get("mask"):
        voxels = sum(a["VoxelsInMask"] for a in model["Analyses"] if a["Map"] == model["Analyses"][0]["Map"])
        yield (
            f"Tests and their corrections were confined to a search volume of {voxels} voxels "
            f"({PurePath(mask).name})."
        )


def _repeated_measures(model: dict[str, Any]) -> Iterator[str]:
    if model.get("Blocks"):
        column = model["Settings"]["blocks"]
        yield (
            f"The model was marginal (Guillaume 2014): the {model['Blocks']} blocks, one for each "
            f"{f'value of {column}' if column else 'participant'}, counted as independent, and the scans "
            "within a block could have any covariance."
        )
    if model.get("WithinPeople"):
        yield (
            f"What changed between visits ({', '.join(model['WithinPeople'])}) was split into each "
            "participant's mean and the change from it."
        )
    elif model["Settings"].get("longitudinal") and model["Settings"]["time_varying"] == "pooled":
        yield "Changes within participants and differences between them shared their coefficients."


def _scope(chosen: Sequence[dict[str, Any]], analyses: Sequence[dict[str, Any]]) -> str:
    if len(chosen) == len(analyses):
        return ""
    return " for " + ", ".join(f"{analysis['Map']} in {analysis['Tissue']}" for analysis in chosen)


def _weights(settings: dict[str, Any], analyses: Sequence[dict[str, Any]]) -> Iterator[str]:
    columns, groups = settings["quality_columns"], settings["variance_groups"]
    indices = f"the quality indices {', '.join(columns)}" if columns else "their motion degradation indices"
    if modelled := [analysis for analysis in analyses if analysis["MaxPower"]]:
        powers = " and ".join(
            f"{power}{_scope([a for a in modelled if a['MaxPower'] == power], analyses)}"
            for power in sorted({analysis["MaxPower"] for analysis in modelled})
        )
        yield (
            "Participants were weighted by the inverse of a variance modelled as a polynomial of "
            f"{indices}, up to the power {powers}, estimated by restricted maximum likelihood (QUIQI; Lutti "
            "2022, Corbin 2023)."
        )
        if positive := [a for a in modelled if a.get("PositiveCoefficients", settings["positive"])]:
            yield f"Its coefficients were kept from being negative{_scope(positive, modelled)}."
    if plain := [analysis for analysis in analyses if not analysis["MaxPower"]]:
        if groups or any(analysis["Kappa"] for analysis in plain):
            yield f"The variances did not depend on {indices}{_scope(plain, analyses)}."
        else:
            yield f"All participants counted equally{_scope(plain, analyses)}."
    if local := [analysis for analysis in analyses if analysis["Kappa"]]:
        yield (
            "A multiple of each participant's smoothed squared standard error was added to their variance in "
            f"each voxel{_scope(local, analyses)}."
        )
    if groups:
        yield f"Each level of {groups} had a variance model of its own."


def resampling_in_words(contrast: dict[str, Any]) -> str:
    count = (
        f"all {contrast['Resamplings']}" if contrast["Exhaustive"] else f"{contrast['Resamplings']} random"
    )
    if contrast["Variance"] == "sandwich over blocks":
        return f"{count} sign flips of each block's residuals under the reduced model (a wild bootstrap)"
    if contrast["Resampling"] == "sign flips":
        return f"{count} sign flips of the reduced model's residuals"
    return f"{count} relabellings of the participants, each scaled by the noise of their own map"


def _tests(model: dict[str, Any]) -> Iterator[str]:
    by_method: dict[str, list[str]] = {}
    for contrast in model["Contrasts"]:
        yield f"The contrast {contrast['Name']} tested {contrast['Tested']}."
        method = f"uncorrected p-values {_VARIANCES[contrast['Variance']]}"
        if contrast["Resamplings"]:
            method += f", and family-wise p-values from {resampling_in_words(contrast)}"
        by_method.setdefault(method, []).append(contrast["Name"])
    for method, names in by_method.items():
        yield f"For {', '.join(names)}, {method}."
    yield from _criterion(model)


def _criterion(model: dict[str, Any]) -> Iterator[str]:
    settings, regional = model["Settings"], "Regions" in model
    if model["Criterion"] in ("voxel", "cluster") and not regional:
        yield f"Clusters were formed at a nominal p < {settings['cluster_p']:g} and judged by their extent."
    if settings.get("tfce") or settings.get("criterion") == "tfce":
        yield (
            "Threshold-free cluster enhancement (TFCE; Smith 2009) was integrated exactly, with E = 0.5, H "
            "= 2 and six neighbours."
        )
    if settings.get("joint_maps"):
        statistic = (
            "a Wald test with the sandwich covariance" if model["Blocks"] else "the Hotelling-Lawley trace"
        )
        yield (
            f"All maps were also tested jointly, by {statistic}, with the mean of their modelled variances. "
            "A map's share was its part of that statistic after symmetric decorrelation."
        )
    yield (
        f"A result counted as significant at a {criterion_of(model)} < 0.05, corrected across the "
        f"{'regions' if regional else 'tissues'} of its map; it was also judged across all maps, but not "
        "across contrasts."
    )
    if regional:
        yield "Intervals are two-sided at 95%, and are not corrected for the number of regions."


def _tests_of_first_release(settings: dict[str, Any]) -> Iterator[str]:
    if settings["permutations"]:
        yield (
            "Family-wise error was controlled within each map and tissue, for voxels and for cluster extent "
            f"(forming threshold p < {settings['cluster_p']:g}), by {settings['permutations']} Freedman-Lane "
            "permutations of the whitened residuals."
        )
