"""Errors and warnings for the user. Each message is one line that names the cause."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType


class JaxtransError(Exception):
    """Bad input, a bad setting or an output that cannot be written.

    >>> try:
    ...     jaxtrans.transcribe("missing.wav")
    ... except jaxtrans.JaxtransError as error:
    ...     print(error)
    """


class JaxtransWarning(UserWarning):
    """The result is valid, but perhaps not what was hoped for.

    >>> import warnings
    >>> warnings.simplefilter("error", jaxtrans.JaxtransWarning)  # to stop at the first
    """


_notices = ContextVar[list[str] | None]("notices", default=None)


def warn(message: str, stacklevel: int = 2) -> None:
    """Give a ``JaxtransWarning``, unless this thread is ``collecting`` them."""
    if (notices := _notices.get()) is None:
        warnings.warn(message, JaxtransWarning, stacklevel=stacklevel + 1)
    else:
        notices.append(message)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The messages given to ``warn``. ``warnings.catch_warnings`` would take other threads' too."""
    notices: list[str] = []
    token = _notices.set(notices)
    try:
        yield notices
    finally:
        _notices.reset(token)


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put a file's name before any error about it, and make the system's errors ours."""
    try:
        yield
    except JaxtransError as error:
        raise JaxtransError(f"{subject}: {error}") from error
    except OSError as error:
        raise JaxtransError(f"{subject}: {(error.strerror or str(error)).lower()}") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise JaxtransError(
            f"this needs {module.partition('.')[0]}: "
            f"in the jaxtrans checkout, run pip install '.[{extra}]'"
        ) from error
