"""File systems without locks, and nodes that cannot see each other's processes."""

import errno
import fcntl
import os
import socket
import threading
import time
from functools import partial

import pytest

from bids_hmri.core.errors import CannotWriteError
from bids_hmri.derivatives import locks
from tests.processes import Job, kill_before_change
from tests.tiny import Tiny, assert_true_maps


def refuse(code, *_):
    raise OSError(code, os.strerror(code))


@pytest.fixture
def no_locks(monkeypatch, request):
    monkeypatch.setattr(fcntl, "flock", partial(refuse, getattr(request, "param", errno.ENOSYS)))
    monkeypatch.setattr(locks, "LEASE", 1.0)


@pytest.mark.parametrize("no_locks", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524], indirect=True)
def test_a_run_needs_no_locks_and_leaves_no_lease(tiny, no_locks):
    assert_true_maps(tiny.standard().run())
    assert not (tiny.output / "sub-01/.lease").exists()


def die_on_another_node(folder):
    fcntl.flock, socket.gethostname, locks.LEASE = partial(refuse, errno.ENOSYS), lambda: "another-node", 1.0
    kill_before_change(1, folder)


def test_the_lease_of_a_job_that_was_killed_on_another_node_runs_out(tiny, no_locks):
    words = [tiny.standard().root, tiny.output, "participant", "--no-anatomy", "--skip-bids-validation"]
    Job(*words, *Tiny.OPTIONS, prepare=partial(die_on_another_node, tiny.output / "sub-01/.staging")).wait()
    assert "another-node" in (lease := tiny.output / "sub-01/.lease").read_text()
    assert_true_maps(tiny.run())
    assert f"Waiting for the job that holds {lease}" in tiny.text


def test_a_living_job_keeps_its_lease_beyond_its_length(tmp_path, no_locks):
    events = []

    def second():
        with locks.exclusive(tmp_path):
            events.append("second")

    with locks.exclusive(tmp_path):
        (thread := threading.Thread(target=second)).start()
        time.sleep(1.6)
        events.append("first")
    thread.join()
    assert events == ["first", "second"]


def test_a_lease_that_was_lost_is_reported(tmp_path, no_locks):
    with pytest.raises(CannotWriteError, match="--overwrite"), locks.exclusive(tmp_path):
        (tmp_path / ".lease").unlink()


def test_the_end_of_waiting_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LONGEST_WAIT", 0.1)
    with (
        locks.exclusive(tmp_path),
        pytest.raises(CannotWriteError, match=r"\.lock"),
        locks.exclusive(tmp_path),
    ):
        pass
