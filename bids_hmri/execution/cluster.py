"""Dask distributed, by a scheduler's address or through a job queue. Workers must see the same paths.

Each task is handed to one worker. Dask would blame a worker's death on every task that was waiting for it,
and would wait in silence when no worker is left.
"""

import operator
import os
import shlex
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from bids_hmri.core.documents import scratch_folder
from bids_hmri.core.errors import HmriError, UsageError, help_on, suggest
from bids_hmri.core.findings import logger
from bids_hmri.core.text import read_toml
from bids_hmri.dataset.plan import ParticipantPlan
from bids_hmri.execution.resources import Share
from bids_hmri.execution.scheduling import Outcome

_ATTEMPTS = 3
_POLL, _LONGEST_TRANSFER, REMINDER = 0.5, 120.0, 60.0  # s
_LOST = object()
_REMEDY = "The jobs' wall time is too short for it, or their memory too small. Allow more, and run again."

_QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "htcondor": "HTCondorCluster",
    "oar": "OARCluster",
}
_SET_IN_CONTAINERS = ("APPTAINER_CONTAINER", "SINGULARITY_CONTAINER", "BIDS_HMRI_KERNEL_CACHE")


class JobQueue:
    """The jobs of a batch queue, through dask-jobqueue. Each leaves a file in `marks` when it ends."""

    def __init__(self, path: Path, marks: Path) -> None:
        self.path, self._marks = path, marks
        self.cluster, self._size = _open_cluster(path, marks)
        self.cores = read_toml(path).get("cores")  # of each job
        self._wanted = 0
        self._ended_at_last_worker = self._ended_at_renewal = 0

    def replenish(self, has_workers: bool, tasks: int) -> None:
        """Ask for as many jobs as the `tasks` can use. Dask then replaces those whose workers it has lost.

        Its `adapt` would not, as long as the number that is needed stays the same.
        """
        self._wanted = max(self._wanted, min(self._size, tasks))
        ended = len(list(self._marks.iterdir()))
        if has_workers:
            self._ended_at_last_worker = self._ended_at_renewal = ended
        failed = ended - self._ended_at_last_worker
        if failed >= _ATTEMPTS * self._wanted:
            raise UsageError(
                f"{self.path}: {failed} jobs in a row ended before their workers reached this program. The "
                "jobs' own logs say why. The nodes must have the Python that the jobs name (`python`), and "
                "must be able to reach this machine (`interface`). Finished work is kept. "
                + help_on("worker-never-connected")
            )
        if ended - self._ended_at_renewal >= self._wanted:  # Dask would wait for ever for these
            logger.info("All jobs of the queue have ended, perhaps at their wall time.")
            self._ended_at_renewal = ended
            self.cluster.new_worker_spec()  # moves on to a new name; Dask cancels a job that has a lost one's
            self._scale(0)
        self._scale(self._wanted)

    def close(self) -> None:
        """Cancel the jobs."""
        with suppress(AssertionError):  # Dask objects to a job that was refused
            self.cluster.close()

    def _scale(self, jobs: int) -> None:
        async def submitted() -> None:
            self.cluster.scale(jobs=jobs)
            await self.cluster

        try:
            self.cluster.sync(submitted)
        except Exception as error:
            raise UsageError(f"{self.path}: the jobs could not be submitted: {error}") from None


class DaskCluster:
    def __init__(self, client: Any, queue: JobQueue | None) -> None:
        self._client, self._queue = client, queue
        self._proven: set[str] = set()  # the workers that have finished a task

    def run_participants(
        self, task: Callable[[ParticipantPlan, Share], Outcome], plans: Sequence[ParticipantPlan]
    ) -> Iterator[Outcome]:
        """Yield each participant's outcome. A lost worker's participant goes to another."""
        within_share = partial(_within_share, task, self._queue.cores if self._queue else None)
        for n, outcome in self._as_finished(within_share, plans, in_order=False):
            lost = f"{_ATTEMPTS} new workers ended while they ran sub-{plans[n].label}. {_REMEDY}"
            yield Outcome(plans[n].label, 1, lost, is_lost=True) if outcome is _LOST else outcome

    def map(self, function: Callable, items: Sequence) -> Iterator:
        """Yield the results of a `function`, in the order of the `items`."""
        early, due = {}, 0
        for n, result in self._as_finished(function, items, in_order=True):
            if result is _LOST:
                raise HmriError(f"{_ATTEMPTS} new workers ended in one task of the group level. {_REMEDY}")
            early[n] = result
            while due in early:
                yield early.pop(due)
                due += 1

    def _as_finished(self, function: Callable, items: Sequence, in_order: bool) -> Iterator[tuple[int, Any]]:
        # Sent once: it can hold a whole batch of permutations.
        shared = self._client.submit(operator.getitem, [function], 0, pure=False)
        waiting, strikes, idle = deque(range(len(items))), Counter[int](), _Reminder()
        running: dict[Any, tuple[int, str]] = {}
        while waiting or running:
            workers = self._workers(len(waiting) + len(running))
            idle.note(bool(workers))
            for future, (n, worker) in list(running.items()):
                result = _result(future, worker in workers)
                if result is None:
                    continue
                del running[future]
                if result is not _LOST:
                    self._proven.add(worker)
                    yield n, result[0]
                    continue
                future.cancel()
                strikes[n] += worker not in self._proven  # an older one may only have run out of time
                if strikes[n] == _ATTEMPTS:
                    yield n, _LOST
                else:
                    logger.info("A worker has ended in the middle of a task, which will be run again.")
                    waiting.insert(0 if in_order else len(waiting), n)
            free = Counter(workers) - Counter(worker for _, worker in running.values())
            for worker in list(free.elements())[: len(waiting)]:
                n = waiting.popleft()
                future = self._client.submit(operator.call, shared, items[n], workers=[worker], pure=False)
                running[future] = n, worker
            with self._client.as_current():
                _wait_for_one(list(running), bool(waiting))

    def _workers(self, tasks: int) -> dict[str, int]:
        """How many tasks each can take, by its address."""
        try:
            workers = self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"]
        except (OSError, AttributeError):  # a client that has lost its scheduler has None in its place
            raise HmriError(
                "The Dask scheduler no longer answers. Finished work is kept: start it, and run again."
            ) from None
        if self._queue:
            self._queue.replenish(bool(workers), tasks)
        # A worker that is short of memory pauses, and starts no task until that changes.
        return {
            address: worker["nthreads"] if worker["status"] == "running" else 0
            for address, worker in workers.items()
            if worker["status"] == "running" or worker["metrics"].get("task_counts", {}).get("executing")
        }


