"""All that is needed to open what earlier releases stored. Other code sees only today's form."""

import itertools
import shlex
from typing import Any

# What ran before these settings existed, and so holds for results that do not record them.
UNRECORDED_SETTINGS = {
    "space.tissue_weights": "published",
    "output.precision": "full",
    "output.level": "full",
    "output.keep_face": True,
    "anatomy.find_lesions": None,  # such a segmentation has not found the deep nuclei either
}
# Each goes to the check that took its place.
_RETIRED_CODES = {
    "prescan-normalisation": "unlike-scans",
    **dict.fromkeys(
        ("distortion-correction", "unlike-coil-or-scanner", "unlike-voxels", "label-contradicts-metadata"),
        "unlike-sidecars",
    ),
    **dict.fromkeys(
        ("unused-receive-map", "unused-receive-scan", "receive-scans-unlike-contrasts"), "unused-scan"
    ),
    "dangling-b0-source": "dangling-target",
    "poor-fit": "echoes-disagree",
    "registration-failed": "not-registered",
    "unjoined-contrasts": "map-not-made",
}


def migrate_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Return settings, which are by dotted key, without the retired ones that a saved file lists."""
    settings = {key: value for key, value in stored.items() if key != "group.resampling"}
    if settings.pop("receive.auto", None) == "ratio" and settings.get("receive.method", "auto") == "auto":
        settings["receive.method"] = "ratio"
    return settings


def migrate_metrics(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a job's metrics file in today's form."""
    if isinstance(stored.get("Warnings"), list):
        stored = stored | {"Warnings": list(map(_with_todays_code, stored["Warnings"]))}
    if not isinstance(stored.get("Settings"), dict):
        return stored
    return stored | {"Settings": migrate_settings(stored["Settings"])}


def _with_todays_code(warning: Any) -> Any:
    code = str(warning.get("Code")) if isinstance(warning, dict) else ""
    return warning | {"Code": _RETIRED_CODES[code]} if code in _RETIRED_CODES else warning


def migrate_model(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the record of a group model in today's form.

    Version 0.1.0 had no criterion of significance, and its p-values could be too small.
    """
    if not isinstance(stored.get("Settings"), dict) or not stored.get("Analyses"):
        return stored  # the reader says what is missing
    analyses = [
        {"PositiveCoefficients": stored["Settings"]["positive"]} | entry for entry in stored["Analyses"]
    ]
    earlier = {"Scans": analyses[0]["People"], "Criterion": "voxel", "Outdated": "Criterion" not in stored}
    today = {
        "Analyses": analyses,
        "Settings": {key: value for key, value in stored["Settings"].items() if key != "resampling"},
        "Contrasts": list(map(_with_ways, stored.get("Contrasts", []))),
    }
    return earlier | with_selection(stored) | today


def _with_ways(contrast: Any) -> Any:
    """Before 0.8.0, a contrast was resampled in one way."""
    if not isinstance(contrast, dict) or "Resampling" not in contrast:
        return contrast
    way = {"Name": contrast["Resampling"]} | {key: contrast.get(key) for key in ("Resamplings", "Exhaustive")}
    return contrast | {"Ways": [way]}


def with_selection(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the record of a group result with its selection, which before 0.8.0 only its command held."""
    if "Selection" in stored:
        return stored
    words = [part for word in shlex.split(str(stored.get("Command", ""))) for part in word.split("=", 1)]

    def values(option: str, prefix: str) -> list[str]:
        starts = [n + 1 for n, word in enumerate(words) if word.replace("_", "-") == option]
        given = (itertools.takewhile(lambda word: not word.startswith("-"), words[n:]) for n in starts)
        return sorted({word.removeprefix(prefix) for word in itertools.chain(*given)})

    selection = {
        "Participants": values("--participant-label", "sub-"),
        "Sessions": values("--session-label", "ses-"),
    }
    return stored | {
        "Selection": selection | {"FilterFile": next(iter(values("--bids-filter-file", "")), None)}
    }
