"""The temporary folder of an import. It holds DICOM, with people's names, so it must not stay behind."""

import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from bids_hmri.core.documents import writing

_PREFIX, _LOCK = "bids-hmri-import-", "in-use"
ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(SystemExit):
    """A queue, a container or a closed terminal has told the import to end."""


@contextmanager
def import_scratch() -> Iterator[Path]:
    """Make the folder, and remove it however the import ends. After an outright kill, the next one does."""
    parent = Path(tempfile.gettempdir())
    for mark in parent.glob(f"{_PREFIX}*/{_LOCK}"):
        with suppress(OSError, NotImplementedError), FileLock(mark, timeout=0, fallback_to_soft=False):
            shutil.rmtree(mark.parent, ignore_errors=True)
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in ENDING_SIGNALS:
                if signal.getsignal(number) is signal.SIG_DFL:  # under nohup, a hangup is ignored
                    stack.callback(signal.signal, number, signal.signal(number, _end))
        with writing(parent):
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        with suppress(OSError, NotImplementedError):  # without locks, nobody takes it for a leftover
            stack.enter_context(FileLock(folder / f"{_LOCK}.new", fallback_to_soft=False))
            (folder / f"{_LOCK}.new").rename(folder / _LOCK)
        yield folder


def _end(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second one must not cut the removal short
    raise Terminated(128 + number)
