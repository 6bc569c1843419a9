"""Writing files so that a reader never sees half of one, and nothing is replaced by accident."""

import os
import secrets
from collections.abc import Collection, Mapping
from contextlib import suppress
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
    write_all({path: data}, path.with_name(f".{secrets.token_hex(8)}"), [path] if overwrite else [])


def write_all(files: Mapping[Path, bytes], scratch: Path, replacing: Collection[Path]) -> None:
    """Each file is first written beside ``scratch``, and none takes its name until all are."""
    partials = {path: Path(f"{scratch}.{index}.partial") for index, path in enumerate(files)}
    try:
        for path, data in files.items():
            with naming(path):
                scratch.parent.mkdir(parents=True, exist_ok=True)
                partials[path].unlink(missing_ok=True)  # a killed run may have left it linked
                with partials[path].open("xb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
        for path, partial in partials.items():
            with naming(path):
                if path in replacing or not _link(partial, path):
                    partial.replace(path)
    finally:
        for partial in partials.values():
            with suppress(OSError):
                partial.unlink()


def _link(partial: Path, path: Path) -> bool:
    """Take a name only if it is still free. False where the file system has no hard links."""
    try:
        path.hardlink_to(partial)
    except FileExistsError:
        raise JaxtransError(_TAKEN) from None
    except OSError:
        return False
    return True
