"""Compiling kernels whose sums cancel, so that they give the same answer on every device."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


def precise(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """``jax.jit`` with full float32 products, which GPUs and TPUs otherwise round.

    ``static`` names the arguments that are fixed at compile time.
    """

    def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
        @wraps(function)
        def kernel(*arguments: Any, **named: Any) -> Result:
            with jax.default_matmul_precision("highest"):
                return function(*arguments, **named)

        return jax.jit(kernel, static_argnames=static)

    return compiled
