"""The folder in which JAX keeps compiled kernels between runs."""

import os
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import platformdirs

LARGEST_BYTES = 2**29  # every model's kernels together take a small part of this
ENTRY_ENDING = "-cache"  # JAX's own
_CHECKED = ".checked"  # its time is that of the last search for damage
_CLOCK_SLACK_S = 2  # some file systems keep times no finer
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def use_compile_cache() -> None:
    """Keep compiled kernels between runs, as the command line does, so that later ones start fast.

    The folder is the one that JAX has been given, or else one in the user's cache. The setting
    holds for all of JAX, in this process and in those that it starts.

    >>> jaxtrans.use_compile_cache()
    """
    jax = sys.modules.get("jax")  # until it is imported, the environment is enough
    if jax and jax.config.jax_compilation_cache_dir:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    with suppress(OSError, RuntimeError):
        ours = platformdirs.user_cache_path("jaxtrans", ensure_exists=True)
        if os.access(ours, os.W_OK):
            os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ours))
            trim(ours, LARGEST_BYTES)  # a folder that the user chose may serve other programs too
    least_s = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if not (chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        return
    with suppress(OSError):
        heal(Path(chosen))
    if jax:
        jax.config.update("jax_compilation_cache_dir", chosen)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_s))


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
