"""Compiling kernels whose sums cancel, so that they give the same answer on every device."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def highest_precision(function: Function) -> Function:
    """With full float32 products, which GPUs and TPUs otherwise round, under any caller's jit."""

    @wraps(function)
    def kernel(*arguments: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return cast(Function, kernel)


def precise(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """``jax.jit`` at the highest precision. ``static`` names arguments fixed at compile time."""
    return lambda function: jax.jit(highest_precision(function), static_argnames=static)
