"""Threads for array work. Results never depend on their number: the blocks are fixed."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar, cast

from threadpoolctl import threadpool_limits

from bids_hmri.core.team import Team, is_in_task

Item = TypeVar("Item")
Result = TypeVar("Result")

_NICENESS = 10  # a tenth of a busy core, so that it never starves
_team: ContextVar[Team | None] = ContextVar("team", default=None)  # other threads see none, and work alone


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Let `in_parallel` use `count` threads, and keep BLAS and OpenMP from adding their own."""
    token = _team.set(team := Team(count))
    try:
        with threadpool_limits(1):
            yield
    finally:
        _team.reset(token)
        team.dismiss()


def thread_count() -> int:
    """For libraries and for the size of a list of tasks. Within a task it is 1."""
    return 1 if (team := _team.get()) is None or is_in_task() else team.size


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    work, team = list(items), _team.get()
    if team is None or min(team.size, len(work)) <= 1:
        return [function(item) for item in work]
    return team.map(function, work)


def side_by_side(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """For two steps that cannot fill the threads alone. If both fail, the first one's error is raised."""
    one, other = in_parallel(lambda step: step(), (first, second))
    return cast(Item, one), cast(Result, other)


def background_thread() -> ThreadPoolExecutor:
    """It yields to the other threads, and so saves its work for the gaps that they leave.

    A single thread leaves none, and the work would only pile up.
    """
    return ThreadPoolExecutor(1, initializer=_lower_priority if thread_count() > 1 else None)


def _lower_priority() -> None:
    if sys.platform == "linux":  # elsewhere it would hold for the whole process
        with suppress(OSError):
            os.nice(_NICENESS)


def in_advance(task: Callable[[], Result]) -> Callable[[], Result]:
    """Begins `task` in the background. The function returned gives its result, or raises its error.

    With one thread, the task runs only when that function is called.
    """
    if thread_count() == 1:
        return task
    pool = background_thread()
    future = pool.submit(task)
    pool.shutdown(wait=False)
    return future.result


@contextmanager
def meanwhile(task: Callable[[], object]) -> Iterator[None]:
    """Runs `task` beside a block whose own work leaves gaps in the threads; with one thread, before it."""
    if thread_count() == 1:
        task()
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(task)
        yield
        done.result()


def slices(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


Mapper = Callable[[Callable, Sequence], Iterator]  # an ordered `map`: over threads, or over a cluster


def map_in_threads(function: Callable, items: Sequence, at_once: int = 4) -> Iterator:
    """In order, and a few at a time, so that results do not pile up."""
    for part in slices(len(items), at_once * thread_count()):
        yield from in_parallel(function, items[part])
