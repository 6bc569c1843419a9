"""Writing files so that a reader never sees half of one, and nothing is replaced by accident."""

import os
import secrets
import shutil
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.formats.locks import writing_in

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
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise JaxtransError(f"cannot write in the folder {nearest}: it is read-only")


def write(path: Path, data: bytes, *, overwrite: bool) -> None:
    check_free(path, overwrite=overwrite)
    write_all({path: data}, path.parent, [path] if overwrite else [])


def write_all(
    files: Mapping[Path, bytes | Path], folder: Path, replacing: Collection[Path], prefix: str = ""
) -> None:
    """Each file is first written under a hidden name, and none takes its own until all are.

    Content that is already in a file is moved rather than copied. If a name turns out to be taken,
    the new names are given up again. ``prefix`` starts the hidden names in ``folder``. It is random
    unless given, and only the holder of the folder's lock may give one.
    """
    prefix = prefix or f".{secrets.token_hex(8)}"
    partials = {path: folder / f"{prefix}.{index}.partial" for index, path in enumerate(files)}
    with ExitStack() as cleaning, ExitStack() as undoing:
        for path, content in files.items():
            cleaning.callback(_remove, partials[path])
            with writing_in(folder):
                path.parent.mkdir(parents=True, exist_ok=True)
                _stage(partials[path], content, path)
        for path, partial in partials.items():
            with writing_in(folder):
                if path in replacing or not _link(partial, path):
                    partial.replace(path)
            if path not in replacing:
                undoing.callback(_remove, path)
        undoing.pop_all()


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _stage(partial: Path, content: bytes | Path, path: Path) -> None:
    """Whoever could not read the old file cannot read the new one, even while it is written."""
    partial.unlink(missing_ok=True)  # a killed run may have left it linked
    if isinstance(content, Path):
        shutil.move(content, partial)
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
    except OSError:
        if os.path.lexists(path):
            raise JaxtransError(f"{path}: {_TAKEN}") from None
        return False
    return True
