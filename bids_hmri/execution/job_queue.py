"""Keeping the jobs of a batch queue alive, through dask-jobqueue. It alone would never replace one."""

import os
import shlex
import shutil
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_hmri.core.documents import writing
from bids_hmri.core.errors import UsageError, help_on, suggest
from bids_hmri.core.text import read_toml
from bids_hmri.quality.journal import logger

_QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "htcondor": "HTCondorCluster",
    "oar": "OARCluster",
}
_SET_IN_CONTAINERS = ("APPTAINER_CONTAINER", "SINGULARITY_CONTAINER", "BIDS_HMRI_KERNEL_CACHE")
# In s: how long a running job may be without a worker, at first and while Dask restarts a crashed one.
START_UP, RESTART = 300.0, 15.0
_ATTEMPTS = 3


@dataclass
class _Job:
    deadline: float | None = None  # unset while it waits in the queue
    has_worked: bool = False


class JobQueue:
    """Each job leaves a file in `marks` when it starts and ends, so no queue has to be asked."""

    def __init__(self, path: Path, marks: Path) -> None:
        self.path, self._marks = path, marks
        self._jobs: dict[str, _Job] = {}
        self._submitted = self._failures = 0
        self.cluster, self._size = _open_cluster(path)

    def replenish(self, connected: Collection[str], tasks: int) -> None:
        """Replace the jobs that have ended, as far as `tasks` need them. `connected` names the workers."""
        marks = {path.name for path in self._marks.iterdir()}
        for name in [name for name in self._jobs if self._has_ended(name, name in connected, marks)]:
            del self.cluster.worker_spec[name]
            if self._jobs.pop(name).has_worked:
                logger.info("A job of the queue has ended, perhaps at its wall time.")
            else:
                self._failures += 1
                logger.warning(
                    "A job of the queue has ended before its worker reached this program. %s",
                    help_on("worker-never-connected"),
                )
        if self._failures >= _ATTEMPTS * self._size and not connected:
            raise UsageError(
                f"{self.path}: {self._failures} jobs in a row ended before their workers reached this "
                "program. The jobs' own logs say why. The nodes must have the Python that the jobs name "
                "(`python`), and must be able to reach this machine (`interface`). Finished work is kept."
            )
        while len(self._jobs) < min(self._size, tasks):
            self._add_job()
        if self.cluster.worker_spec.keys() != self.cluster.workers.keys():
            try:
                self.cluster.sync(self.cluster._correct_state)  # submits and cancels, and raises if refused
            except Exception as error:
                raise UsageError(f"{self.path}: the jobs could not be submitted: {error}") from None

    def close(self) -> None:
        """Cancel all jobs."""
        with suppress(AssertionError):  # Dask objects, at the very end, to a job that the queue had refused
            self.cluster.close()

    def _has_ended(self, name: str, is_connected: bool, marks: Collection[str]) -> bool:
        job, now = self._jobs[name], time.monotonic()
        if is_connected:
            if not job.has_worked:  # a new worker ends the row of failures
                self._failures = 0
            job.deadline, job.has_worked = now + RESTART, True
            return False
        if job.deadline is None and f"{name}.started" in marks:
            job.deadline = now + START_UP
        return f"{name}.ended" in marks or (job.deadline is not None and now > job.deadline)

    def _add_job(self) -> None:
        self._submitted += 1
        name, spec = f"job-{self._submitted}", self.cluster.new_spec
        started, ended = (f"touch {shlex.quote(f'{self._marks / name}.{s}')}" for s in ("started", "ended"))
        prologue = [started, f"trap {shlex.quote(ended)} EXIT", *self.cluster._dummy_job._job_script_prologue]
        self.cluster.worker_spec[name] = spec | {
            "options": spec["options"] | {"job_script_prologue": prologue}
        }
        self._jobs[name] = _Job()


@contextmanager
def job_queue(path: Path, output: Path) -> Iterator[JobQueue]:
    marks = output / "logs" / f".queue-{uuid.uuid4().hex}"
    queue = JobQueue(path, marks)
    try:
        with writing(marks):
            marks.mkdir(parents=True)
        yield queue
    finally:
        queue.close()
        shutil.rmtree(marks, ignore_errors=True)


def _open_cluster(path: Path) -> tuple[Any, int]:
    """With the number of jobs that may run at once."""
    import dask
    import dask_jobqueue

    options = read_toml(path)
    kind, size = str(options.pop("kind", "")), options.pop("jobs", 1)
    if kind not in _QUEUES:
        raise UsageError(f"{path}: kind is '{kind}'. {suggest(kind, _QUEUES)}")
    if type(size) is not int or size < 1:
        raise UsageError(
            f"{path}: jobs is {size!r}. Give the number of jobs that may run at once, such as 20."
        )
    for key, form in (
        ("worker_extra_args", list),
        ("job_script_prologue", list),
        ("scheduler_options", dict),
    ):
        if not isinstance(options.get(key, form()), form):
            raise UsageError(
                f"{path}: write {key} as {'a list, in [ ]' if form is list else 'a table, in { }'}."
            )
    python = options.get("python") or dask.config.get(f"jobqueue.{kind}.python", None)
    if not python and any(os.environ.get(name) for name in _SET_IN_CONTAINERS):
        image = (
            os.environ.get("APPTAINER_CONTAINER") or os.environ.get("SINGULARITY_CONTAINER") or "IMAGE.sif"
        )
        raise UsageError(
            f"{path}: this program runs in a container, whose Python the queue's nodes do not have. Submit "
            "the image as a job array (containers/slurm-array.sh). Or, if the queue's commands work in the "
            "container, add a line such as "
            f'python = "apptainer exec -B FOLDERS {image} /opt/bids-hmri/bin/python"'
        )
    # One task at a time in each job, which then has all of the job's cores and memory.
    options |= {
        "processes": 1,
        "worker_extra_args": [*options.get("worker_extra_args", []), "--nthreads", "1"],
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        | options.get("scheduler_options", {}),
    }
    try:
        return getattr(dask_jobqueue, _QUEUES[kind])(**options), size
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise UsageError(f"{path}: dask-jobqueue refused these options: {error}") from None
