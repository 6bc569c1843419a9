"""Sharing jobs among the workers of a Dask cluster."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jaxtrans
from jaxtrans.core.errors import JaxtransError, import_extra, warn
from jaxtrans.tasks.collection.jobs import Job, Outcome, work

_CONNECT_S = 15
_POLL_S = 0.05
_HEADCOUNT_S = 1.0  # between counts of the workers
_NOTICE_S = 2.0  # with no worker, before the user is told
_PATIENCE = "30s"  # with no worker, unless Dask's setting jaxtrans.worker-timeout says otherwise
_ENDED = ("finished", "error", "cancelled")  # a "lost" result is being made again
_JOBS_PER_THREAD = 2  # so that none idles, and neither the queue nor the waiting results grow


class _ClusterLostError(Exception):
    pass


def cluster_outcomes(jobs: Sequence[Job], address: str) -> Iterator[tuple[Job, Outcome]]:
    """In the order in which they finish. If the cluster is lost, the rest fail by name."""
    distributed = import_extra("distributed", "dask")
    unsettled = {job.name: job for job in jobs}
    with _quiet(), _connected(distributed, address) as client:
        cluster = _Cluster(client, address)
        try:
            # Dask fails every job that a dead worker held, so each of those is run again alone.
            suspects: list[Job] = []
            for alone in (False, True):
                for job, result in cluster.run(suspects if alone else jobs, alone):
                    if isinstance(result, distributed.KilledWorker) and not alone:
                        suspects.append(job)
                    else:
                        yield unsettled.pop(job.name), _outcome(job, result, distributed)
        except _ClusterLostError as error:
            for job in unsettled.values():
                yield job, Outcome(error=str(error))


def _outcome(job: Job, result: Outcome | BaseException, distributed: Any) -> Outcome:
    if isinstance(result, distributed.KilledWorker):
        cause = "every worker that took it died, perhaps for lack of memory"
        return Outcome(error=f"{job.name}: {cause}")
    if isinstance(result, BaseException):
        return Outcome(error=f"{job.name}: its worker failed ({type(result).__name__}: {result})")
    return result


@contextmanager
def _quiet() -> Iterator[None]:
    """The client logs a traceback for each request that a lost scheduler leaves unanswered."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    loggers += [logging.getLogger(name) for name in ("tornado.application", "asyncio")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _connected(distributed: Any, address: str) -> Iterator[Any]:
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxtransError(f"no Dask scheduler answers at {address} ({error})") from error
    try:
        yield client
    finally:
        with suppress(Exception):  # it may have lost its scheduler, in any of several ways
            client.close(timeout=2)


def _portable() -> tuple[Callable[[], str], Callable[[str, Job], Outcome]]:
    """Nested functions travel whole, so these run the same on a worker of any version."""

    def version() -> str:
        try:
            import jaxtrans
        except ImportError:
            return "no jaxtrans"
        return f"jaxtrans {jaxtrans.__version__}"

    def checked_work(wanted: str, job: Job) -> Outcome:
        if version() != wanted:
            raise RuntimeError(f"it has {version()}, and this is {wanted}")
        return work(job)

    return version, checked_work


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        import dask

        self._client, self._address = client, address
        self._patience_s = dask.utils.parse_timedelta(
            dask.config.get("jaxtrans.worker-timeout", _PATIENCE)
        )
        self._version, self._work = _portable()
        self._wanted = f"jaxtrans {jaxtrans.__version__}"
        self._known: set[str] = set()
        self._threads, self._counted_s, self._told = 0, -float("inf"), False
        self._staffed_s = time.monotonic()

    def run(self, jobs: Sequence[Job], alone: bool) -> Iterator[tuple[Job, Any]]:
        """Each job with its outcome, or with the exception that took its place."""
        waiting, running = deque(jobs), dict[Any, Job]()
        while waiting or running:
            try:
                self._count_workers()
                room = 1 if alone else _JOBS_PER_THREAD * max(1, self._threads)
                while waiting and len(running) < room:
                    job = waiting.popleft()
                    running[self._client.submit(self._work, self._wanted, job, pure=False)] = job
                done = [future for future in running if future.status in _ENDED]
                results = [(running.pop(future), _result(future)) for future in done]
            except (_ClusterLostError, JaxtransError):
                raise
            except Exception as error:  # a closed connection shows itself in many types
                raise _ClusterLostError(
                    f"the Dask scheduler at {self._address} was lost ({type(error).__name__}); "
                    "a rerun finishes the rest"
                ) from error
            yield from results
            if not results:
                time.sleep(_POLL_S)

    def _count_workers(self) -> None:
        if self._client.status != "running":
            raise ConnectionError
        if (now_s := time.monotonic()) < self._counted_s + _HEADCOUNT_S:
            return
        workers = self._client.nthreads(callback_timeout=_CONNECT_S)
        self._threads, self._counted_s = sum(workers.values()), now_s
        if new := [each for each in workers if each not in self._known]:
            self._known.update(new)
            for worker, found in self._client.run(
                self._version, workers=new, on_error="ignore"
            ).items():
                if found != self._wanted:
                    raise _ClusterLostError(
                        f"the Dask worker at {worker} has {found}, and this is {self._wanted}; "
                        "install the same version everywhere"
                    )
        if workers:
            self._staffed_s, self._told = time.monotonic(), False
            return
        empty = f"the Dask scheduler at {self._address} has no workers"
        if now_s > self._staffed_s + self._patience_s:
            raise _ClusterLostError(f"{empty}; to wait longer, set DASK_JAXTRANS__WORKER_TIMEOUT")
        if now_s > self._staffed_s + _NOTICE_S and not self._told:
            self._told = True
            message = f"{empty}; waiting up to {self._patience_s:g} s for one"
            warn(message)


def _result(future: Any) -> Any:
    if future.status == "error":
        return future.exception(timeout=_CONNECT_S)
    return future.result()
