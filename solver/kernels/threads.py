"""Run kernels side by side.

Kernels release the GIL, so plain threads are enough. Unlike numba's own threading layers, a pool that
lives for one fit is safe across a fork and beside another fit in the same process.
"""

import contextvars
import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")
Other = TypeVar("Other")


def available_threads() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Batch:
    """The tasks of one call of `map`. They run in the caller's context, which has NumPy's error state."""

    def __init__(self, function: Callable[[Any], Any], tasks: list[Any]) -> None:
        self.function = function
        self.context = contextvars.copy_context()
        self.waiting = deque(enumerate(tasks))
        self.results: list[Any] = [None] * len(tasks)
        self.errors: dict[int, BaseException] = {}
        self.guests = 0

    def drain(self) -> None:
        """Run tasks until none waits. One that fails drops those that have not begun."""
        while True:
            try:
                place, task = self.waiting.popleft()
            except IndexError:
                return
            try:
                self.results[place] = self.function(task)
            except BaseException as error:
                self.errors[place] = error
                self.waiting.clear()


class Pool:
    """Threads that share out tasks. Tasks depend on the data alone, so `size` never changes a result.

    A task may call `map` itself. A thread that has nothing left of its own to do joins the newest call.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._helpers: list[threading.Thread] = []
        self._batches: list[_Batch] = []
        self._changed = threading.Condition(threading.Lock())
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        for helper in self._helpers:
            helper.join()

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """Return the results in the order of the tasks. The calling thread takes the first, and its share."""
        listed = list(tasks)
        if self.size == 1 or len(listed) < 2:
            return [function(task) for task in listed]
        batch = _Batch(function, listed)
        place, task = batch.waiting.popleft()
        try:
            self._offer(batch)
            batch.results[place] = function(task)
            batch.drain()
        finally:
            batch.waiting.clear()
            with self._changed:
                self._batches.remove(batch)
            self._help(until=lambda: not batch.guests)
        if batch.errors:
            raise batch.errors[min(batch.errors)]
        return batch.results

    def both(self, first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
        """Call two functions side by side, the first on the calling thread."""
        results: list[Any] = self.map(operator.call, (first, second))
        return results[0], results[1]

    def _offer(self, batch: _Batch) -> None:
        with self._changed:
            self._batches.append(batch)
            while len(self._helpers) < min(self.size - 1, len(batch.waiting)):
                helper = threading.Thread(None, self._help, "rmfnl", [lambda: self._is_closed], daemon=True)
                helper.start()
                self._helpers.append(helper)
            self._changed.notify_all()

    def _help(self, until: Callable[[], bool]) -> None:
        with self._changed:
            while not until():
                if not self._join_newest():
                    self._changed.wait()

    def _join_newest(self) -> bool:
        """With the lock held, drain the newest batch that has tasks waiting, if there is one."""
        batch = next((each for each in reversed(self._batches) if each.waiting), None)
        if batch is None:
            return False
        batch.guests += 1
        self._changed.release()
        try:
            batch.context.copy().run(batch.drain)
        finally:
            self._changed.acquire()
            batch.guests -= 1
            self._changed.notify_all()
        return True
