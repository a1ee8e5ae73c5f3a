"""The cohort's page."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_hmri.core.catalogue import MAPS
from bids_hmri.core.errors import NothingMatchedError
from bids_hmri.core.tables import read_own_table
from bids_hmri.core.text import read_json
from bids_hmri.derivatives.metrics import Methods
from bids_hmri.derivatives.models import ModelRecord
from bids_hmri.report import charts
from bids_hmri.report.models import section_of
from bids_hmri.report.page import TITLES, write_page

_TEXT_COLUMNS = ("participant_id", "scan", "warnings", "outlier", "outlier_in")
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


def write_group_report(output: Path, methods: Sequence[Methods], records: Sequence[ModelRecord]) -> None:
    """Write the cohort's page, from everyone's `methods` and the `records` of the models."""
    if not (output / "group" / "cohort.json").exists():
        raise NothingMatchedError(
            f"{output} holds no group results. Run the group level without --reports-only first."
        )
    table = read_own_table(output / "group" / "desc-qc_metrics.tsv", _TEXT_COLUMNS)
    for name in ("warnings", "outlier_in"):
        table[name] = [cell.split(",") if cell else [] for cell in table[name]]
    measures = {name: _describe_measure(name) for name in table if name not in _TEXT_COLUMNS}
    rows = table.to_dict("records")
    distributions = []
    for name, (title, unit) in measures.items():
        known = table.dropna(subset=name)
        flagged = np.array([name in names for names in known["outlier_in"]])
        if _CHARTED.match(name) or flagged.any():
            distributions.append(
                charts.distribution(title, unit, list(known["scan"]), known[name].to_numpy(), flagged)
            )
    counts = Counter(part.text for part in methods)
    usual = sorted(methods, key=lambda part: -counts[part.text])[:1]
    paths = sorted(output.glob("group/space-*_rsem.tsv"))
    write_page(
        output,
        "group.html",
        "group.html",
        [*usual, *(record.methods for record in records if record.methods)],
        "CITATION_group",
        title="Group",
        cohort=read_json(output / "group" / "cohort.json"),
        measures=measures,
        rows=rows,
        flagged=[row for row in rows if row["warnings"] or row["outlier_in"]],
        failed=sorted(path.name.split("_")[0] for path in output.glob("sub-*/log/*_failure.json")),
        distributions=distributions,
        rsem=[row for path in paths for row in read_own_table(path, ("map", "estimate")).to_dict("records")],
        models=[section_of(output, record) for record in records],
    )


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
