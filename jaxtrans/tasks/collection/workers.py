"""Sharing jobs among local processes, any of which may die.

Each worker holds one job at a time, so a death fails that job alone. The standard library's pool,
and loky's, fail every job that is waiting.
"""

import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import cast

from jaxtrans.core.errors import JaxtransError
from jaxtrans.tasks.collection.jobs import Job, Outcome, work

_STARTED = "started"  # what a worker sends when it takes up its job
_MOST_FALSE_STARTS = 3  # in a row, for each worker, before none is thought able to start


def local_outcomes(jobs: Sequence[Job], count: int) -> Iterator[tuple[Job, Outcome]]:
    """In the order in which they finish. Closing the iterator ends the workers at once."""
    try:
        pickle.dumps(jobs[0])
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise JaxtransError(f"an option cannot be sent to other processes ({error})") from error
    count = min(count, len(jobs))
    waiting, workers, false_starts = deque(jobs), list[_Worker](), 0
    try:
        while True:
            while waiting and len(workers) < count and false_starts < _MOST_FALSE_STARTS * count:
                with _interrupts_blocked():
                    workers.append(_Worker(jobs[0].device))
                workers[-1].give(waiting.popleft())
            if not workers:
                break
            ready = wait([worker.connection for worker in workers])
            worker = next(each for each in workers if each.connection in ready)
            job, message = worker.job, worker.receive()
            if message == _STARTED:
                worker.started, false_starts = True, 0
                continue
            if message is not None and waiting:
                worker.give(waiting.popleft())
            else:
                workers.remove(worker)
                worker.end()
            if isinstance(message, Outcome):
                yield job, message
            elif worker.started:
                yield job, Outcome(error=f"{job.name}: its worker {worker.fate()}")
            else:
                waiting.appendleft(job)
                false_starts += 1
    finally:
        for worker in workers:
            worker.end()
    for job in waiting:
        cause = "no worker could start; a script that uses workers needs a __main__ guard"
        yield job, Outcome(error=f"{job.name}: {cause}")


class _Worker:
    job: Job
    started = False

    def __init__(self, device: str | None) -> None:
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
        ours, theirs = context.Pipe()
        self.connection = cast(Connection, ours)
        self.process = context.Process(target=_serve, args=(theirs, device), daemon=True)
        self.process.start()
        theirs.close()

    def give(self, job: Job) -> None:
        self.job, self.started = job, False
        with suppress(OSError):  # it has died, as ``receive`` will find
            self.connection.send(job)

    def receive(self) -> Outcome | str | None:
        """None if the worker has died."""
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            self.process.join(5)
            return None

    def end(self) -> None:
        self.process.kill()  # it writes nothing under a final name, so nothing is lost
        self.process.join()
        self.connection.close()

    def fate(self) -> str:
        status = self.process.exitcode or 0
        if status >= 0:
            return f"ended with status {status}"
        hint = ", perhaps for lack of memory" if -status == getattr(signal, "SIGKILL", 0) else ""
        return f"was ended by signal {-status}{hint}"


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A terminal sends Ctrl-C to workers too. Those started here inherit a block on it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)


def _serve(connection: Connection, device: str | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if device == "cpu":
        import jax

        jax.config.update("jax_platforms", "cpu")  # or JAX would claim most of a GPU's memory
    limit_blas_threads()
    with suppress(EOFError, OSError):
        while True:
            job = connection.recv()
            connection.send(_STARTED)
            connection.send(work(job))


def limit_blas_threads() -> None:
    """Idle BLAS threads spin, and with several processes they starve those that have work."""
    import scipy.linalg  # noqa: F401  JAX calls its BLAS, and only a loaded one can be limited
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")


def _end_with_parent() -> None:
    """A busy worker would otherwise finish its job after its parent is killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
