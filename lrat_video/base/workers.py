"""Thread pools for the codec, and helpers that bound how much work is in flight.

A *chunk* is a run of frames that is coded by itself. Several chunks are worked on at once, and each hands
out small tasks. Threads are enough for that, because kernels release the GIL. Results never depend on the
number of threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, Self, TypeVar

from .buffers import reuse_buffers

Item = TypeVar("Item")
Result = TypeVar("Result")

# The most luma samples in all chunks that are worked on at once. It bounds the memory.
_MAX_SAMPLES_IN_FLIGHT = 310_000_000
# Items are prefetched in about this many batches. With more, the threads hand over more often.
_PREFETCH_BATCHES = 8


def core_count() -> int:
    """Return how many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """Two thread pools: ``submit`` runs a chunk in one, and ``map`` runs that chunk's tasks in the other.

    With a single pool, chunks that wait for their tasks could take up every thread. Use it in a ``with``
    block, within which large buffers are reused. Leaving the block cancels whatever has not started.

    Attributes:
        jobs: The number of threads in each pool. The default is one for each core.
    """

    def __init__(self, jobs: int | None = None) -> None:
        self.jobs = jobs or core_count()
        self._task_pool = ThreadPoolExecutor(self.jobs)
        self._chunk_pool = ThreadPoolExecutor(self.jobs)
        self._stopped = threading.Event()
        self._buffer_reuse = reuse_buffers()
        self.submit = self._chunk_pool.submit

    def __enter__(self) -> Self:
        self._buffer_reuse.__enter__()
        return self

    def __exit__(self, *details: object) -> None:
        self._stopped.set()
        self._task_pool.shutdown(cancel_futures=True)
        self._chunk_pool.shutdown(cancel_futures=True)
        self._buffer_reuse.__exit__(None, None, None)

    def raise_if_cancelled(self) -> None:
        """Raise CancelledError once the ``with`` block is left. Long loops call it to end soon on Ctrl-C."""
        if self._stopped.is_set():
            raise CancelledError

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Call a function on each item in the pool for tasks, and return the results in order."""
        return list(self._task_pool.map(function, items))


def max_chunks_in_flight(samples: int, jobs: int | None) -> int:
    """Return how many chunks of this many luma samples to work on at once, within a fixed memory."""
    return max(1, min(jobs or core_count(), _MAX_SAMPLES_IN_FLIGHT // samples))


def results_in_order(
    submit: Callable[[Item], Any], items: Iterable[Item], max_in_flight: int
) -> Iterator[Any]:
    """Submit each item, and yield the results in the items' order. ``submit`` returns a future."""
    futures: deque[Any] = deque()
    for item in items:
        if len(futures) >= max_in_flight:
            yield futures.popleft().result()
        futures.append(submit(item))
        del item  # It may be large, and must not be held here while the next is made.
    while futures:
        yield futures.popleft().result()


def prefetch_in_thread(items: Generator[Item, None, None], count: int) -> Generator[Item, None, None]:
    """Yield a generator's items, while another thread runs it up to about ``count`` items ahead.

    If the generator raises, the error is raised here, after the items that came before it.
    """
    batch_size = max(count // _PREFETCH_BATCHES, 1)
    with closing(items), ThreadPoolExecutor(1) as thread:

        def request_batch() -> tuple[deque[Item], Future[None]]:
            """Return an empty batch, and the future of the task that fills it."""
            batch: deque[Item] = deque()
            return batch, thread.submit(batch.extend, islice(items, batch_size))

        requests = deque(request_batch() for _ in range(max(count // batch_size, 1)))
        try:
            while True:
                batch, filling = requests.popleft()
                error = filling.exception()  # This waits until the batch is filled.
                if not batch and not error:
                    return
                requests.append(request_batch())
                while batch:
                    yield batch.popleft()
                if error:
                    raise error
        finally:
            thread.shutdown(cancel_futures=True)


@contextmanager
def bounded_prefetch(
    items: Generator[Item, None, None], max_alive: int
) -> Iterator[tuple[Iterator[Item], Callable[[], None]]]:
    """Run a generator ahead in another thread, with a limit on how many of its items exist at once.

    The block gets an iterator over the items, and a function ``release``. Call that, from any thread, each
    time that an item is no longer needed. ``max_alive`` includes the item that is being made.
    """
    slots = threading.Semaphore(max_alive)
    is_finished = threading.Event()

    def make_when_allowed() -> Generator[Item, None, None]:
        with closing(items):
            while slots.acquire() and not is_finished.is_set():
                # The item is popped from a list, so that no variable here keeps it alive.
                next_items = list(islice(items, 1))
                if not next_items:
                    return
                yield next_items.pop()

    with closing(prefetch_in_thread(make_when_allowed(), 1)) as prefetched:
        try:
            yield prefetched, slots.release
        finally:
            is_finished.set()
            slots.release()  # The thread may be waiting for a slot.
