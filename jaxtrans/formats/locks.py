"""Keeping runs that share a folder out of each other's way.

The locks are the operating system's, so a run that is killed holds none.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxtrans.core.errors import JaxtransError

_LOCK = ".jaxtrans.lock"
_SCRATCH = ".jaxtrans.scratch."


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """Name the folder in any error of the system's, since the user never chose its hidden files."""
    try:
        yield
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise JaxtransError(f"cannot write in the folder {folder.absolute()}: {cause}") from error


@contextmanager
def locked(folder: Path, *, wait: bool = True) -> Iterator[bool]:
    """Hold a folder's lock. Gives False if the disk has no locks, or we would not wait for it."""
    path = folder / _LOCK
    with writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _acquire(path, wait)
    try:
        yield descriptor is not None
    finally:
        if descriptor is not None:
            with suppress(OSError):
                path.unlink()
            os.close(descriptor)


def _acquire(path: Path, wait: bool) -> int | None:
    """A holder deletes the file before it lets go, so a lock on a deleted file is taken again."""
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except PermissionError:
            if not os.access(path.parent, os.W_OK):
                raise
            try:  # the file is another user's, in a folder that we share
                descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
            except PermissionError:
                return None
        with ExitStack() as closing:
            closing.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                return None
            except OSError:  # some network disks have no locks
                path.unlink(missing_ok=True)
                return None
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    closing.pop_all()
                    return descriptor


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder for this run alone. Those that killed runs left in ``parent`` are removed."""
    with ExitStack() as stack:
        with locked(parent), writing_in(parent):
            for other in parent.glob(f"{_SCRATCH}*"):
                with suppress(JaxtransError), locked(other, wait=False) as abandoned:
                    if abandoned:
                        shutil.rmtree(other, ignore_errors=True)
            folder = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=parent))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            stack.enter_context(locked(folder))
        yield folder
