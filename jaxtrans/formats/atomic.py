"""Writing files so that a reader never sees half of one, and nothing is replaced by accident."""

import os
import secrets
import shutil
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


def write_all(
    files: Mapping[Path, bytes | Path], scratch: Path, replacing: Collection[Path]
) -> None:
    """Each file is first written beside ``scratch``, and none takes its name until all are.

    Content that is already in a file, on the same disk, is moved rather than copied.
    """
    partials = {path: Path(f"{scratch}.{index}.partial") for index, path in enumerate(files)}
    try:
        for path, content in files.items():
            with naming(path):
                scratch.parent.mkdir(parents=True, exist_ok=True)
                _stage(partials[path], content, path)
        for path, partial in partials.items():
            with naming(path):
                if path in replacing or not _link(partial, path):
                    partial.replace(path)
    finally:
        for partial in partials.values():
            with suppress(OSError):
                partial.unlink()


def _stage(partial: Path, content: bytes | Path, path: Path) -> None:
    """Whoever could not read the old file cannot read the new one, even while it is written."""
    partial.unlink(missing_ok=True)  # a killed run may have left it linked
    if isinstance(content, Path):
        content.rename(partial)
    with partial.open("ab" if isinstance(content, Path) else "xb") as file:
        with suppress(OSError):  # there is no old file, or the disk has no modes
            shutil.copymode(path, partial)
        if isinstance(content, bytes):
            file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _link(partial: Path, path: Path) -> bool:
    """Take a name only if it is still free. False where the file system has no hard links."""
    try:
        path.hardlink_to(partial)
    except FileExistsError:
        raise JaxtransError(_TAKEN) from None
    except OSError:
        return False
    return True
