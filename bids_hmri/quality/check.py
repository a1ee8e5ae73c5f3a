"""A check: one entry that holds a finding's code, limit, reason, message and remedy."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, ParamSpec

from bids_hmri.core.errors import BadDataError
from bids_hmri.derivatives.metrics import Finding

Subject = ParamSpec("Subject")
Message = str | tuple[str, dict[str, object]]  # perhaps with the values of the remedy's {fields}
WARNS, STOPS = "A warning.", "The run stops."


@dataclass(frozen=True)
class Check(Generic[Subject]):
    code: str
    limit: str  # when it applies
    reason: str  # why there
    remedy: str
    effect: str
    judge: Callable[Subject, Iterable[Message]]

    def __call__(self, *arguments: Subject.args, **options: Subject.kwargs) -> list[Finding]:
        findings = []
        for message in self.judge(*arguments, **options):
            text, fields = (message, {}) if isinstance(message, str) else message
            findings.append(Finding(code=self.code, message=text, remedy=self.remedy.format_map(fields)))
            if self.effect == STOPS:
                raise BadDataError(str(findings[0]))
        return findings


class Checklist(Generic[Subject]):
    """The checks of one kind of result. Calling it runs them in the order of their entries."""

    def __init__(self) -> None:
        self.checks: list[Check[Subject]] = []

    def __call__(self, *arguments: Subject.args, **options: Subject.kwargs) -> list[Finding]:
        return [finding for entry in self.checks for finding in entry(*arguments, **options)]


def check(
    code: str, *, limit: str, reason: str, remedy: str, effect: str = WARNS, on: Checklist | None = None
) -> Callable[[Callable[Subject, Iterable[Message]]], Check[Subject]]:
    """Make a check of a function that yields a message for each fault it sees, and put it `on` a list."""

    def enter(judge: Callable[Subject, Iterable[Message]]) -> Check[Subject]:
        entry = Check(code, limit, reason, remedy, effect, judge)
        if on is not None:
            on.checks.append(entry)
        return entry

    return enter


def listed(names: Sequence[str], most: int = 30) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
