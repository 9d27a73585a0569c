"""Limit BLAS to one thread for the length of a ``with`` block.

The encoder of .lrat files and the object detector always do so. The tensor solvers do so on a small tensor,
or one that is read in slices.

NumPy and SciPy each ship a BLAS with its own pool of spinning threads. On small products the two pools
fight over the cores and are slower than one thread. One thread also makes results repeatable.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

# The solvers let BLAS use several threads only on a tensor with at least this many elements.
MIN_THREADED_ELEMENTS = 4_000_000

_lock = threading.Lock()
# How many ``one_blas_thread`` blocks hold the limit now, over all threads.
_holders = 0
# The thread count that each pool had before the first of those blocks.
_saved_counts: list[int] = []


def blas_thread_count() -> int:
    """Return how many threads the calling program allows BLAS, ignoring ``one_blas_thread``."""
    with _lock:
        return min(_saved_counts if _holders else _thread_counts(), default=1)


@contextmanager
def one_blas_thread(enabled: bool = True) -> Iterator[None]:
    """Limit every BLAS in the process to one thread within the block, unless ``enabled`` is false.

    It is safe to nest, and to enter from several threads. The last block to end restores the counts.
    """
    global _holders
    with _lock:
        if enabled:
            if not _holders:
                _saved_counts[:] = _thread_counts()
                _set_thread_counts([1] * len(_saved_counts))
            _holders += 1
    try:
        yield
    finally:
        with _lock:
            if enabled:
                _holders -= 1
                if not _holders:
                    _set_thread_counts(_saved_counts)


@functools.cache
def _pools() -> list[Any]:
    """Return threadpoolctl's controller for each BLAS library that is loaded."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _thread_counts() -> list[int]:
    return [pool.num_threads or 1 for pool in _pools()]


def _set_thread_counts(counts: list[int]) -> None:
    """Give each pool its count, from whichever thread this is.

    From version 3.8 on, threadpoolctl heeds only the first thread that set OpenBLAS's count, until that
    "controlling thread" is cleared.
    """
    for pool, count in zip(_pools(), counts, strict=True):
        clear = getattr(pool, "clear_controlling_thread", lambda force: None)
        clear(force=True)
        pool.set_num_threads(count)
        clear(force=True)
