"""Reuse the memory of large arrays. Fresh pages cost more than most of what is then done with them."""

import ctypes
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_LEAST = 1 << 22
_lock = threading.RLock()
_idle: list[np.ndarray] = []
_users = 0


@contextmanager
def reuse_buffers() -> Iterator[None]:
    """Within the block, freed buffers are kept for ``empty``. Safe to nest, and across threads."""
    global _users
    with _lock:
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _idle.clear()


def empty(*shape: int) -> np.ndarray:
    """An uninitialised uint8 array."""
    size = int(np.prod(shape))
    if size < _LEAST or not _users:
        return np.empty(shape, np.uint8)
    with _lock:
        fitting = [i for i, buffer in enumerate(_idle) if size <= len(buffer) <= 2.5 * size]
        if not fitting:  # So what is kept never adds to the peak.
            _idle.clear()
        buffer = _idle.pop(fitting[-1]) if fitting else np.empty(size + size // 7, np.uint8)
    # Through a memoryview, every view of the result keeps this array alive, and not just the buffer.
    array = np.frombuffer(buffer.data, np.uint8, size)
    weakref.finalize(array, _give_back, buffer)
    return array.reshape(shape)


def _give_back(buffer: np.ndarray) -> None:
    with _lock:
        if _users:
            _idle.append(buffer)


def release_idle_buffers() -> None:
    with _lock:
        _idle.clear()


def trim_heap() -> None:
    """glibc keeps what each thread frees for that thread alone, which can add up to hundreds of MB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
