"""Hold BLAS to one thread.

NumPy and SciPy each ship a BLAS with its own spinning threads. On small products the two pools
fight over the cores and are slower than one thread; one thread also makes results repeatable.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

MIN_THREADED_ELEMENTS = 4_000_000
"""Solvers use one thread below this many elements."""

_lock = threading.Lock()
_before: list[int] = []
_holders = 0


@functools.cache
def _pools() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def blas_thread_count() -> int:
    """As many as the caller lets BLAS have."""
    with _lock:
        return min(_before if _holders else _counts(), default=1)


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Safe to nest and to enter from several threads; the last to leave restores the count."""
    global _holders
    with _lock:
        if wanted and not _holders:
            _before[:] = _counts()
            _set([1] * len(_before))
        _holders += wanted
    try:
        yield
    finally:
        with _lock:
            _holders -= wanted
            if wanted and not _holders:
                _set(_before)


def _counts() -> list[int]:
    return [pool.num_threads or 1 for pool in _pools()]


def _set(counts: list[int]) -> None:
    """From 3.8 on, threadpoolctl heeds only the first thread to set OpenBLAS's count, until it is cleared."""
    for pool, count in zip(_pools(), counts, strict=True):
        clear = getattr(pool, "clear_controlling_thread", lambda force: None)
        clear(force=True)
        pool.set_num_threads(count)
        clear(force=True)
