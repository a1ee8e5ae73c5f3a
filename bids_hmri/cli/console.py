"""What the user sees: a progress bar on a terminal, plain lines in a log, errors without a traceback."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from bids_hmri.core.errors import HmriError

_BROKEN_PIPE = 141  # 128 + SIGPIPE, which Windows does not define
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def exit_code_of(program: Callable[[], None]) -> int:
    """Run a command, and turn the errors that are the user's to mend into a message and an exit code."""
    # Our own threads share out the CPUs; the libraries must not add theirs.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    # Searching the libraries' many objects for garbage, on import and at the exit, makes a job 13% longer.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may lack a degree sign
    try:
        program()
        return 0
    except HmriError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        print("Interrupted. Finished work is kept: run the same command to go on.", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE


class _ProgressBar(logging.Handler):
    """Stages go into the bar's caption; all else is printed above it."""

    def __init__(self, progress: Any) -> None:
        super().__init__()
        self.progress, self.task = progress, progress.add_task("planning", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "total"):
            self.progress.update(self.task, total=record.total, completed=0)
        if hasattr(record, "advance"):
            self.progress.advance(self.task)
        if hasattr(record, "stage"):
            self.progress.update(self.task, description=record.getMessage())
        else:
            style = {logging.WARNING: "yellow", logging.ERROR: "red"}.get(record.levelno)
            self.progress.console.print(
                record.getMessage(), style=style, markup=False, highlight=False, emoji=False
            )


@contextmanager
def showing_progress(verbose: bool = False, quiet: bool = False, with_bar: bool = True) -> Iterator[None]:
    """Show the log on the standard error stream, with a progress bar if that is a terminal."""
    logger = logging.getLogger("bids_hmri")
    with ExitStack() as stack:
        handler: logging.Handler
        if sys.stderr.isatty() and with_bar and not quiet:
            from rich import console, progress

            columns = (
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
            )
            bar = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            handler = _ProgressBar(stack.enter_context(bar))
        else:
            handler = logging.StreamHandler()
            handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
        handler.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
        logger.setLevel(logging.DEBUG)
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        yield
