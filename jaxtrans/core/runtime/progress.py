"""Progress bars, shown only to a person at a terminal or in a notebook with ipywidgets."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")
_FEWEST_STEPS = 5


def is_watched() -> bool:
    if threading.current_thread() is not threading.main_thread():
        return False  # the bars of a batch's threads would draw over each other
    if "ipykernel" in sys.modules:
        return find_spec("ipywidgets") is not None  # without which a notebook cannot draw one
    return sys.stderr is not None and sys.stderr.isatty()


def track(items: Sequence[Item], description: str) -> Iterable[Item]:
    if len(items) < _FEWEST_STEPS or not is_watched():
        return items
    from rich import console, progress  # only now, to keep a short command's start quick

    return progress.track(items, description, console=console.Console(stderr=True), transient=True)


@contextmanager
def bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar, and a function that tells it how much is done. In a log it leaves its last line."""
    from rich import console, progress

    with progress.Progress(console=console.Console(stderr=True), transient=is_watched()) as bars:
        task = bars.add_task(description, total=total)
        yield lambda done: bars.update(task, completed=done)
