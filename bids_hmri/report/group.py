"""The cohort's page."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_hmri.core.catalogue import MAPS
from bids_hmri.core.tables import Records, read_own_table
from bids_hmri.derivatives.deviations import DeviationRecord
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.derivatives.models import QUALITY_TEXTS
from bids_hmri.derivatives.objections import Objection
from bids_hmri.report import charts
from bids_hmri.report.models import ModelSection
from bids_hmri.report.page import TITLES, write_page
from bids_hmri.report.reliability import reliability_section

_CHARTED = re.compile(
    r"mdi_(?!mean)|motion_mm|transmit|pd_variation|template_dice|brain_volume|(R1map|R2starmap|MTsat)_WM$"
)
_WORDS = {
    "mdi_mean": ("Mean motion index", "1/s"),
    "motion_mm": ("Movement between scans", "mm"),
    "transmit_median": ("Median transmit field", "%"),
    "pd_variation": ("Variation of PD in WM", "%"),
    "raw_snr": ("SNR of the scans", ""),
    "template_dice": ("Overlap with the template", "Dice"),
    "brain_volume": ("Brain volume", "ml"),
    "intracranial_volume": ("Intracranial volume", "ml"),
    "lesion_volume": ("Lesion volume", "ml"),
}


def _with_lists(row: dict[str, Any]) -> dict[str, Any]:
    return row | {name: row[name].split(",") if row[name] else [] for name in ("warnings", "outlier_in")}


def _describe_measure(name: str) -> tuple[str, str]:
    """Its title and its unit. A name that we do not know stays as it is."""
    if name in _WORDS:
        return _WORDS[name]
    match name.split("_"):
        case ["mdi", contrast]:
            return f"Motion index of {contrast}", "1/s"
        case [tissue, "volume"]:
            return f"{tissue.upper()} volume", "ml"
        case [suffix, tissue, "msnr"] if suffix in TITLES:
            return f"mSNR of {TITLES[suffix]} in {tissue}", ""
        case [suffix, tissue] if suffix in MAPS:
            return f"{TITLES[suffix]} in {tissue}", MAPS[suffix].units.replace("percent", "%")
    return name, ""


@dataclass(frozen=True)
class Outdated:
    """A stored result that no longer holds."""

    title: str
    reason: str
    command: str  # that renews it, if any can
    files: str  # what to delete if it is no longer needed


@dataclass(frozen=True)
class GroupContent:
    quality: Records
    unusable: Records  # the page shows their quality too, apart from the cohort's
    left_out: Mapping[str, Objection]  # by prefix
    exclusions: str  # for the methods text
    warnings: Sequence[str]
    tables: Sequence[Path]  # of the cohort, as far as they still hold
    methods: Sequence[Methods]  # everyone's
    models: Sequence[ModelSection]
    deviations: DeviationRecord | None
    outdated: Sequence[Outdated]


def write_group_report(output: Path, content: GroupContent) -> None:
    """Write the cohort's page."""
    table = pd.DataFrame(content.quality, columns=None if content.quality else QUALITY_TEXTS)
    measures = {name: _describe_measure(name) for name in table if name not in QUALITY_TEXTS}
    rows, unusable = ([_with_lists(row) for row in part] for part in (content.quality, content.unusable))
    distributions = []
    for name, (title, unit) in measures.items():
        known = table.dropna(subset=name)
        flagged = np.array([name in names.split(",") for names in known["outlier_in"]])
        if _CHARTED.match(name) or flagged.any():
            distributions.append(
                charts.distribution(title, unit, list(known["scan"]), known[name].to_numpy(), flagged)
            )
    counts = Counter(part.text for part in content.methods)
    usual = sorted(content.methods, key=lambda part: -counts[part.text])[:1]
    of_models = [section.model.methods for section in content.models if section.model.methods]
    of_models += [content.deviations.methods] if content.deviations and content.deviations.methods else []
    rsem = [
        read_own_table(output / path, ("map", "estimate"))
        for path in content.tables
        if path.match("*_rsem.tsv")
    ]
    reliability = [
        reliability_section(output / path) for path in content.tables if path.match("*_reliability.tsv")
    ]
    failed = {path.name.split("_")[0] for path in output.glob("sub-*/log/*_failure.json")}
    write_page(
        output,
        "group.html",
        "group.html",
        [*usual, Methods(text=content.exclusions), *of_models],
        "CITATION_group",
        title="Group",
        warnings=list(content.warnings),
        left_out=content.left_out,
        outdated=content.outdated,
        measures=measures,
        rows=rows,
        unusable={row["scan"]: row for row in unusable},
        flagged=[row for row in rows if row["warnings"] or row["outlier_in"]],
        failed=sorted(failed - {prefix.split("_")[0] for prefix in content.left_out}),
        distributions=distributions,
        rsem=[row for one in rsem for row in one.to_dict("records")],
        reliability=reliability,
        models=content.models,
        deviations=content.deviations,
    )
