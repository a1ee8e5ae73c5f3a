"""Who enters the group's results, who stays out and why, and the methods text that counts them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_hmri.core.findings import Checklist, Messages, listed
from bids_hmri.core.names import parse_name, split_hint
from bids_hmri.core.verdicts import UNUSABLE
from bids_hmri.dataset.decisions import Decision, words_of
from bids_hmri.dataset.layout import read_filters
from bids_hmri.dataset.origin import is_image
from bids_hmri.dataset.scans import WEIGHTED
from bids_hmri.dataset.standing import Study
from bids_hmri.derivatives.members import Member, metrics_files, read_member
from bids_hmri.derivatives.models import Selection
from bids_hmri.derivatives.objections import EXCLUDED, FAILED, LEFT, OUT_OF_DATE, Objection
from bids_hmri.settings.request import Request

_SET_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
_PLURALS = {"echo": "echoes", "set of maps": "sets of maps"}

Objections = Mapping[str, Objection]  # by prefix


@dataclass(frozen=True)
class Roster:
    """All finished maps of a study, and what speaks against some of them."""

    study: Study
    members: tuple[Member, ...]
    objections: Objections

    @classmethod
    def of(cls, study: Study) -> "Roster":
        """Read and judge the finished jobs, but for those of field maps alone."""
        finished = (read_member(study.output, path) for path in metrics_files(study.output))
        members = tuple(member for member in finished if member.has_maps)
        judged = {member.prefix: study.objection_to(member) for member in members}
        members = tuple(m if judged[m.prefix] else study.with_acquisition(m) for m in members)
        return cls(study, members, {prefix: why for prefix, why in judged.items() if why})

    def admitted(self, selection: Selection) -> list[Member]:
        """List the selected jobs against which nothing speaks."""
        return [m for m in self.members if selection.takes(m.entities) and m.prefix not in self.objections]

    def left_out(self, selection: Selection) -> dict[str, Objection]:
        """Return what speaks against the other selected jobs."""
        prefixes = (member.prefix for member in self.members if selection.takes(member.entities))
        return {prefix: self.objections[prefix] for prefix in prefixes if prefix in self.objections}

    def is_same(self, first: Selection, second: Selection) -> bool:
        """Tell whether two selections ask for the same. People who were removed since make no difference."""

        def asked(selection: Selection) -> tuple:
            # A version before 0.8.0 kept only the name of a filter.
            unread = selection.filter_file and "filters" not in selection.model_fields_set
            return self.labels_in(selection), selection.sessions, None if unread else selection.filters

        return asked(first) == asked(second)

    def labels_in(self, selection: Selection) -> list[str]:
        """List the selected participants, without those who have no results any more."""
        finished = {member.entities["sub"] for member in self.members}
        return [label for label in selection.participants if label in finished] or selection.participants


def selection_of(request: Request) -> Selection:
    """Return the request's labels, and its filter as it applies to outputs, whose names have no contrast."""
    given = request.settings.input
    filters = read_filters(given)
    query = {key: values for target in ("anat", *WEIGHTED) for key, values in filters.get(target, {}).items()}
    if "acq" in query:
        query["acq"] = [label and (split_hint(label)[1] or None) for label in query["acq"]]
    return Selection(
        participants=sorted(set(request.participants)),
        sessions=sorted(set(request.sessions)),
        filter_file=given.filter_file,
        filters={key: values for key, values in query.items() if key in _SET_ENTITIES},
    )


def describe_exclusions(roster: Roster, selection: Selection) -> str:
    """Return the sentences of the methods text that count, by reason, what was left out or kept."""
    study = roster.study
    decided = Counter[tuple[str, str]]()
    for decision in study.decisions.rows:
        if decision.excludes:
            names = [
                name for name in study.matches_of(decision) if study.decisions.excluding(name) is decision
            ]
            noun, count = _count(decision, [name for name in names if _is_selected(name, selection)])
            decided[noun, f"({decision.reason})"] += count
    objections = roster.left_out(selection).values()
    judged = Counter(
        ("set of maps", f"because {o.reason}") for o in objections if o.kind not in (LEFT, EXCLUDED)
    )
    keeping = (study.keeping(member) for member in roster.admitted(selection) if member.verdict == UNUSABLE)
    kept = Counter(("set of maps", f"({decision.reason})") for decision in keeping if decision)
    parts = {
        "We excluded": +decided,
        "The program left out": judged,
        "Despite the verdict unusable, we kept": kept,
    }
    return " ".join(f"{start} {_in_words(counts)}." for start, counts in parts.items() if counts)


