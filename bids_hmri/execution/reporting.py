"""Making the pages. Results that were stored without their words get them from today's steps."""

import pkgutil
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path

from bids_hmri.core.errors import HmriError, NothingMatchedError, help_on
from bids_hmri.core.findings import WARNS, Check, logger
from bids_hmri.core.parallel import in_parallel
from bids_hmri.core.stamps import digest
from bids_hmri.core.verdicts import UNUSABLE, VERDICT_BY_CODE
from bids_hmri.core.version import __version__
from bids_hmri.dataset.standing import Study
from bids_hmri.derivatives.deviations import FOLDER, DeviationRecord, read_deviations
from bids_hmri.derivatives.failures import read_failure
from bids_hmri.derivatives.members import Member, metrics_files, read_member
from bids_hmri.derivatives.models import ModelRecord, Selection, model_files, read_model_record
from bids_hmri.derivatives.objections import OUT_OF_DATE, Objection
from bids_hmri.derivatives.store import read_record
from bids_hmri.group.admission import Roster, describe_exclusions
from bids_hmri.group.currency.basis import renewing_command
from bids_hmri.group.currency.models import command_for, why_out_of_date
from bids_hmri.group.currency.summaries import (
    COHORT_FILE,
    Shelf,
    outdated_summaries,
    read_cohort_record,
    summary_records,
)
from bids_hmri.group.deviation.currency import why_outdated
from bids_hmri.group.pipeline import with_description
from bids_hmri.group.summaries.tables import FEWEST_FOR_OUTLIERS, OUTLIER_LIMIT, quality_table
from bids_hmri.participant.pipeline import with_methods
from bids_hmri.report.deviation import write_deviation_page
from bids_hmri.report.group import GroupContent, Outdated, write_group_report
from bids_hmri.report.models import ModelSection, section_of
from bids_hmri.report.page import outdate_pages, stamp_in, write_help
from bids_hmri.report.participant import write_participant_report
from bids_hmri.settings.request import Request

# The modules and packages whose checks stand under each heading of the troubleshooting page.
_TOPICS = {
    "The dataset and its sidecars": "dataset participant.planning participant.fit.planning "
    "participant.fit.spoiling",
    "The images": "participant.read participant.screen participant.fit.echoes participant.combine",
    "Alignment": "participant.align",
    "Transmit and receive fields": "participant.transmit participant.receive participant.fit.recovery "
    "participant.fit.feedback",
    "The fit and the maps": "participant.fit.maps participant.reliability participant.measure",
    "Phase and dephasing": "participant.main_field",
    "Maps that are made on request": "participant.optional",
    "Anatomy and template space": "participant.segment participant.calibrate participant.normalise "
    "participant.regions",
    "A person's sessions": "participant.longitudinal",
    "The group level": "group",
}


def renew_participant_page(study: Study, label: str, always: bool = False) -> None:
    """Write a participant's page, unless it was made from their results as they stand."""
    output, page = study.output, study.output / f"sub-{label}.html"
    members = [read_member(output, path) for path in metrics_files(output, label)]
    judged = {member.prefix: study.objection_to(member) for member in members if member.has_maps}
    objections = {prefix: objection for prefix, objection in judged.items() if objection}
    made = [[member.metrics, member.record.get("Fingerprint")] for member in members]
    stamp = f"{digest([__version__, made, read_failure(output, label)])} {digest(repr(objections))}"
    if stamp_in(page) == stamp and not always:
        return
    if page.exists() and not always:
        outdate_pages(output)
    write_participant_report(output, label, [_with_words(member) for member in members], objections, stamp)


def report_group(roster: Roster) -> None:
    """Write the cohort's page. It shows only those stored results that still hold."""
    output = roster.study.output
    _renew_standings(roster)
    if not (output / COHORT_FILE).exists() and not (output / "group.html").exists():
        raise NothingMatchedError(
            f"{output} holds no group results. Run the group level without --reports-only first."
        )
    cohort = read_cohort_record(output)
    members, left_out = roster.admitted(cohort.selection), roster.left_out(cohort.selection)
    unusable = [m for m in roster.members if m.prefix in left_out and left_out[m.prefix].kind == UNUSABLE]
    stale = {
        record: _as_outdated(record, reason, command)
        for record, reason, command in outdated_summaries(roster)
    }
    current = [record for record in summary_records(output) if record not in stale]
    models, outdated = _judge_models(roster, cohort.selection)
    compared = _judge_deviations(roster, outdated)
    texts = (_with_words(member).metrics.methods for member in members)
    tables = (Path(name) for record in current for name in read_record(output / record).get("Files", []))
    content = GroupContent(
        quality=quality_table(members),
        unusable=[row for member in unusable for row in quality_table([member])],
        left_out=left_out,
        exclusions=describe_exclusions(roster, cohort.selection),
        warnings=cohort.warnings if Shelf().record("cohort") not in stale else [],
        tables=[path for path in tables if path.match("group/*.tsv") and (output / path).exists()],
        methods=[methods for methods in texts if methods],
        models=models,
        deviations=compared,
        outdated=[*outdated, *stale.values()],
    )
    write_group_report(output, content)


