"""Holding BLAS to one thread while kernels that factor small matrices run.

On a CPU, JAX hands Cholesky factors and triangular solves to SciPy's BLAS. Its threads gain nothing
on small matrices, and they wait by spinning, which on a busy machine is many times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_LOCK = threading.Lock()
_LIMITS = ExitStack()
_holders = 0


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
