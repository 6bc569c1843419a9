"""Settings for the whole process. The command owns its process; the library never touches these."""

import atexit
import gc
import io
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from jaxtrans.core.errors import JaxtransWarning

INTERRUPTED = 130  # the shell's status for a command that Ctrl-C ended
_GRACE_S = 1.5  # for the command to tidy up and stop by itself
_OBJECTS_PER_COLLECTION = 100_000
interrupted = threading.Event()


@contextmanager
def stopping_on_interrupt() -> Iterator[None]:
    """After Ctrl-C the process ends within moments, with status 130, whatever it was doing.

    Python raises KeyboardInterrupt only once a compiler or a kernel returns, and drops it if that
    falls in a callback. So a thread hears of the signal too, and ends a command that lingers.
    """
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    (receiver, sender), finished = socket.socketpair(), threading.Event()

    def watch() -> None:
        with receiver:
            while number := receiver.recv(1):
                if number[0] == signal.SIGINT and not finished.wait(_GRACE_S):
                    os._exit(INTERRUPTED)

    def handle(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    sender.setblocking(False)
    before = signal.set_wakeup_fd(sender.fileno())
    signal.signal(signal.SIGINT, handle)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
        signal.signal(signal.SIGINT, usual)
        signal.set_wakeup_fd(before)
        sender.close()
        if interrupted.is_set():
            interrupted.clear()
            sys.exit(INTERRUPTED)


def start_quickly() -> None:
    """Call before JAX loads.

    Importing JAX makes many lasting objects, and searching them for cycles, at first and again at
    exit, takes a fifth of a short run. BLAS's threads spin between our small products, which slows
    a busy machine several times over.
    """
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    if "OPENBLAS_NUM_THREADS" not in os.environ:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the copies of BLAS that load later
        threadpool_limits(1, "blas")


def keep_to_cpu() -> None:
    """JAX opens every device that it finds, and claims most of a GPU's memory, unless told."""
    os.environ["JAX_PLATFORMS"] = "cpu"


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


def say(message: str) -> None:
    """One line on standard error."""
    print("jaxtrans:", " ".join(message.splitlines()), file=sys.stderr)
