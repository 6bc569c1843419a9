"""The processor's cores, and holding BLAS to one of them while kernels factor small matrices.

On a CPU, JAX hands Cholesky factors and triangular solves to SciPy's BLAS. Its threads gain nothing
on small matrices, and they wait by spinning, which on a busy machine is many times slower.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_LOCK = threading.Lock()
_LIMITS = ExitStack()
_holders = 0


def num_cores() -> int:
    """Those that this process may use, which under a scheduler can be fewer than the machine's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context or a decorator. The process's own setting returns when the last holder leaves.

    JAX computes in the background, so fetch the results before leaving.
    """
    import scipy.linalg  # noqa: F401  only a library that is loaded can be limited
    from threadpoolctl import threadpool_limits

    global _holders
    with _LOCK:
        if not _holders:
            _LIMITS.enter_context(threadpool_limits(1, "blas"))
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders -= 1
            if not _holders:
                _LIMITS.close()
