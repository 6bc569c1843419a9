"""Writing files so that a reader never sees half of one, and nothing is replaced by accident."""

import os
import secrets
from pathlib import Path

from jaxtrans.core.errors import JaxtransError, naming

_TAKEN = "already exists; pass --overwrite (overwrite=True) to replace it"


def check_free(path: Path, *, overwrite: bool) -> None:
    """Fail now, before any long work, if ``write`` would refuse."""
    with naming(path):
        if path.is_dir():
            raise JaxtransError("is a folder, not a file")
        if not overwrite and os.path.lexists(path):
            raise JaxtransError(_TAKEN)
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if not nearest.is_dir():
            raise JaxtransError(f"{nearest} is a file, not a folder")


def write(path: Path, data: bytes, *, overwrite: bool) -> None:
    check_free(path, overwrite=overwrite)
    with naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{secrets.token_hex(8)}.partial")
        try:
            with partial.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if overwrite or not _link(partial, path):
                partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _link(partial: Path, path: Path) -> bool:
    """Take a name only if it is still free. False where the file system has no hard links."""
    try:
        path.hardlink_to(partial)
    except FileExistsError:
        raise JaxtransError(_TAKEN) from None
    except OSError:
        return False
    return True
