"""The troubleshooting page: general advice, and an entry for every check."""

import re
from pathlib import Path

from bids_hmri.quality import (
    alignment,
    anatomy,
    b0,
    cohort,
    dataset,
    fields,
    further,
    intensities,
    maps,
    model,
    sample,
    search_volume,
    sessions,
    sidecars,
)
from bids_hmri.quality.check import WARNS, Check

_TOPICS = (
    dataset,
    sidecars,
    intensities,
    alignment,
    fields,
    maps,
    b0,
    further,
    anatomy,
    sessions,
    cohort,
    sample,
    search_volume,
    model,
)  # their docstrings are the headings


def all_checks() -> dict[str, list[Check]]:
    """By topic."""
    return {
        str(topic.__doc__): [
            entry
            for entry in vars(topic).values()
            if isinstance(entry, Check) and entry.judge.__module__ == topic.__name__
        ]
        for topic in _TOPICS
    }


def troubleshooting_page() -> str:
    advice = Path(__file__).with_name("troubleshooting.md").read_text(encoding="utf-8")
    parts = [advice.format(outlier_limit=cohort.OUTLIER_LIMIT, fewest=cohort.FEWEST_FOR_OUTLIERS).rstrip()]
    topics = all_checks()
    cases: dict[str, list[Check]] = {}  # several checks may share a code
    for entry in (entry for checks in topics.values() for entry in checks):
        cases.setdefault(entry.code, []).append(entry)
    for topic, checks in topics.items():
        parts.append(f"## {topic}")
        for code in dict.fromkeys(entry.code for entry in checks if entry.code in cases):
            parts += [f"### {code}", *map(_describe, cases.pop(code))]
    return "\n\n".join(parts) + "\n"


def _describe(entry: Check) -> str:
    when = entry.limit if entry.effect == WARNS else f"{entry.limit} **{entry.effect}**"
    remedy = re.sub(r"\{(\w+)\}", lambda field: "the " + field[1].replace("_", " "), entry.remedy)
    return f"**When:** {when}\n\n- **Why:** {entry.reason}\n- **What to do:** {remedy}".replace(
        "R2*", "R2\\*"
    )
