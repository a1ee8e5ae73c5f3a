"""Running participants on this machine, each in a process of its own."""

import logging
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from logging.handlers import QueueHandler, QueueListener
from typing import Any

from bids_hmri.core.findings import logger
from bids_hmri.dataset.plan import ParticipantPlan


@dataclass(frozen=True)
class Outcome:
    label: str
    exit_code: int = 0
    message: str = ""
    warnings: int = 0
    is_lost: bool = False  # its process has died, and could not record that

    @property
    def state(self) -> str:
        if self.exit_code:
            return "failed"
        return f"done, with {self.warnings} warning(s)" if self.warnings else "done"


Task = Callable[[ParticipantPlan], Outcome]


def _lost(plan: ParticipantPlan) -> Outcome:
    return Outcome(
        plan.label,
        1,
        f"The process of sub-{plan.label} was killed, most often for lack of memory. Lower --nprocs or "
        "allow more memory.",
        is_lost=True,
    )


def run_locally(task: Task, plans: Sequence[ParticipantPlan], workers: int) -> Iterator[Outcome]:
    """Yield the outcomes of the `task` for all `plans` as they finish, with so many `workers` at once."""
    if workers == 1:
        yield from map(task, plans)
        return
    spawn = multiprocessing.get_context("spawn")
    queue = spawn.Queue()

    def new_process() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, spawn, initializer=_log_to_parent, initargs=(queue,))

    # In a shared pool, one killed process would take all the others with it.
    # Each goes on to the next participant, which spares seconds of imports and of preparing the template.
    idle = [new_process() for _ in range(workers)]

    def in_own_process(plan: ParticipantPlan) -> Outcome:
        process = idle.pop()
        try:
            return process.submit(task, plan).result()
        except BrokenProcessPool:
            process.shutdown()
            process = new_process()
            return _lost(plan)
        finally:
            idle.append(process)

    listener, pool = QueueListener(queue, _Relay()), ThreadPoolExecutor(workers)
    listener.start()
    try:
        for future in as_completed([pool.submit(in_own_process, plan) for plan in plans]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
        for process in idle:
            process.shutdown()
        listener.stop()


def _log_to_parent(queue: Any) -> None:
    logger.addHandler(QueueHandler(queue))


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logger.handle(record)
