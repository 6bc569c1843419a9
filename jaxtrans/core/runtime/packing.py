"""Filling each of a device's batches with items from as many recordings as it takes.

Each recording is worked on by a thread of its own, which hands in items and later asks for their
results. A batch leaves when it is full, or when every thread waits for one that is not.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

# Starts the work on a batch's items, and gives a function that waits for their results.
Launch = Callable[[list[Any]], Callable[[], list[Any]]]


@dataclass(eq=False)
class _OpenBatch:
    kind: Hashable
    launch: Launch
    items: list[Any] = field(default_factory=list)
    fetch: Callable[[], list[Any]] | None = None


class Packer:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._open: dict[Hashable, _OpenBatch] = {}
        self._awaited: list[_OpenBatch] = []  # one entry for each thread that waits
        self._threads, self._cancelled = 0, False

    @contextmanager
    def joined(self) -> Iterator[None]:
        """Within this, the calling thread shares its batches."""
        token = _current.set(self)
        with self._changed:
            self._threads += 1
        try:
            yield
        finally:
            _current.reset(token)
            with self._changed:
                self._threads -= 1
                self._changed.notify_all()

    def cancel(self) -> None:
        """Each thread stops when it next hands in an item."""
        self._cancelled = True

    def submit(self, kind: Hashable, size: int, launch: Launch, item: Any) -> Callable[[], Any]:
        """Add an item to the open batch of its ``kind``. The function waits for its result."""
        if self._cancelled:
            raise CancelledError
        with self._changed:
            batch = self._open.setdefault(kind, _OpenBatch(kind, launch))
            index = len(batch.items)
            batch.items.append(item)
            if len(batch.items) == size:
                self._launch(batch)
        return lambda: self._results(batch)[index]

    def _results(self, batch: _OpenBatch) -> list[Any]:
        with self._changed:
            self._awaited.append(batch)
            try:
                while batch.fetch is None:
                    stalled = [each for each in self._awaited if each.fetch is None]
                    if len(stalled) >= self._threads:
                        self._launch(max(stalled, key=lambda each: len(each.items)))
                    else:
                        self._changed.wait()
            finally:
                self._awaited.remove(batch)
        return batch.fetch()

    def _launch(self, batch: _OpenBatch) -> None:
        del self._open[batch.kind]
        try:
            batch.fetch = batch.launch(batch.items)
        except Exception as error:  # every thread with an item in the batch must hear of it
            batch.fetch = _raising(error)
        batch.items = []
        self._changed.notify_all()


_current = ContextVar[Packer | None]("packer", default=None)


def current_packer() -> Packer:
    """The one that this thread has joined, or else a new one for it alone."""
    return _current.get() or Packer()


def _raising(error: Exception) -> Callable[[], list[Any]]:
    def fetch() -> list[Any]:
        raise error

    return fetch