def _renew_standings(roster: Roster) -> None:
    """A participant's page must agree with the group's on whether they are left out."""
    people: dict[str, dict[str, Objection]] = {member.entities["sub"]: {} for member in roster.members}
    for member in roster.members:
        if member.prefix in roster.objections:
            people[member.entities["sub"]][member.prefix] = roster.objections[member.prefix]
    for label, objections in people.items() if roster.study.source.is_dir() else ():
        stamp = stamp_in(roster.study.output / f"sub-{label}.html")
        if stamp and stamp != OUT_OF_DATE and not stamp.endswith(digest(repr(objections))):
            renew_participant_page(roster.study, label, always=True)


def _as_outdated(record: Path, reason: str, command: str) -> Outdated:
    name = record.name.removesuffix("_record.json")
    title = "The tables" if name.endswith("cohort") else "The masks and mean maps"
    return Outdated(f"{title} ({name.replace('_', ', ')})", reason, command, f"the files that {record} lists")


def _judge_models(roster: Roster, shown: Selection) -> tuple[list[ModelSection], list[Outdated]]:
    output, sections, outdated = roster.study.output, [], []
    for path in model_files(output):
        title, command = f"Model {path.parent.name.removeprefix('model-')}", ""
        try:
            record = read_model_record(path)
            command, reason = command_for(record, roster), why_out_of_date(record, roster)
            if not reason:
                sections.append(section_of(output, _described(record, roster, shown)))
        except HmriError as error:
            reason = f"its files cannot be read. {error}".rstrip(".")
        if reason:
            logger.warning("%s is out of date, because %s. %s", title, reason, help_on("outdated-model"))
            outdated.append(Outdated(title, reason, command, f"group/{path.parent.name}"))
    return sections, outdated


def _judge_deviations(roster: Roster, outdated: list[Outdated]) -> DeviationRecord | None:
    """Writes the people's pages if the comparison holds, and otherwise adds it to what is `outdated`."""
    output, command = roster.study.output, ""
    try:
        record = read_deviations(output)
        if record is None:
            return None
        command = renewing_command(roster, record.selection, record.space, record.settings)
        reason = why_outdated(record, roster)
        if not reason:
            in_parallel(partial(write_deviation_page, output, record), record.people)
            return record
    except HmriError as error:
        reason = f"its files cannot be read. {error}".rstrip(".")
    outdate_pages(output)
    title = "The comparison with controls"
    logger.warning("%s is out of date, because %s. %s", title, reason, help_on("outdated-model"))
    outdated.append(Outdated(title, reason, command, FOLDER.as_posix()))
    return None


def _described(record: ModelRecord, roster: Roster, shown: Selection) -> ModelRecord:
    """A model of other people than the page's own counts its own exclusions."""
    record = record if record.methods else with_description(record)
    if not record.methods or roster.is_same(record.selection, shown):
        return record
    text = f"{record.methods.text} {describe_exclusions(roster, record.selection)}".strip()
    return record.updated(methods=record.methods.updated(text=text))


def _with_words(member: Member) -> Member:
    return member if member.metrics.methods else replace(member, metrics=with_methods(member.metrics))


def remake_reports(request: Request, level: str) -> None:
    """Write the pages of one level again, and nothing else."""
    if not request.source.is_dir():
        logger.info("%s is not there, so changes of the scans and tables go unnoticed.", request.source)
    if level == "group":
        report_group(Roster.of(Study.open(request.source, request.output)))
    else:
        present = sorted(path.parent.name[4:] for path in request.output.glob("sub-*/log"))
        missing = [label for label in request.participants if label not in present]
        if missing or not present:
            raise NothingMatchedError(
                f"{request.output} holds no results{f' of sub-{missing[0]}' if missing else ''}. Run without "
                "--reports-only first."
            )
        study = Study.open(request.source, request.output)
        for label in request.participants or present:
            renew_participant_page(study, label, always=True)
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
    topics = {
        topic: [entry for name in names.split() for entry in checks_in(f"bids_hmri.{name}")]
        for topic, names in _TOPICS.items()
    }
    by_code: dict[str, list[Check]] = {}  # several checks may share one, which stands under the first's topic
    for entry in (entry for checks in topics.values() for entry in checks):
        by_code.setdefault(entry.code, []).append(entry)
    for topic, checks in topics.items():
        parts.append(f"## {topic}")
        for code, own in ((e.code, by_code[e.code]) for e in checks if e is by_code[e.code][0]):
            parts += [f"### {code}", *(_describe(entry) for entry in own)]
            if code in VERDICT_BY_CODE:
                parts.append(f"The [verdict](#verdict) is **{VERDICT_BY_CODE[code]}**.")
    return "\n\n".join(parts) + "\n"


def _describe(entry: Check) -> str:
    when = entry.limit if entry.effect == WARNS else f"{entry.limit} **{entry.effect}**"
    remedy = re.sub(r"\{(\w+)\}", lambda field: "the " + field[1].replace("_", " "), entry.remedy)
    text = f"**When:** {when}\n\n- **Why:** {entry.reason}\n- **What to do:** {remedy}"
    return text.replace("R2*", "R2\\*")
