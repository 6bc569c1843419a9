"""Settings for the whole process. The command owns its process; the library never touches these."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import platformdirs

from jaxtrans.core.errors import JaxtransWarning


def use_compile_cache() -> None:
    """Keep compiled kernels in the user's cache, if it can be written. Call before JAX loads."""
    with suppress(OSError, RuntimeError):
        folder = platformdirs.user_cache_path("jaxtrans", ensure_exists=True)
        if os.access(folder, os.W_OK):
            os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def show_warnings_plainly() -> None:
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, JaxtransWarning):
            say(str(message))
        else:
            usual(message, category, *place, **more)

    warnings.showwarning = show
    warnings.simplefilter("always", JaxtransWarning)


def print_any_name() -> None:
    """Even one that the terminal's encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def pcm_blocks() -> Iterator[np.ndarray]:
    """Standard input as 16-bit samples, as soon as they come."""
    odd = b""
    while data := os.read(sys.stdin.fileno(), 2**14):
        data = odd + data
        odd = data[len(data) // 2 * 2 :]
        yield np.frombuffer(data, "<i2", len(data) // 2)


def say(message: str) -> None:
    """One line on standard error."""
    print("jaxtrans:", " ".join(message.splitlines()), file=sys.stderr)
