"""A few threads that share lists of tasks, also when a task has such a list of its own.

With the standard library's pool the caller would only wait, and nested calls would starve or oversubscribe.
"""

import threading
from collections.abc import Callable, Sequence
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class _Batch:
    function: Callable
    items: Sequence
    context: Context
    parent: "_Batch | None"
    started: int = 0
    running: int = 0
    results: dict[int, Any] = field(default_factory=dict)
    errors: dict[int, BaseException] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        return self.started < len(self.items) and not self.errors

    def serves(self, other: "_Batch") -> bool:
        return self is other or (self.parent is not None and self.parent.serves(other))


_current: ContextVar[_Batch | None] = ContextVar("batch", default=None)


class Team:
    """At most `size` threads work at once, and the caller is one of them."""

    def __init__(self, size: int) -> None:
        self.size, self._dismissed = size, False
        self._changed = threading.Condition()
        self._batches: list[_Batch] = []
        self._helpers: list[threading.Thread] = []

    def map(self, function: Callable, items: Sequence) -> list:
        """In order. After an error no item is started, and the error of the earliest item is raised."""
        batch = _Batch(function, items, copy_context(), _current.get())
        try:
            with self._changed:
                self._batches.append(batch)
                self._hire(len(items) - 1)
                self._changed.notify_all()
            while self._do_one(batch):
                pass
        finally:
            with self._changed:
                self._batches = [other for other in self._batches if other is not batch]
        if batch.errors:
            raise batch.errors[min(batch.errors)]
        return [batch.results[n] for n in range(len(items))]

    def dismiss(self) -> None:
        """What an interrupt left unfinished is abandoned."""
        with self._changed:
            self._dismissed = True
            self._changed.notify_all()
        for helper in self._helpers:
            helper.join()

    def _hire(self, more: int) -> None:
        for _ in range(min(more, self.size - 1 - len(self._helpers))):
            (helper := threading.Thread(target=self._help, daemon=True)).start()
            self._helpers.append(helper)

    def _help(self) -> None:
        while self._do_one(None):
            pass

    def _do_one(self, own: _Batch | None) -> bool:
        """False when this thread has no more to wait for."""
        with self._changed:
            while not self._dismissed and (batch := self._open_batch(own)) is None:
                if own is not None and not own.running:
                    return False
                self._changed.wait()
            if self._dismissed or batch is None:
                return False
            number = batch.started
            batch.started, batch.running = number + 1, batch.running + 1
        try:
            batch.results[number] = batch.context.copy().run(_call, batch, number)
        except BaseException as error:
            batch.errors[number] = error
        with self._changed:
            batch.running -= 1
            if not batch.running:
                self._changed.notify_all()
        return True

    def _open_batch(self, own: _Batch | None) -> _Batch | None:
        """A caller may hold locks, so it takes only what its `own` batch waits for."""
        return next((b for b in self._batches if b.is_open and (own is None or b.serves(own))), None)


def _call(batch: _Batch, number: int) -> Any:
    _current.set(batch)
    return batch.function(batch.items[number])


def is_in_task() -> bool:
    return _current.get() is not None