def _within_share(task: Callable, cores: int | None, plan: ParticipantPlan) -> Outcome:
    """Runs on a worker, which may share its machine with others."""
    from distributed import get_worker
    from distributed.comm import get_address_host
    from distributed.utils import sync

    worker = get_worker()
    others = sync(worker.loop, worker.scheduler.identity, n_workers=-1)["workers"]
    host = get_address_host(worker.address)
    neighbours = sum(
        other["nthreads"] for address, other in others.items() if get_address_host(address) == host
    )
    own, limit = worker.state.nthreads, worker.memory_manager.memory_limit
    return task(plan, Share(max(neighbours, own), cores, limit and limit / own))


class _Reminder:
    """Says that no worker is there, after a minute and then ever more rarely."""

    def __init__(self) -> None:
        self.note(has_workers=True)

    def note(self, has_workers: bool) -> None:
        if has_workers:
            self._since, self._patience = time.monotonic(), REMINDER
        waited = time.monotonic() - self._since
        if waited > self._patience:
            self._patience *= 2
            logger.warning(
                "No worker has been ready for %.0f min. Still waiting: see whether your jobs or workers have "
                "started. %s",
                waited / 60,
                help_on("no-worker"),
            )


def _result(future: Any, has_worker: bool) -> Any:
    """A tuple that holds the result; None while the task runs; or _LOST."""
    from distributed import KilledWorker

    if not has_worker:
        return _LOST
    try:
        return (future.result(timeout=_LONGEST_TRANSFER),) if future.done() else None
    except TimeoutError:
        return None
    except (KilledWorker, CancelledError):
        return _LOST


def _wait_for_one(futures: list[Any], more_to_come: bool) -> None:
    from distributed import wait

    if futures:
        with suppress(TimeoutError, CancelledError):
            wait(futures, _POLL, "FIRST_COMPLETED")
    elif more_to_come:
        time.sleep(_POLL)


@contextmanager
def connect(target: str, output: Path) -> Iterator[DaskCluster]:
    """Reach a scheduler at the address `target`, or start the queue that this TOML file describes."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--cluster needs Dask. Install bids-hmri with its `cluster` extra.") from None
    with ExitStack() as stack:
        queue = None
        if target.endswith(".toml"):
            marks = stack.enter_context(scratch_folder(output / "logs"))
            queue = JobQueue(Path(target), marks)
            stack.callback(queue.close)
        try:
            client = Client(queue.cluster if queue else target, timeout=30, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"No Dask scheduler answers at {target} ({error}). Give tcp://HOST:PORT, or a .toml file."
            ) from None
        with client:
            yield DaskCluster(client, queue)


def _open_cluster(path: Path, marks: Path) -> tuple[Any, int]:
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
    for key, form in {
        "worker_extra_args": list,
        "job_script_prologue": list,
        "scheduler_options": dict,
    }.items():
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
    prologue = options.get("job_script_prologue") or dask.config.get(
        f"jobqueue.{kind}.job-script-prologue", None
    )
    mark = f"mktemp {shlex.quote(str(marks / 'XXXXXX'))}"
    # One task at a time in each job, which then has all of the job's cores and memory.
    options |= {
        "job_script_prologue": [f"trap {shlex.quote(mark)} EXIT", *(prologue or [])],
        "processes": 1,
        "worker_extra_args": [*options.get("worker_extra_args", []), "--nthreads", "1"],
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        | options.get("scheduler_options", {}),
    }
    try:
        return getattr(dask_jobqueue, _QUEUES[kind])(**options), size
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise UsageError(f"{path}: dask-jobqueue refused these options: {error}") from None
