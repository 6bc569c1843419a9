"""The best path through a small Markov chain, on the host."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

LogTransitions = Float[np.ndarray, "state state"]


def viterbi(
    fits: Float[np.ndarray, "step state"], steps: LogTransitions | Callable[[int], LogTransitions]
) -> Int[np.ndarray, " step"]:
    """The states with the highest sum of ``fits`` and of ``steps`` from each to the next.

    Steps that vary are given as a function of the index that they lead to.
    """
    best, origins = fits[0], []
    for index, fit in enumerate(fits[1:], start=1):
        routes = best[:, None] + (steps(index) if callable(steps) else steps)
        origins.append(routes.argmax(axis=0))
        best = routes.max(axis=0) + fit
    path = [best.argmax()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])
