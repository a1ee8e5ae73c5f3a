"""Dask distributed, by a scheduler's address or through a job queue. Workers must see the same paths.

Each task is handed to one worker. Dask would blame a worker's death on every task that was waiting for it,
and would wait in silence when no worker is left.
"""

import operator
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from bids_hmri.core.errors import HmriError, UsageError, help_on
from bids_hmri.execution.job_queue import JobQueue, job_queue
from bids_hmri.execution.outcome import Outcome
from bids_hmri.execution.scheduling import Task
from bids_hmri.quality.journal import logger
from bids_hmri.results.plan import ParticipantPlan

_ATTEMPTS = 3
_POLL, _LONGEST_TRANSFER, REMINDER = 0.5, 120.0, 60.0  # s
_LOST = object()
_REMEDY = "The jobs' wall time is too short for it, or their memory too small. Allow more, and run again."


class DaskCluster:
    def __init__(self, client: Any, queue: JobQueue | None) -> None:
        self._client, self._queue = client, queue
        self._proven: set[str] = set()  # the workers that have finished a task

    def run_participants(self, task: Task, plans: Sequence[ParticipantPlan]) -> Iterator[Outcome]:
        """A lost worker's participant goes to another, which finds a clean slate or finished work."""
        for n, outcome in self._as_finished(task, plans, in_order=False):
            lost = f"{_ATTEMPTS} new workers ended while they ran sub-{plans[n].label}. {_REMEDY}"
            yield Outcome(plans[n].label, 1, lost) if outcome is _LOST else outcome

    def map(self, function: Callable, items: Sequence) -> Iterator:
        """In the order of the items."""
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
                if (result := _result(future, worker in workers)) is None:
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
        # A worker that is short of memory pauses, and starts no task until that changes.
        working = {
            address: worker
            for address, worker in workers.items()
            if worker["status"] == "running" or worker["metrics"].get("task_counts", {}).get("executing")
        }
        if self._queue:
            self._queue.replenish({worker["name"] for worker in working.values()}, tasks)
        return {address: w["nthreads"] * (w["status"] == "running") for address, w in working.items()}


class _Reminder:
    """Says that no worker is there, after a minute and then ever more rarely."""

    def __init__(self) -> None:
        self.note(has_workers=True)

    def note(self, has_workers: bool) -> None:
        if has_workers:
            self._since, self._patience = time.monotonic(), REMINDER
        elif (waited := time.monotonic() - self._since) > self._patience:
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
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--cluster needs Dask. Install bids-hmri with its `cluster` extra.") from None
    with ExitStack() as stack:
        queue = stack.enter_context(job_queue(Path(target), output)) if target.endswith(".toml") else None
        try:
            client = Client(queue.cluster if queue else target, timeout=30, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"No Dask scheduler answers at {target} ({error}). Give tcp://HOST:PORT, or a .toml file."
            ) from None
        with client:
            yield DaskCluster(client, queue)
