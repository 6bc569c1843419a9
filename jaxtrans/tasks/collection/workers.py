"""Doing each job here, in local processes or on a Dask cluster. Only the caller writes files."""

import multiprocessing
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import jaxtrans
from jaxtrans.core.errors import JaxtransError, JaxtransWarning, import_extra, naming

_IN_FLIGHT = 256  # jobs, so that neither the queue nor the waiting results grow without limit


class Job(NamedTuple):
    """``name`` is the input as the user gave it; ``source`` finds it from any folder."""

    command: str
    name: str
    source: Path
    endings: tuple[str, ...]
    options: Mapping[str, Any]
    device: str | None


class Outcome(NamedTuple):
    files: Mapping[str, bytes] = {}  # by ending
    notices: Sequence[str] = ()
    error: str = ""
    device: str = ""


def work(job: Job) -> Outcome:
    from jaxtrans.core.devices import devices, using

    def named(message: object) -> str:
        return str(message).replace(str(job.source), job.name)

    try:
        with warnings.catch_warnings(record=True) as caught, using(job.device):
            warnings.simplefilter("always", JaxtransWarning)
            files = _encoded(getattr(jaxtrans, job.command)(job.source, **job.options), job)
            used = f"{len(devices())} x {devices()[0].device_kind}"
    except JaxtransError as error:
        return Outcome(error=named(error))
    except Exception as error:  # a fault of ours, or no memory: the other files may yet be fine
        return Outcome(error=f"{job.name}: {type(error).__name__}: {error}")
    notices = [named(each.message) for each in caught if each.category is JaxtransWarning]
    return Outcome(files, notices, device=used)


def _encoded(result: Any, job: Job) -> dict[str, bytes]:
    endings = [f"{part}.wav" for part in result.audio] if job.command == "separate" else job.endings
    with naming(job.source), tempfile.TemporaryDirectory() as folder:
        for ending in endings:
            result.save(Path(folder, f"result.{ending}"))
        return {ending: Path(folder, f"result.{ending}").read_bytes() for ending in endings}


def outcomes(
    jobs: Sequence[Job], workers: int, scheduler: str | None
) -> Iterator[tuple[Job, Outcome]]:
    """In the order in which they finish."""
    if not jobs or (scheduler is None and min(workers, len(jobs)) == 1):
        yield from ((job, work(job)) for job in jobs)
        return
    with _dask(scheduler) if scheduler else _processes(min(workers, len(jobs))) as executor:
        waiting, running = iter(jobs), dict[Future, Job]()
        while True:
            for job in islice(waiting, _IN_FLIGHT - len(running)):
                try:
                    running[executor.submit(work, job)] = job
                except RuntimeError as error:
                    yield job, Outcome(error=f"{job.name}: the workers were lost ({error})")
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job = running.pop(future)
                if future.cancelled() or future.exception():
                    cause = "cancelled" if future.cancelled() else future.exception()
                    yield job, Outcome(error=f"{job.name}: its worker was lost ({cause})")
                else:
                    yield job, future.result()


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    pool = ProcessPoolExecutor(count, context, initializer=_start_worker)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """Idle BLAS threads spin, and with several processes they starve those that have work."""
    import scipy.linalg  # noqa: F401  JAX calls its BLAS, and only a loaded one can be limited
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")
    _end_with_parent()


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever once their parent is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxtransError(f"no Dask scheduler answers at {address} ({error})") from error
    with client:
        yield client.get_executor(pure=False)
