"""Progress bars, shown only to a person at a terminal or in a notebook."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import rich.console
import rich.progress

Item = TypeVar("Item")
_FEWEST_STEPS = 5


def track(items: Sequence[Item], description: str) -> Iterable[Item]:
    console = rich.console.Console(stderr=True)
    if len(items) < _FEWEST_STEPS or not (console.is_terminal or console.is_jupyter):
        return items
    return rich.progress.track(items, description, console=console, transient=True)
