"""Making the pages. Results that were stored without their words get them from today's steps."""

import pkgutil
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path

from bids_hmri.core.errors import NothingMatchedError
from bids_hmri.core.findings import WARNS, Check
from bids_hmri.derivatives.members import Member, metrics_files, read_member
from bids_hmri.derivatives.models import read_models
from bids_hmri.group.pipeline import with_description
from bids_hmri.group.summaries import FEWEST_FOR_OUTLIERS, OUTLIER_LIMIT
from bids_hmri.participant.pipeline import with_methods
from bids_hmri.report.group import write_group_report
from bids_hmri.report.page import write_help
from bids_hmri.report.participant import write_participant_report
from bids_hmri.settings.request import Request

# The modules and packages whose checks stand under each heading of the troubleshooting page.
_TOPICS = {
    "The dataset and its sidecars": "dataset participant.planning participant.fit.planning",
    "Intensity scales": "participant.read participant.combine",
    "Alignment": "participant.align",
    "Transmit and receive fields": "participant.transmit participant.receive participant.calibrate",
    "The fit and the maps": "participant.fit.maps participant.measure",
    "Phase and dephasing": "participant.main_field",
    "Maps that are made on request": "participant.optional",
    "Anatomy and template space": "participant.segment participant.normalise participant.regions",
    "A person's sessions": "participant.longitudinal",
    "The group level": "group",
}


def report_participant(output: Path, label: str) -> None:
    """Write a participant's page from their derivatives."""
    write_participant_report(output, label, list(_members(output, label)))


def report_group(output: Path) -> None:
    """Write the cohort's page from its derivatives."""
    methods = [member.metrics.methods for member in _members(output) if member.metrics.methods]
    models = [model if model.methods else with_description(model) for model in read_models(output)]
    write_group_report(output, methods, models)


def _members(output: Path, label: str = "*") -> Iterator[Member]:
    for path in metrics_files(output, label):
        member = read_member(output, path)
        yield member if member.metrics.methods else replace(member, metrics=with_methods(member.metrics))


def remake_reports(request: Request, level: str) -> None:
    """Write the pages of one level again, and nothing else."""
    if level == "group":
        report_group(request.output)
    else:
        present = sorted(path.parent.name[4:] for path in request.output.glob("sub-*/log"))
        missing = [label for label in request.participants if label not in present]
        if missing or not present:
            raise NothingMatchedError(
                f"{request.output} holds no results{f' of sub-{missing[0]}' if missing else ''}. Run without "
                "--reports-only first."
            )
        for label in request.participants or present:
            report_participant(request.output, label)
    write_help(request.output, troubleshooting_page())


def checks_in(name: str) -> Iterator[Check]:
    """Yield the checks that a module defines, or those of all modules of a package."""
    module = import_module(name)
    yield from (
        entry
        for entry in vars(module).values()
        if isinstance(entry, Check) and entry.judge.__module__ == name
    )
    for inner in pkgutil.iter_modules(getattr(module, "__path__", [])):
        yield from checks_in(f"{name}.{inner.name}")


@cache
def troubleshooting_page() -> str:
    """Return the manual's page of general advice, and an entry for every check, as Markdown."""
    advice = Path(__file__).with_name("troubleshooting.md").read_text(encoding="utf-8")
    parts = [advice.format(outlier_limit=OUTLIER_LIMIT, fewest=FEWEST_FOR_OUTLIERS).rstrip()]
    for topic, names in _TOPICS.items():
        checks = [entry for name in names.split() for entry in checks_in(f"bids_hmri.{name}")]
        parts.append(f"## {topic}")
        for code in dict.fromkeys(entry.code for entry in checks):  # several checks may share one
            parts += [f"### {code}", *(_describe(entry) for entry in checks if entry.code == code)]
    return "\n\n".join(parts) + "\n"


def _describe(entry: Check) -> str:
    when = entry.limit if entry.effect == WARNS else f"{entry.limit} **{entry.effect}**"
    remedy = re.sub(r"\{(\w+)\}", lambda field: "the " + field[1].replace("_", " "), entry.remedy)
    text = f"**When:** {when}\n\n- **Why:** {entry.reason}\n- **What to do:** {remedy}"
    return text.replace("R2*", "R2\\*")
