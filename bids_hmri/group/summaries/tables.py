"""The cohort's quality table and regional tables."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_hmri.core.documents import to_json
from bids_hmri.core.findings import Journal
from bids_hmri.core.privacy import public_command
from bids_hmri.core.tables import Records, format_table, read_table
from bids_hmri.core.text import parse_number
from bids_hmri.core.version import __version__
from bids_hmri.derivatives.members import GroupSpace, Member
from bids_hmri.derivatives.store import Staging, read_record
from bids_hmri.group.cohort import Cohort
from bids_hmri.group.currency.basis import basis_of
from bids_hmri.group.currency.summaries import COHORT_FILE, QUALITY_FILE, Shelf
from bids_hmri.group.lookalikes import Pair, find_same_heads
from bids_hmri.group.summaries.reliability import write_reliability
from bids_hmri.numerics.stats.analysis import outlier_scores
from bids_hmri.settings.request import Request

FEWEST_FOR_OUTLIERS = 5
OUTLIER_LIMIT = 3.5  # robust standard deviations
# By a word in the measure's name: the side that is bad (0 for both), and the least spread that counts,
# relative to the median.
_OUTLIER_RULES = (
    ("msnr", -1, 0.08),
    ("raw_snr", -1, 0.08),
    ("mdi", 1, 0.08),
    ("motion_mm", 1, 0.3),
    ("pd_variation", 1, 0.1),
    ("dice", -1, 0.02),
    ("lesion", 1, 0.1),
    ("volume", 0, 0.1),
    ("", 0, 0.03),
)
_HARMLESS = {"motion_mm": 2.0, "lesion_volume": 5.0}  # mm and ml; up to these, nobody stands out


def write_tables(
    request: Request,
    cohort: Cohort,
    space: GroupSpace | None,
    shelf: Shelf,
    alike: Sequence[Pair],
    journal: Journal,
) -> None:
    """Write the cohort's quality table, the regional tables with their reliability, and this run's record."""
    members = cohort.members
    with Staging(request.output, "group", into=shelf.folder) as staging:
        staging.add(QUALITY_FILE, format_table(quality_table(members)))
        for name, rows in _regional_tables(members).items():
            staging.add(Path("group", f"seg-{name}_regions.tsv"), format_table(rows))
        write_reliability(request.source, members, staging)
        facts = {
            "Version": __version__,
            "Command": public_command(request.command),
            "Selection": cohort.selection,
            "Space": space and space.entities,
            "Warnings": [str(finding) for finding in journal.warnings],
            "Notes": journal.notes,
        }
        staging.add(COHORT_FILE, to_json(facts))
        staging.publish(
            shelf.record("cohort"),
            {"Selection": cohort.selection, "Basis": basis_of(members, None), "SameHeads": alike},
        )


def same_heads(request: Request, cohort: Cohort, shelf: Shelf) -> list[Pair]:
    """Find the scans of two labels that show one head, unless that is on record for these scans."""
    record = read_record(request.output / shelf.record("cohort"))
    if "SameHeads" in record and record.get("Basis") == basis_of(cohort.members, None):
        return [(first, second, distance) for first, second, distance in record["SameHeads"]]
    return find_same_heads(cohort.members)


def find_outliers(measures: Sequence[dict[str, float]]) -> list[list[str]]:
    """List, for each scan's `measures`, the names of those in which it stands out from the cohort."""
    flagged: list[list[str]] = [[] for _ in measures]
    for name in dict.fromkeys(name for scan in measures for name in scan):
        values = np.array([scan.get(name, np.nan) for scan in measures], float)
        if np.isfinite(values).sum() < FEWEST_FOR_OUTLIERS:
            continue
        side, least = next((side, least) for word, side, least in _OUTLIER_RULES if word in name)
        scores = outlier_scores(values, least)
        scores = np.where(values > _HARMLESS.get(name, -np.inf), scores, 0)
        for n in np.flatnonzero((side * scores if side else np.abs(scores)) > OUTLIER_LIMIT):
            flagged[n].append(name)
    return flagged


def quality_table(members: Sequence[Member]) -> Records:
    """Return a row of measures for each of the `members`, with those in which it stands out."""
    measures = [member.measures() for member in members]
    return [
        {
            "participant_id": member.person,
            "scan": member.prefix,
            "warnings": ",".join(dict.fromkeys(warning.code for warning in member.metrics.warnings)),
            "outlier": bool(outliers),
            "outlier_in": ",".join(outliers),
            "verdict": member.verdict,
            **values,
        }
        for member, values, outliers in zip(members, measures, find_outliers(measures), strict=True)
    ]


def _regional_tables(members: Sequence[Member]) -> dict[str, Records]:
    """Everyone's rows, by atlas."""
    tables: dict[str, Records] = {}
    for member in members:
        for atlas, path in member.regional_tables.items():
            rows = tables.setdefault(atlas, [])
            for row in read_table(path, "index").rows:
                cells = {key: cell if key == "name" else parse_number(cell) for key, cell in row.items()}
                rows.append({"participant_id": member.person, "scan": member.prefix, **cells})
    return tables
