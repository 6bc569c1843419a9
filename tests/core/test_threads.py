import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jaxtrans.core.runtime.threads import one_blas_thread


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_the_users_setting_returns_when_the_last_holder_leaves():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        own = blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)  # out of order, as two threads may leave
        assert blas_threads() <= {1}
        second.__exit__(None, None, None)
        assert blas_threads() == own
