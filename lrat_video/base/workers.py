"""Threads for the codec. Kernels release the GIL, and results never depend on the thread count."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, Self, TypeVar

from .buffers import reuse_buffers

A = TypeVar("A")
B = TypeVar("B")

_SAMPLES_AT_ONCE = 310_000_000
_BATCHES = 8


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A pool for small tasks, and a second for the chunks that hand them out."""

    def __init__(self, jobs: int | None = None) -> None:
        self.jobs = jobs or core_count()
        self._tasks, self._chunks = ThreadPoolExecutor(self.jobs), ThreadPoolExecutor(self.jobs)
        self._stopped, self._reusing = threading.Event(), reuse_buffers()
        self.submit = self._chunks.submit

    def __enter__(self) -> Self:
        self._reusing.__enter__()
        return self

    def __exit__(self, *details: object) -> None:
        self._stopped.set()
        self._tasks.shutdown(cancel_futures=True)
        self._chunks.shutdown(cancel_futures=True)
        self._reusing.__exit__(None, None, None)

    def raise_if_cancelled(self) -> None:
        """Long loops call this, so that an interrupted run ends soon."""
        if self._stopped.is_set():
            raise CancelledError

    def map(self, function: Callable[[A], B], items: Iterable[A]) -> list[B]:
        return list(self._tasks.map(function, items))


def max_chunks_in_flight(samples: int, jobs: int | None) -> int:
    """How many chunks of this many luma samples to work on together, within a fixed memory."""
    return max(1, min(jobs or core_count(), _SAMPLES_AT_ONCE // samples))


def results_in_order(submit: Callable[[A], Any], items: Iterable[A], at_once: int) -> Iterator[Any]:
    """The results of the futures that ``submit`` makes, in order, with few of them in flight."""
    waiting: deque[Any] = deque()
    for item in items:
        if len(waiting) >= at_once:
            yield waiting.popleft().result()
        waiting.append(submit(item))
        del item
    while waiting:
        yield waiting.popleft().result()


def prefetch_in_thread(items: Generator[A, None, None], count: int) -> Generator[A, None, None]:
    """The items, made by another thread up to about ``count`` before they are asked for."""
    size = max(count // _BATCHES, 1)
    with closing(items), ThreadPoolExecutor(1) as thread:

        def take() -> tuple[deque[A], Future[None]]:
            batch = deque[A]()
            return batch, thread.submit(batch.extend, islice(items, size))

        waiting = deque(take() for _ in range(max(count // size, 1)))
        try:
            while True:
                batch, taking = waiting.popleft()
                error = taking.exception()
                if not batch and not error:
                    return
                waiting.append(take())
                while batch:
                    yield batch.popleft()
                if error:
                    raise error
        finally:
            thread.shutdown(cancel_futures=True)


@contextmanager
def bounded_prefetch(
    items: Generator[A, None, None], most: int
) -> Iterator[tuple[Iterator[A], Callable[[], None]]]:
    """The items, made ``ahead``, and what to call, from any thread, as each is done with.

    No more than ``most`` exist at once, with the one that is being made.
    """
    places, is_over = threading.Semaphore(most), threading.Event()

    def in_turn() -> Generator[A, None, None]:
        with closing(items):
            while places.acquire() and not is_over.is_set():
                if not (made := list(islice(items, 1))):
                    return
                yield made.pop()

    with closing(prefetch_in_thread(in_turn(), 1)) as found:
        try:
            yield found, places.release
        finally:
            is_over.set()
            places.release()
