import threading
import time
import weakref

import numpy as np
import pytest

from bids_hmri.core.parallel import (
    in_parallel,
    side_by_side,
    thread_count,
    use_threads,
)

PATIENCE = 20  # seconds; only a fault waits for them


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_nested_lists_keep_their_order_and_never_use_more_threads(threads):
    workers = set()

    def product(a, b):
        workers.add(threading.get_ident())
        time.sleep(0.001 * ((a + b) % 3))
        return a * b

    with use_threads(threads):
        table = in_parallel(lambda a: in_parallel(lambda b: product(a, b), range(7)), range(6))
    assert table == np.outer(range(6), range(7)).tolist()
    assert len(workers) <= threads


@pytest.mark.parametrize("busy", [0, 1])
def test_whichever_thread_finishes_first_helps_the_other(busy):
    apart, together = threading.Barrier(2, timeout=PATIENCE), threading.Barrier(2, timeout=PATIENCE)

    def step(number):
        apart.wait()
        return sorted(in_parallel(lambda _: together.wait(), range(2))) if number == busy else None

    with use_threads(2):
        assert in_parallel(step, range(2))[busy] == [0, 1]


def test_the_first_error_is_raised_even_if_it_comes_last():
    failed = threading.Event()

    def late():
        assert failed.wait(PATIENCE)
        time.sleep(0.02)
        raise KeyError

    def early():
        failed.set()
        raise ValueError

    with use_threads(2):
        with pytest.raises(KeyError):
            side_by_side(late, early)
        assert in_parallel(abs, [-1, -2]) == [1, 2]


def test_an_interrupt_starts_no_more_work_and_leaves_no_thread():
    before, started = set(threading.enumerate()), []

    def step(number):
        started.append(number)
        if number == 1:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), use_threads(2):
        in_parallel(step, range(1000))
    assert len(started) < 500 and set(threading.enumerate()) <= before


def test_tasks_share_the_callers_handling_of_float_errors_and_give_libraries_one_thread():
    both = threading.Barrier(2, timeout=PATIENCE)

    def step(_):
        both.wait()
        return thread_count(), np.geterr()["divide"]

    with use_threads(2), np.errstate(divide="raise"):
        assert in_parallel(step, range(2)) == [(1, "raise")] * 2
        assert thread_count() == 2


def test_idle_threads_hold_no_arrays():
    with use_threads(3):
        arrays = [np.ones(3) for _ in range(6)]
        results = in_parallel(lambda array: time.sleep(0.005) or array + 1, arrays)
        held = [weakref.ref(array) for array in (*arrays, *results)]
        del arrays, results
        deadline = time.monotonic() + PATIENCE
        while any(ref() is not None for ref in held) and time.monotonic() < deadline:
            time.sleep(0.001)
        assert all(ref() is None for ref in held)
