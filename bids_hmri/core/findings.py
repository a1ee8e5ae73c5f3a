"""Checks, the warnings that they give, and the one log of a job."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Generic, ParamSpec

from bids_hmri.core.documents import Document
from bids_hmri.core.errors import BadDataError, HmriError, help_on
from bids_hmri.core.parallel import Argument, Result
from bids_hmri.core.verdicts import is_cause, is_symptom

Judged = ParamSpec("Judged")
Messages = Iterator[str | tuple[str, dict[str, object]]]  # perhaps with the values of the remedy's {fields}
WARNS, STOPS = "A warning.", "The run stops."

logger = logging.getLogger("bids_hmri")


class Finding(Document):
    """A warning: what was seen, and what to do about it."""

    code: str = "None"
    message: str = ""
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.remedy} {help_on(self.code)}"


@dataclass(frozen=True)
class Check(Generic[Judged]):
    """One entry of the troubleshooting page. Calling it returns its findings, or stops the run."""

    code: str
    limit: str  # when it applies
    reason: str  # why there
    remedy: str
    effect: str
    judge: Callable[Judged, Messages]

    def __call__(self, *arguments: Judged.args, **options: Judged.kwargs) -> list[Finding]:
        findings = []
        for message in self.judge(*arguments, **options):
            text, fields = (message, {}) if isinstance(message, str) else message
            findings.append(Finding(code=self.code, message=text, remedy=self.remedy.format_map(fields)))
            if self.effect == STOPS:
                raise BadDataError(str(findings[0]))
        return findings


def check(
    code: str, *, limit: str, reason: str, remedy: str, effect: str = WARNS
) -> Callable[[Callable[Judged, Messages]], Check[Judged]]:
    """Make a check of a function that yields a message for each fault that it sees."""
    return lambda judge: Check(code, limit, reason, remedy, effect, judge)


class Checklist(Generic[Judged]):
    """The checks of one kind of result. Calling it runs them in the order in which they were added."""

    def __init__(self) -> None:
        self.checks: list[Check[Judged]] = []

    def __call__(self, *arguments: Judged.args, **options: Judged.kwargs) -> list[Finding]:
        return [finding for entry in self.checks for finding in entry(*arguments, **options)]

    def add(self, code: str, **texts: str) -> Callable[[Callable[Judged, Messages]], Check[Judged]]:
        """Make a check, as `check` does, and put it on this list."""

        def enter(judge: Callable[Judged, Messages]) -> Check[Judged]:
            self.checks.append(check(code, **texts)(judge))
            return self.checks[-1]

        return enter


class AlreadyReportedError(Exception):
    """Leaves a `collecting` section whose faults are on record."""


@dataclass
class Journal:
    """What the user is told: stages, warnings, notes and faults. Each is logged once, and kept.

    Planning keeps a `quiet` one, so that the user hears of all faults together, and of a job's warnings
    when it runs.
    """

    subject: str = ""
    quiet: bool = False
    warnings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[HmriError] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)  # by stage

    def _log(self, level: int, entry: object, **extra: bool) -> None:
        if not self.quiet:
            logger.log(level, "%s%s", f"{self.subject}: " if self.subject else "", entry, extra=extra)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Announce a stage, and time it."""
        self._log(logging.INFO, name, stage=True)
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    @property
    def knows_cause(self) -> bool:
        """Whether a warning has already named why the maps are wrong."""
        return any(is_cause(warning.code) for warning in self.warnings)

    def warn(self, findings: Iterable[Finding]) -> None:
        """Enter the findings of checks. Once the maps are known to be wrong, mere symptoms become notes."""
        for finding in findings:
            if self.knows_cause and is_symptom(finding.code):
                self.note(f"Probably as a result of the fault that was found: {finding.message}")
            elif finding not in self.warnings:
                self._log(logging.WARNING, finding)
                self.warnings.append(finding)

    def note(self, *texts: str) -> None:
        """Enter what was mended or assumed, and needs nothing of the user."""
        for text in texts:
            if text not in self.notes:
                self._log(logging.INFO, text)
                self.notes.append(text)

    def branch(self) -> "Journal":
        """Return a journal that shares the faults, and keeps further warnings and notes to itself."""
        return replace(self, warnings=list(self.warnings), notes=list(self.notes))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Record a fault of the enclosed code, and go on after it."""
        try:
            yield
        except HmriError as error:
            self.faults.append(error)
        except AlreadyReportedError:
            pass

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the `collecting` section around this one if the enclosed code records a fault."""
        before = len(self.faults)
        yield
        if len(self.faults) > before:
            raise AlreadyReportedError

    def each(self, items: Iterable[Argument], read: Callable[[Argument], Result]) -> list[Result]:
        """Return what `read` gives for the `items` in which it finds no fault, and record the others."""
        results = []
        for item in items:
            with self.collecting():
                results.append(read(item))
        return results


def listed(names: Sequence[str], most: int = 30) -> str:
    """Join at most `most` names for a message, and count the rest."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
