import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
import shapes

shapes.install()

QUICK_COMPILING = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"


def pytest_configure(config):
    """One compile cache for the run, which workers and commands in other processes inherit."""
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    os.environ["XDG_CACHE_HOME"] = folder.name  # one each, or two imports of ArviZ race for a file
    if not hasattr(config, "workerinput"):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core
        if jax.__version__.startswith("0.10."):  # XLA stops at a flag that it does not know
            os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def compiled_kernels_are_let_go():
    """Each maps several pieces of memory, and Linux stops a process at about 65,000 of those."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
        gc.collect()
