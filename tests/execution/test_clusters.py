"""Dask: by a scheduler's address, and through a queue whose commands are stand-ins."""

import logging
import os
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Status

from bids_hmri.cli.app import main
from bids_hmri.core.errors import HmriError
from bids_hmri.core.parallel import use_threads
from bids_hmri.execution import cluster as clusters
from bids_hmri.execution import participant, resources
from tests.cohorts import AFFINE, SHAPE, save, write_cohort
from tests.execution.test_running import digests, people
from tests.harness import Results, assert_registered
from tests.tiny import assert_true_maps
from tests.visits import draw_visits

SBATCH = """#!/usr/bin/env bash
cd "$(dirname "$0")"
echo >>submitted
script=$(mktemp -p .)
cp "$1" "$script"
setsid bash "$script" >>jobs.log 2>&1 &
echo "Submitted batch job $!"
"""
SCANCEL = '#!/usr/bin/env bash\nkill -KILL -- "-$1"\n'
QUEUE = """kind = "slurm"
cores = 1
memory = "4GB"
nanny = false
scheduler_options = { host = "127.0.0.1" }
worker_extra_args = ["--host", "127.0.0.1", "--no-dashboard"]
"""


@pytest.fixture(scope="module")
def cluster():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 60,
        "memory_limit": 0,
    }
    with LocalCluster(**options) as started:
        yield started


@pytest.mark.parametrize(("memory", "code"), [(0, 0), ("30GB", 0), ("0.8GB", 2)])
def test_a_participant_takes_only_its_share_of_a_worker(tiny, monkeypatch, memory, code):
    threads = []
    monkeypatch.setattr(resources, "available_cpus", lambda: 12)
    monkeypatch.setattr(participant, "use_threads", lambda count: threads.append(count) or use_threads(1))
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60, "processes": False}
    unmanaged = {f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")}
    with (
        dask.config.set(unmanaged),
        LocalCluster(
            n_workers=2, threads_per_worker=2, protocol="tcp", memory_limit=memory, **options
        ) as local,
    ):
        assert tiny.standard().call("--cluster", local.scheduler_address) == code
    assert threads == ([] if code else [3])
    assert ("its worker has 0.4 GB" in tiny.text) == bool(code)


def test_a_lost_worker_loses_no_participant_and_the_group_level_agrees(
    tiny, moved_scans, afresh, cluster, tmp_path
):
    tiny.OPTIONS = ()  # with alignment, because the first person is a head that has moved
    people(tiny, 6).remove("sub-01_*")
    shutil.copytree(moved_scans / "sub-01", tiny.root / "sub-01", dirs_exist_ok=True)
    assert_registered(tiny.run())
    expected, tiny.output, killed = digests(tiny.output), tmp_path / "on-cluster", []
    with Client(cluster, set_as_default=False) as client:
        victim = min(client.run(os.getpid).values())

    def kill_when_busy():
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and len(list(tiny.output.glob("sub-*/log"))) < 2:
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        killed.append(len(list(tiny.output.glob("sub-*.html"))))

    (killer := threading.Thread(target=kill_when_busy)).start()
    tiny.run("--cluster", cluster.scheduler_address)
    killer.join()
    assert killed[0] < 6
    assert digests(tiny.output) == expected

    write_cohort(tmp_path / "cohort")
    draw_visits(14, np.random.default_rng(0), maps=2).write(tmp_path / "visits")
    save(tmp_path / "mask.nii.gz", np.indices(SHAPE)[1] < 5, AFFINE)
    for name, options in (
        ("cohort", ["age"]),
        (
            "visits",
            [
                "time",
                "--longitudinal",
                "--joint-maps",
                "--tfce",
                "--set",
                "group.tissues=GM",
                "--mask",
                tmp_path / "mask.nii.gz",
            ],
        ),
    ):
        words, results = (
            [tmp_path / name / "bids", tmp_path / name / "out", "group", "--permutations", 200],
            [],
        )
        for extra in ([], ["--cluster", cluster.scheduler_address]):
            assert main([str(word) for word in (*words, "--formula", *options, *extra)]) == 0
            results.append(digests(tmp_path / name / "out", "group/model-*/*.[nt]*[zv]"))
        assert len(results[0]) > 20
        assert results[0] == results[1]


def test_a_paused_worker_gets_no_task(cluster, tmp_path):
    def pause(dask_worker):
        dask_worker.status = Status.paused

    with Client(cluster, set_as_default=False) as client:
        client.run(pause, workers=[min(client.nthreads())])
    with clusters.connect(cluster.scheduler_address, tmp_path) as connected:
        assert list(connected.map(abs, range(-4, 0))) == [4, 3, 2, 1]


class Queue:
    def __init__(self, folder):
        self.folder, self.file = folder, folder / "queue.toml"
        for name, text in (("sbatch", SBATCH), ("scancel", SCANCEL)):
            (folder / name).write_text(text)
            (folder / name).chmod(0o755)

    def described(self, extra=""):
        self.file.write_text(QUEUE + extra)
        return str(self.file)

    @property
    def submitted(self):
        return (self.folder / "submitted").read_text().count("\n")


@pytest.fixture
def queue(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(clusters, "_POLL", 0.05)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "200ms"}):
        yield Queue(tmp_path)


