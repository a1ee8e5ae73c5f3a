"""Telling what each series is, from its metadata and then from its name."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_hmri.discovery.index import FIELDS
from bids_hmri.errors import UsageError, suggest
from bids_hmri.importer.sources import Series
from bids_hmri.text.documents import read_toml

TRANSMIT_KINDS = ("TB1EPI", "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM", "TB1map")
KINDS = ("MPM", *TRANSMIT_KINDS, "B0", "head", "body", "ignore")
_BY_NAME = {
    "ignore": r"local[i]|scout|survey|mp2?rage",
    "TB1EPI": r"se_?ste|b1.*epi|epi.*b1",
    "TB1AFI": r"(?<![a-z])afi|afib1",
    "TB1TFL": r"tfl.*b1|b1.*tfl",
    "TB1RFM": r"rf_?map",
    "TB1DAM": r"(?<![a-z])dam(?![a-z])|double.?angle",
    "B0": r"field_?map|b0_?map",
}


def apply_corrections(series: Sequence[Series], path: Path) -> None:
    """Tables [series.N] or [series."protocol name"], each with a `kind` or with sidecar fields."""
    document = read_toml(path)
    tables = document.pop("series", {})
    if (
        document
        or not isinstance(tables, dict)
        or not all(isinstance(table, dict) for table in tables.values())
    ):
        raise UsageError(f'{path} may hold only tables such as [series.5] or [series."protocol name"].')
    for selector, table in tables.items():
        if not (chosen := [s for s in series if selector.strip() in (str(s.number), s.name)]):
            raise UsageError(
                f"{path}: there is no series '{selector}'. "
                f"{suggest(selector, [*(s.name for s in series), *(str(s.number) for s in series)])}"
            )
        for key, value in table.items():
            if key not in ("kind", *FIELDS):
                raise UsageError(
                    f"{path}: '{key}' is no field that can be corrected. {suggest(key, ('kind', *FIELDS))}"
                )
            if key == "kind" and value not in KINDS:
                raise UsageError(f"{path}: '{value}' is no kind of series. {suggest(str(value), KINDS)}")
            for one in chosen:
                _correct(one, key, value, path)


def _correct(series: Series, key: str, value: Any, path: Path) -> None:
    if key == "kind":
        series.kind = value
        return
    values, count = value if isinstance(value, list) and key != "ImageType" else [value], len(series.pictures)
    if len(values) not in (1, count, count / len(series.echo_times)):
        raise UsageError(
            f"{path}: {key} lists {len(values)} values for series {series.number}. Give one, or one for "
            f"each of its {count} images or for each acquisition."
        )
    for n, picture in enumerate(series.pictures):
        picture.metadata[key] = values[n * len(values) // count]


def recognise(series: Sequence[Series]) -> None:
    for one in series:
        one.kind = one.kind or _kind(one, series)
    for one in series:
        if one.first.is_phase and one.kind not in ("B0", "MPM", "TB1TFL", "TB1RFM", "ignore"):
            one.kind = "ignore"
            one.remarks.append("the phase of a calibration scan is not needed")


def _kind(series: Series, everything: Sequence[Series]) -> str:
    first, name = series.first, series.name.lower()
    twins = [
        other for other in everything if other.name == series.name and abs(other.number - series.number) <= 1
    ]
    named = next((kind for kind, pattern in _BY_NAME.items() if re.search(pattern, name)), None)
    if named:
        return named
    if any(is_angle_map(twin) for twin in twins):
        return "TB1TFL"
    if len(series.echo_times) == 2 and len(series.pictures) >= 6 and "b1" in name:
        return "TB1EPI"
    shapes = sorted((twin.first.is_phase, len(twin.pictures)) for twin in twins)
    if (False, 2) in shapes and (True, 1) in shapes:
        return "B0"
    sequence, repetition = (
        first.words("ScanningSequence"),
        first.number("RepetitionTimeExcitation") or first.number("RepetitionTime") or 0,
    )
    spoiled = (
        not sequence & {"IR", "EP", "SE"}
        and not first.number("InversionTime")
        and "DERIVED" not in first.words("ImageType")
        and repetition < 0.25
    )
    coarse = first.header.grid.spacing.min() >= 3.5
    if (
        spoiled
        and len(series.pictures) == 1
        and (re.search(r"smap|sens", name) or (coarse and not re.search(r"pdw|t1w|mtw", name)))
    ):
        coils = first.words("CoilString", "ReceiveCoilName", "ReceiveCoilActiveElements")
        return (
            "body" if coils & {"BC", "BODY"} or re.search(r"qbc|body|(?<![a-z])bc(?![a-z])", name) else "head"
        )
    if (
        spoiled
        and len(series.pictures) == len(series.echo_times)
        and (len(series.echo_times) > 1 or re.search(r"pdw|t1w|mtw|mpm|flash|gre.?(mt|t1)", name))
    ):
        return "MPM"
    series.remarks.append("not recognised; give its `kind` in a corrections file if it is needed")
    return "ignore"


def is_angle_map(series: Series) -> bool:
    return (
        "FLIP ANGLE MAP" in series.first.words("ImageType")
        or "flip angle map" in str(series.first.metadata.get("ImageComments")).lower()
    )


def has_mt_pulse(series: Series) -> bool:
    first = series.first
    if isinstance(state := first.metadata.get("MTState"), bool):
        return state
    if first.words("ScanOptions", "SequenceVariant") & {"MT", "MTC"}:
        return True
    by_name = bool(re.search(r"mtw|mt.?on|mt1|(?<![a-z])mt(?![a-z0-9])(?!.?off)", series.name.lower()))
    if by_name and not series.remarks:
        series.remarks.append(
            "taken as MT-weighted from its name alone; set MTState in a corrections file if that is wrong"
        )
    return by_name
