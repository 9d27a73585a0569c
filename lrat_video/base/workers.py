"""Thread pools, and the means of bounding how much work is in flight.

A *chunk* is a run of frames that is coded by itself. Several chunks are worked on at once, and each hands
out small tasks. Threads are enough for that, because compiled code releases the GIL. Callers must keep
their results independent of the number of threads.

``results_in_order`` submits items to any executor a bounded number ahead of its consumer, and yields the
results in order. ``prefetch_in_thread`` uses it to run a generator ahead on another thread. ``Limit`` is a
semaphore, for a bound that several such loops share, or whose slots another thread gives back.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from itertools import repeat
from typing import Self, TypeVar

from .buffers import reuse_buffers

Item = TypeVar("Item")
Result = TypeVar("Result")

# The most luma samples in all chunks that are worked on at once, unless one chunk has more. It bounds memory.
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
    block, within which large buffers are reused. Leaving the block cancels whatever has not started, and
    waits for the rest.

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
    submit: Callable[[Item], Future[Result]], items: Iterable[Item], max_in_flight: int
) -> Iterator[Result]:
    """Submit each item, and yield the results in the items' order. A failure is raised in its turn.

    An item is *in flight* from when it is submitted until the consumer asks for the result after its own.
    One more item than ``max_in_flight`` is taken from ``items``, so that it is ready when its turn comes.
    If the consumer stops early, it is for the executor's owner to cancel what is left.
    """
    futures: deque[Future[Result]] = deque()
    for item in items:
        if len(futures) >= max_in_flight:
            yield futures.popleft().result()
        futures.append(submit(item))
        del item  # It may be large, and must not be held here while the next is made.
    while futures:
        yield futures.popleft().result()


class Limit:
    """A semaphore that can be closed. Any thread may call any method.

    It has ``maximum`` *slots*. A ``with`` block holds one of them.
    """

    def __init__(self, maximum: float = math.inf) -> None:
        self._maximum = maximum
        self._in_use = 0
        self._is_closed = False
        self._changed = threading.Condition()

    def acquire(self, timeout: float | None = None) -> bool:
        """Take a slot, or return False if none comes free in time. Raise CancelledError once it is closed."""
        with self._changed:
            is_acquired = self._changed.wait_for(lambda: self._is_closed or self._has_free_slot(), timeout)
            if self._is_closed:
                raise CancelledError
            if is_acquired:
                self._in_use += 1
            return is_acquired

    def _has_free_slot(self) -> bool:
        return self._in_use < self._maximum

    def release(self) -> None:
        """Give a slot back."""
        with self._changed:
            self._in_use -= 1
            self._changed.notify_all()

    def close(self) -> None:
        """Cancel every wait for a slot, now and later."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *details: object) -> None:
        self.release()


def prefetch_in_thread(
    items: Generator[Item, None, None], count: int, limit: Limit | None = None
) -> Generator[Item, None, None]:
    """Yield a generator's items, while another thread runs it up to about ``count`` items ahead.

    If the generator raises, the error is raised here, after the items that came before it. Close this
    generator to stop the thread; that closes ``items`` and ``limit`` too.

    ``limit`` bounds the items that are in memory. The thread takes a slot before it makes each item, and the
    caller must release the slot once it has freed the item. Items are handed over in batches, so the limit
    should have at least ``count`` slots.
    """
    slots = limit or Limit()
    batch_size = max(count // _PREFETCH_BATCHES, 1)
    batches_ahead = max(count // batch_size, 1)

    def make_batch() -> tuple[deque[Item], BaseException | None]:
        """Return the next items, and the exception that cut them short. StopIteration is the usual end."""
        batch: deque[Item] = deque()
        try:
            while len(batch) < batch_size:
                slots.acquire()
                batch.append(next(items))
        except BaseException as error:
            return batch, error
        return batch, None

    with closing(items), ThreadPoolExecutor(1) as thread:
        try:
            # The batch that is being yielded is in flight too.
            for batch, error in results_in_order(thread.submit, repeat(make_batch), batches_ahead + 1):
                while batch:
                    yield batch.popleft()  # No item is held here once it has been yielded.
                if isinstance(error, StopIteration):
                    return
                if error:
                    raise error
        finally:
            slots.close()  # The thread may be waiting for a slot.
            thread.shutdown(cancel_futures=True)
