"""A participant's log file."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_hmri.core.documents import writing
from bids_hmri.core.names import output_path
from bids_hmri.quality.journal import logger


@contextmanager
def logging_to_file(output: Path, label: str) -> Iterator[None]:
    path = output / output_path({"sub": label}, "log", "run.log")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(path, encoding="utf-8", errors="replace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.handleError = lambda record: None  # type: ignore[method-assign]  # a full disk is reported once, by the job
    thread = threading.get_ident()  # a Dask worker may run several participants in one process
    handler.addFilter(lambda record: record.thread == thread)
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()
