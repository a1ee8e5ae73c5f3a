"""The cohort's page."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from bids_hmri.core.errors import NothingMatchedError
from bids_hmri.core.tables import read_table
from bids_hmri.core.text import parse_number, read_json
from bids_hmri.derivatives.members import metrics_files, read_member
from bids_hmri.reports import charts
from bids_hmri.reports.measures import describe_measure
from bids_hmri.reports.methods import participant_methods, write_citation
from bids_hmri.reports.page import write_page
from bids_hmri.reports.regions import RegionSection
from bids_hmri.reports.results import VoxelSection

_TEXT_COLUMNS = ("participant_id", "scan", "warnings", "outlier", "outlier_in")
_CHARTED = (
    "mdi_",
    "motion_mm",
    "transmit",
    "pd_variation",
    "template_dice",
    "brain_volume",
    "R1map_WM",
    "R2starmap_WM",
    "MTsat_WM",
)


def write_group_report(output: Path) -> None:
    if not (output / "group" / "cohort.json").exists():
        raise NothingMatchedError(
            f"{output} holds no group results. Run the group level without --reports-only first."
        )
    table = read_table(output / "group" / "desc-qc_metrics.tsv", "participant_id")
    columns = [name for name in table.columns if name not in _TEXT_COLUMNS]
    rows: list[dict[str, Any]] = [
        {
            "person": row["participant_id"],
            "scan": row["scan"],
            "warnings": row["warnings"].split(",") if row["warnings"] else [],
            "outlier_in": row["outlier_in"].split(",") if row["outlier_in"] else [],
            "cells": [parse_number(row[name]) for name in columns],
        }
        for row in table.rows
    ]
    summaries = map(read_json, sorted(output.glob("group/model-*/model-*_model.json")))
    models = [(RegionSection if "Regions" in model else VoxelSection)(output, model) for model in summaries]
    usual = Counter(
        participant_methods(read_member(output, path).metrics) for path in metrics_files(output)
    ).most_common(1)
    paragraphs = [text for text, _ in usual if text] + [model.methods for model in models]
    write_citation(output, paragraphs, "CITATION_group")
    write_page(
        output,
        "group.html",
        "group.html",
        paragraphs,
        title="Group",
        cohort=read_json(output / "group" / "cohort.json"),
        columns=columns,
        measures={name: describe_measure(name) for name in columns},
        rows=rows,
        flagged=[row for row in rows if row["warnings"] or row["outlier_in"]],
        failed=sorted(path.name.split("_")[0] for path in output.glob("sub-*/log/*_failure.json")),
        distributions=[
            _distribution(rows, n, name) for n, name in enumerate(columns) if _is_charted(name, rows)
        ],
        rsem=[
            row
            for path in sorted(output.glob("group/space-*_rsem.tsv"))
            for row in read_table(path, "map").rows
        ],
        models=models,
    )


def _is_charted(name: str, rows: list[dict[str, Any]]) -> bool:
    return (name.startswith(_CHARTED) and not name.endswith(("_mean", "_msnr"))) or any(
        name in row["outlier_in"] for row in rows
    )


def _distribution(rows: list[dict[str, Any]], column: int, name: str) -> charts.Chart:
    known = [row for row in rows if row["cells"][column] is not None]
    values, flagged = (
        np.array([row["cells"][column] for row in known]),
        np.array([name in row["outlier_in"] for row in known]),
    )
    title, unit = describe_measure(name)
    return charts.distribution(title, unit, [row["scan"] for row in known], values, flagged)
