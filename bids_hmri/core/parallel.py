"""The one pool of threads. Results never depend on its size, because work is cut into fixed slices."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar, cast

from threadpoolctl import threadpool_limits

Argument = TypeVar("Argument")
Result = TypeVar("Result")
Mapper = Callable[[Callable, Sequence], Iterator]  # an ordered `map`: over threads, or over a cluster

_pool: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("pool", default=(None, 1))
_in_task = ContextVar("in_task", default=False)


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Let `in_parallel` use `count` threads, and keep BLAS and OpenMP from adding their own."""
    with threadpool_limits(1), ThreadPoolExecutor(count) as pool:
        token = _pool.set((pool, count))
        try:
            yield
        finally:
            _pool.reset(token)


def thread_count() -> int:
    """Return the number of threads that a library may use. Within a task it is 1."""
    return 1 if _in_task.get() else _pool.get()[1]


def in_parallel(function: Callable[[Argument], Result], items: Iterable[Argument]) -> list[Result]:
    """Apply `function` to the `items`, in order. The error of the earliest item that fails is raised."""
    work = list(items)
    pool, count = _pool.get()
    if pool is None or min(count, len(work)) <= 1:
        return [function(item) for item in work]
    context = copy_context()  # a task inherits the pool, and numpy's handling of errors
    context.run(_in_task.set, True)
    futures = [pool.submit(context.copy().run, function, item) for item in work]
    try:
        # A task does itself what no thread has begun. If it only waited, all threads could end up waiting.
        own = {n: function(work[n]) for n, future in enumerate(futures) if _in_task.get() and future.cancel()}
        return [own[n] if n in own else future.result() for n, future in enumerate(futures)]
    finally:
        # The caller may now remove what the tasks use, so those that have begun must end first.
        wait([future for future in futures if not future.cancel()])


def side_by_side(first: Callable[[], Argument], second: Callable[[], Result]) -> tuple[Argument, Result]:
    """Run two steps at once, for neither of them fills the threads alone."""
    one, other = in_parallel(lambda step: step(), (first, second))
    return cast(Argument, one), cast(Result, other)


def map_in_threads(function: Callable, items: Sequence, at_once: int = 4) -> Iterator:
    """Yield what `in_parallel` returns, but compute only `at_once` results for each thread at a time."""
    for part in slices(len(items), at_once * thread_count()):
        yield from in_parallel(function, items[part])


def slices(length: int, size: int) -> list[slice]:
    """Cut a `length` into slices of this `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
