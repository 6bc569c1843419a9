"""Settings for the whole process. The command owns its process; the library never touches these."""

import os
import sys
import warnings
from contextlib import suppress
from typing import Any

import platformdirs

from jaxtrans.core.errors import JaxtransWarning


def use_compile_cache() -> None:
    """Keep compiled kernels in the user's cache, if it can be written. Call before JAX loads."""
    with suppress(OSError):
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


def say(message: str) -> None:
    """One line on standard error."""
    print("jaxtrans:", " ".join(message.splitlines()), file=sys.stderr)
