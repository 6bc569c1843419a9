"""Keeping Ctrl-C from being lost in a library's callbacks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C until the block ends, which must be soon.

    libsndfile and FFmpeg reach Python files through callbacks. An exception raised inside one is
    printed and dropped, and the decoder takes it for the end of the file.
    """
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if received:
            usual(signal.SIGINT, None)


def interruptible(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, with Ctrl-C raised between them and never while one is made."""
    while True:
        with interrupts_deferred():
            made = next(((item,) for item in items), ())
        if not made:
            return
        yield made[0]
