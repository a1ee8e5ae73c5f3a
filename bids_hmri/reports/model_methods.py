"""The methods text of a group model, from the record of what ran."""

from collections.abc import Iterator, Sequence
from typing import Any

CRITERIA = {
    "voxel": "voxel family-wise p",
    "cluster": "cluster family-wise p",
    "FDR": "false discovery rate",
}


def model_methods(model: dict[str, Any], columns: Sequence[str]) -> str:
    settings, analyses = model["Settings"], model["Analyses"]
    maps, tissues = (", ".join(dict.fromkeys(a[key] for a in analyses)) for key in ("Map", "Tissue"))
    text = [
        f"For {analyses[0]['People']} participants, {maps} in {tissues} were analysed voxel by voxel with "
        f"a general linear model ({', '.join(columns)})."
    ]
    if settings["exclude_worst"]:
        text.append(f"The worst {settings['exclude_worst']:g}% by motion index were excluded.")
    text += _weights(settings, analyses)
    text += _tests(model) if "Criterion" in model else _tests_of_first_release(settings)
    return " ".join(
        [*text, "Tests of t were two-sided; false discovery rates follow Benjamini and Hochberg."]
    )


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
    if contrast["Resampling"] == "sign flips":
        return f"{count} sign flips of the reduced model's residuals"
    return f"{count} relabellings of the participants, each scaled by the noise of their own map"


def _tests(model: dict[str, Any]) -> Iterator[str]:
    by_method: dict[str, list[str]] = {}
    for contrast in model["Contrasts"]:
        yield f"The contrast {contrast['Name']} tested {contrast['Tested']}."
        method = (
            "uncorrected p-values came from a sandwich variance (HC2) with approximate degrees of freedom"
            if contrast["Variance"] == "sandwich"
            else "uncorrected p-values took each participant's variance from the noise of their own map"
        )
        if contrast["Resamplings"]:
            method += f", and family-wise p-values from {resampling_in_words(contrast)}"
        by_method.setdefault(method, []).append(contrast["Name"])
    for method, names in by_method.items():
        yield f"For {', '.join(names)}, {method}."
    if model["Criterion"] != "FDR":
        forming = model["Settings"]["cluster_p"]
        yield f"Clusters were formed at a nominal p < {forming:g} and judged by their extent."
    yield (
        f"A result counted as significant at a {CRITERIA[model['Criterion']]} < 0.05, corrected across the "
        "tissues of its map; it was also judged across all maps, but not across contrasts."
    )


def _tests_of_first_release(settings: dict[str, Any]) -> Iterator[str]:
    if settings["permutations"]:
        yield (
            "Family-wise error was controlled within each map and tissue, for voxels and for cluster extent "
            f"(forming threshold p < {settings['cluster_p']:g}), by {settings['permutations']} Freedman-Lane "
            "permutations of the whitened residuals."
        )
