"""What a running job tells the user: its stages, warnings and notes."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bids_hmri.derivatives.metrics import Finding

logger = logging.getLogger("bids_hmri")


class Journal:
    """Logs each entry once, as it comes, and keeps it for the outputs."""

    def __init__(self, subject: str = "") -> None:
        self._lead = f"{subject}: " if subject else ""
        self.warnings: list[Finding] = []
        self.notes: list[str] = []
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        logger.info("%s%s", self._lead, name, extra={"stage": True})
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    def warn(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if finding not in self.warnings:
                logger.warning("%s%s", self._lead, finding)
                self.warnings.append(finding)

    def note(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text not in self.notes:
                logger.info("%s%s", self._lead, text)
                self.notes.append(text)