def _is_selected(name: str, selection: Selection) -> bool:
    entities = parse_name(f"{Path(name).name.partition('.')[0]}_x").entities
    return selection.updated(filters={}, sessions=selection.sessions if "ses" in entities else []).takes(
        entities
    )


def _count(decision: Decision, names: Sequence[str]) -> tuple[str, int]:
    """In what a decision's matches are counted, and how many of those they are."""
    noun = "echo" if "echo" in decision.keys else "scan"
    ignored = ("part-",) if noun == "echo" else ("part-", "echo-")
    if decision.keys <= {"sub", "ses"}:
        owners = tuple(f"{key}-" for key in {"sub"} | decision.keys)
        units = {frozenset(word for word in words_of(name) if word.startswith(owners)) for name in names}
        return "session" if "ses" in decision.keys else "participant", len(units)
    files = [name for name in names if is_image(name)] or names
    return noun, len({frozenset(word for word in words_of(n) if not word.startswith(ignored)) for n in files})


def _in_words(counts: Mapping[tuple[str, str], int]) -> str:
    parts = []
    for (noun, reason), count in counts.items():
        counted = noun if count == 1 else _PLURALS.get(noun, f"{noun}s")
        parts.append(f"{count} {counted} {reason if count == 1 else _for_each(reason)}")
    return "; ".join(parts)


def _for_each(reason: str) -> str:
    return reason.replace("because its", "because their", 1).replace("because it is", "because they are", 1)


review_admission = Checklist[[Objections]]()
_LEFT_OUT = "They enter no group result."


def _messages(objections: Objections, kind: str) -> Iterator[str]:
    alike: dict[Objection, list[str]] = {}
    for prefix, objection in objections.items():
        if objection.kind == kind:
            alike.setdefault(objection, []).append(prefix)
    for objection, prefixes in alike.items():
        yield f"Left out, because {objection.reason}: {listed(prefixes)}. {objection.remedy}".strip()


@review_admission.add(
    "unusable",
    limit="A set of maps has the [verdict](#verdict) unusable, and no decision keeps it.",
    reason="Its maps are wrong throughout the brain, and one such person can make or hide a finding.",
    remedy="See their reports.",
    effect=_LEFT_OUT,
)
def unusable(objections: Objections) -> Messages:
    yield from _messages(objections, UNUSABLE)


@review_admission.add(
    "last-run-failed",
    limit="A participant's latest run failed, after an earlier one had finished.",
    reason="The earlier results may come from other scans or settings than you intend.",
    remedy="The earlier results stay on disk, and count again after a run that succeeds.",
    effect=_LEFT_OUT,
)
def last_run_failed(objections: Objections) -> Messages:
    yield from _messages(objections, FAILED)


@review_admission.add(
    "out-of-date",
    limit="Since a set of maps was made, its scans or sidecars have changed, or a decision about them has.",
    reason="The maps are not those that the dataset gives today.",
    remedy="Only what has changed will be computed anew.",
    effect=_LEFT_OUT,
)
def out_of_date(objections: Objections) -> Messages:
    yield from _messages(objections, OUT_OF_DATE)


@review_admission.add(
    "withdrawn-scan",
    limit="Finished results were made from a person or from scans that have left the dataset.",
    reason="The person may have withdrawn their consent. The program deletes no result unless you ask.",
    remedy="If they have not left for good, put their folder back.",
    effect=_LEFT_OUT,
)
def withdrawn_scan(objections: Objections) -> Messages:
    yield from _messages(objections, LEFT)
