"""The folder in which JAX keeps compiled kernels between runs."""

import os
import stat
import sys
import time
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import platformdirs

from jaxtrans.core.errors import warn

LARGEST_BYTES = 2**29  # every model's kernels together take a small part of this
ENTRY_ENDING = "-cache"  # JAX's own
_PRIVATE = 0o700
_CHECKED = ".checked"  # its time is that of the last search for damage
_CLOCK_SLACK_S = 2  # some file systems keep times no finer
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def use_compile_cache() -> None:
    """Keep compiled kernels between runs, as the command line does, so that later ones start fast.

    The folder is the one that JAX has been given, or else one in the user's cache. The setting
    holds for all of JAX, in this process and in those that it starts. The cache holds code,
    so a folder that is another user's, or that others can write to, gets a warning and is not used.

    >>> jaxtrans.use_compile_cache()
    """
    jax = sys.modules.get("jax")  # until it is imported, the environment is enough
    if jax and jax.config.jax_compilation_cache_dir:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with suppress(OSError, RuntimeError):
            ours = platformdirs.user_cache_path("jaxtrans")
            ours.mkdir(_PRIVATE, parents=True, exist_ok=True)
            if os.access(ours, os.W_OK) and is_trusted(str(ours)):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(ours)
    least_s = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if not (chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        return
    if "://" not in chosen and not is_trusted(chosen):  # a bucket has no owner that we could check
        del os.environ["JAX_COMPILATION_CACHE_DIR"]
        if jax:
            jax.config.update("jax_compilation_cache_dir", None)
            import_module("jax.experimental.compilation_cache.compilation_cache").reset_cache()
        return
    with suppress(OSError, RuntimeError):
        heal(Path(chosen))
        # A folder that the user chose may serve other programs too, so only ours is trimmed.
        if Path(chosen) == platformdirs.user_cache_path("jaxtrans"):
            trim(Path(chosen), LARGEST_BYTES)
    if jax:
        jax.config.update("jax_compilation_cache_dir", chosen)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_s))


def is_trusted(folder: str) -> bool:
    """Whether code may be loaded from a folder, which is made if it is missing. Warns if not."""
    try:
        Path(folder).mkdir(_PRIVATE, parents=True, exist_ok=True)
        fault = exposure(Path(folder).stat())
    except OSError as error:
        fault = f"it cannot be opened ({str(error.strerror).lower()})"
    if fault:
        _warn_once(f"the cache folder {folder} is not used, so kernels are compiled again: {fault}")
    return not fault


def exposure(status: os.stat_result) -> str:
    """How someone else could have written a file or folder; empty if nobody could."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means
        return ""
    if status.st_uid != os.geteuid():
        return "it belongs to another user"
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return "others can write to it (chmod go-w would stop that)" if shared else ""


@cache
def _warn_once(message: str) -> None:
    warn(message)


def heal(folder: Path) -> None:
    """Delete entries that a kill or a full disk cut short. JAX would never write them again.

    Only those changed since the last search are read, so a warm start reads none.
    """
    mark, started_s = folder / _CHECKED, time.time()
    checked_s = mark.stat().st_mtime - _CLOCK_SLACK_S if mark.exists() else 0.0
    budget = LARGEST_BYTES
    for path, status in _entries(folder):
        if (
            max(status.st_mtime, status.st_ctime) >= checked_s
            and (budget := budget - status.st_size) > 0
        ):
            with suppress(OSError):
                if _damaged(path.read_bytes()):
                    path.unlink()
    mark.touch()
    os.utime(mark, (started_s, started_s))


def trim(folder: Path, largest_bytes: int) -> None:
    """Delete the entries used longest ago, until the rest fit."""
    for path, status in _entries(folder):
        if (largest_bytes := largest_bytes - status.st_size) < 0:
            path.unlink(missing_ok=True)


def _entries(folder: Path) -> list[tuple[Path, os.stat_result]]:
    """The most recently used first."""
    entries = []
    for path in folder.glob(f"*{ENTRY_ENDING}"):
        with suppress(OSError):  # another process may be trimming too
            entries.append((path, path.stat()))
    return sorted(entries, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime))


def _damaged(data: bytes) -> bool:
    """JAX compresses an entry with Zstandard if that is installed, and otherwise with zlib."""
    for module in ("compression.zstd", "zstandard") if data[:4] == _ZSTD_MAGIC else ("zlib",):
        try:
            import_module(module).decompress(data)
        except ImportError:
            continue
        except Exception:  # each module has an error of its own
            return True
        return False
    return False  # it belongs to another environment
