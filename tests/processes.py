"""The program in a process of its own, forked from one that has imported it: imports take seconds."""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

from bids_hmri.cli.app import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded", "tests.processes"])


class Job:
    """Starts at once. `prepare` is called in the new process, before the program."""

    def __init__(self, *words, environment=None, prepare=None):
        descriptor, name = tempfile.mkstemp(suffix=".log")
        os.close(descriptor)
        self._log = Path(name)
        self._process = _CONTEXT.Process(
            target=_run, args=([str(word) for word in words], self._log, environment or {}, prepare)
        )
        self._process.start()

    def wait(self):
        self._process.join()
        self.returncode, self.stderr = self._process.exitcode, self._log.read_text()
        self._log.unlink()
        return self


def _run(words, log, environment, prepare):
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY), sys.stderr.fileno())
    if prepare:
        prepare()
    sys.exit(main(words))


def kill_before_change(count, folder):
    """Kill this process outright just before the `count`-th file in `folder` is renamed or removed."""

    def audit(event, arguments):
        nonlocal count
        if event in ("os.rename", "os.remove") and str(folder) in str(arguments[0]):
            count -= 1
            if count == 0:
                os.kill(os.getpid(), 9)

    sys.addaudithook(audit)
