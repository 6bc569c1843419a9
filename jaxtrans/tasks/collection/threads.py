"""Several inputs at once in one process, so that the host's work overlaps the device's."""

from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.runtime.devices import batch_size, using
from jaxtrans.core.runtime.packing import Packer
from jaxtrans.tasks.collection.jobs import Job, Outcome, work

_MOST_THREADS = 32  # each holds some tens of megabytes


def threaded_outcomes(jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    """In the order in which they finish."""
    packer, waiting, running = Packer(), iter(jobs), dict[Future[Outcome], Job]()

    def packed_work(job: Job) -> Outcome:
        with packer.joined():
            return work(job)

    threads = _thread_count(jobs[0].device)
    pool = ThreadPoolExecutor(threads)
    try:
        while True:
            for job in islice(waiting, 2 * threads - len(running)):
                running[pool.submit(packed_work, job)] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        packer.cancel()
        pool.shutdown(cancel_futures=True)


def _thread_count(device: str | None) -> int:
    """Enough short inputs to fill one batch on the device and the next, and one more to decode."""
    try:
        with using(device):
            return min(2 * batch_size() + 1, _MOST_THREADS)
    except JaxtransError:  # each job reports the missing device as its own failure
        return 1
