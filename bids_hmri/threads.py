"""Threads for array work. Results never depend on their number: the blocks are fixed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, cast

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

# New threads see the default, so nested calls run in line and never oversubscribe.
_count: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Let `in_parallel` use `count` threads, and keep BLAS and OpenMP from adding their own."""
    token = _count.set(count)
    try:
        with threadpool_limits(1):
            yield
    finally:
        _count.reset(token)


def thread_count() -> int:
    return _count.get()


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    work = list(items)
    count = min(thread_count(), len(work))
    if count <= 1:
        return [function(item) for item in work]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(function, work))


def side_by_side(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """For two steps that cannot fill the threads alone. If both fail, the first one's error is raised."""
    one, other = in_parallel(lambda step: step(), (first, second))
    return cast(Item, one), cast(Result, other)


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


def blocks(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


Mapper = Callable[[Callable, Sequence], Iterator]  # an ordered `map`: over threads, or over a cluster


def map_in_threads(function: Callable, items: Sequence, at_once: int = 4) -> Iterator:
    """In order, and a few at a time, so that results do not pile up."""
    for part in blocks(len(items), at_once * thread_count()):
        yield from in_parallel(function, items[part])