def expiring(tasks):
    """Its job reaches the wall time during the task after `tasks`. Being local, it is sent by value."""

    def square(number):
        sys.done = getattr(sys, "done", 0) + 1
        if sys.done > tasks:
            os.killpg(0, signal.SIGKILL)
            time.sleep(60)
        return number**2

    return square


def test_expired_jobs_are_replaced_until_the_work_is_done(queue, tmp_path):
    with clusters.connect(queue.described(), tmp_path) as cluster:
        assert list(cluster.map(expiring(3), range(7))) == [n**2 for n in range(7)]
    assert queue.submitted == 3
    assert list((tmp_path / "logs").iterdir()) == []


def test_the_command_outlives_a_job_that_expires_in_its_second_participant(tiny, queue):
    wall_time = "mkdir first && (until [ -e out/sub-02/log ]; do sleep 0.01; done; kill -TERM 0) &"
    people(tiny, 3).run("--cluster", queue.described(f'job_script_prologue = ["{wall_time}"]'))
    assert queue.submitted == 2
    # Which of the two is noticed depends on whether the job or its worker is seen to end first.
    assert "perhaps at their wall time" in tiny.text or "in the middle of a task" in tiny.text
    for label in ("01", "02", "03"):
        assert_true_maps(Results(tiny.output, label))


def test_a_task_that_outlasts_every_job_fails_with_the_remedy(queue, tmp_path):
    with (
        clusters.connect(queue.described(), tmp_path) as cluster,
        pytest.raises(HmriError, match="wall time"),
    ):
        list(cluster.map(expiring(0), [1]))
    assert queue.submitted == 3


def test_jobs_whose_python_is_missing_stop_the_run(tiny, queue):
    options = ["--cluster", queue.described('python = "/absent/python"')]
    tiny.standard().stops("3 jobs in a row", "`python`", options=options, code=2)
    assert 'id="worker-never-connected"' in (tiny.output / "logs/troubleshooting.html").read_text()


def test_a_long_wait_is_not_silent(queue, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(clusters, "REMINDER", 0.1)
    with caplog.at_level(logging.WARNING), clusters.connect(queue.described(), tmp_path) as cluster:
        assert list(cluster.map(abs, [-1])) == [1]
    assert "Still waiting" in caplog.text


def test_a_container_without_a_python_for_the_nodes_is_refused(tiny, queue, monkeypatch):
    monkeypatch.setenv("APPTAINER_CONTAINER", "/images/ours.sif")
    words = ("job array", 'python = "apptainer exec', "/images/ours.sif")
    tiny.standard().stops(*words, options=["--cluster", queue.described()], code=2)
    assert not (queue.folder / "submitted").exists()


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("jobs = 0", "jobs is 0"),
        ('job_script_prologue = "x"', "a list"),
        ("cors = 2", "refused these options"),
    ],
)
def test_a_wrong_queue_file_is_explained(tiny, queue, extra, words):
    tiny.standard().stops(words, options=["--cluster", queue.described(extra)], code=2)


def test_a_refused_submission_is_reported(tiny, queue):
    (queue.folder / "sbatch").write_text("#!/bin/sh\necho 'invalid account' >&2\nexit 1\n")
    tiny.standard().stops("invalid account", options=["--cluster", queue.described()], code=2)
