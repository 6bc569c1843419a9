"""Progress bars, shown only to a person at a terminal or in a notebook."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import rich.console
import rich.progress

Item = TypeVar("Item")
_FEWEST_STEPS = 5


def is_watched() -> bool:
    if threading.current_thread() is not threading.main_thread():
        return False  # the bars of a batch's threads would draw over each other
    console = rich.console.Console(stderr=True)
    return console.is_terminal or console.is_jupyter


def track(items: Sequence[Item], description: str) -> Iterable[Item]:
    if len(items) < _FEWEST_STEPS or not is_watched():
        return items
    console = rich.console.Console(stderr=True)
    return rich.progress.track(items, description, console=console, transient=True)


@contextmanager
def bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar, and a function that tells it how much is done. In a log it leaves its last line."""
    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(console=console, transient=is_watched()) as progress:
        task = progress.add_task(description, total=total)
        yield lambda done: progress.update(task, completed=done)
