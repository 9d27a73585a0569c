"""Hold BLAS to one thread.

NumPy and SciPy each ship a BLAS with its own spinning threads. On small products the two pools
fight over the cores and are slower than one thread; one thread also makes results repeatable.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

SMALL_TENSOR = 4_000_000
"""Solvers use one thread below this many elements."""

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
_controller = functools.cache(ThreadpoolController)


def blas_threads() -> int:
    """As many as the caller lets BLAS have."""
    return min((pool["num_threads"] for pool in _controller().select(user_api="blas").info()), default=1)


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Safe to nest and to enter from several threads; the last to leave restores the count."""
    global _holders
    with _lock:
        if wanted and not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += wanted
    try:
        yield
    finally:
        with _lock:
            _holders -= wanted
            if not _holders:
                _limit.close()
