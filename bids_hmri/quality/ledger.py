"""The faults, warnings and notes of planning, gathered so that the user hears of all at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from bids_hmri.core.errors import BadDataError, HmriError, gather
from bids_hmri.dataset.scans import MetadataError, Scan
from bids_hmri.derivatives.metrics import Finding

Result = TypeVar("Result")


class AlreadyReportedError(Exception):
    """Leaves a `collecting` block whose faults are on record."""


@dataclass
class Ledger:
    faults: list[HmriError] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def warn(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if finding not in self.warnings:
                self.warnings.append(finding)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def branch(self) -> "Ledger":
        """Shares the faults, and keeps further warnings and notes to itself."""
        return Ledger(self.faults, list(self.warnings), list(self.notes))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except HmriError as error:
            self.faults.append(error)
        except AlreadyReportedError:
            pass

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the enclosing `collecting` block after this one if it recorded a fault."""
        before = len(self.faults)
        yield
        if len(self.faults) > before:
            raise AlreadyReportedError

    def each(self, scans: Iterable[Scan], read: Callable[[Scan], Result]) -> list[Result]:
        """What `read` gives for the scans on which it finds no fault."""
        results = []
        for scan in scans:
            with self.collecting():
                results.append(read(scan))
        return results

    def require(self, scans: Sequence[Scan], keys: Iterable[str]) -> None:
        """Record a fault for each of these numeric fields that is missing or implausible in a scan."""
        for key in keys:
            self.each(scans, partial(Scan.number, key=key))

    def raise_faults(self, scans: Sequence[Scan]) -> None:
        alike: dict[object, list[HmriError]] = {}
        for fault in self.faults:
            kind = (fault.key, fault.problem, fault.value) if isinstance(fault, MetadataError) else fault
            alike.setdefault(kind, []).append(fault)
        if alike:
            raise gather([merged for faults in alike.values() for merged in _merge(faults, scans)])


def _merge(faults: list[HmriError], scans: Sequence[Scan]) -> list[HmriError]:
    """One message, if a piece of a name selects these files and no other."""
    first = faults[0]
    if not isinstance(first, MetadataError):
        return faults
    files = {fault.file for fault in faults if isinstance(fault, MetadataError)}
    if first.key in ("EchoTime", "FlipAngle") and first.value.isupper():  # the values to supply differ
        groups = {
            "_".join(
                p
                for p in Path(file).name.split("_")
                if p.startswith("echo-" if first.key == "EchoTime" else ("acq-", "flip-"))
            )
            for file in files
        }
        if len(groups) > 1:
            return faults
    parts = Path(first.file).name.partition(".")[0].split("_")
    pieces = ["_".join(parts[a:b]) for a in range(1, len(parts)) for b in range(a + 1, len(parts) + 1)]
    for piece in sorted(pieces, key=lambda piece: (piece != parts[-1], len(piece))):
        if {scan.relative for scan in scans if piece in scan.path.name} == files:
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            return [BadDataError(first.describe(first.file + more, piece))]
    return faults
