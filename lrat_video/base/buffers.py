"""A pool that reuses the memory of large arrays, such as those that hold a run of frames for the codec.

Getting fresh pages from the system costs more than most of what is then done with them. So within
``reuse_buffers``, which the codec's thread pools (``Workers``) enter, the memory of a large array from
``empty`` goes back to the pool when the array is freed. Arrays that are made in any other way are not pooled.

``trim_heap`` does the opposite: it gives memory back, to lower the peak.
"""

import ctypes
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# Arrays of fewer bytes than this are allocated as usual.
_MIN_POOLED_BYTES = 1 << 22
# An idle buffer is reused if it is at most this many times the size needed. More wastes more memory.
_MAX_OVERSIZE = 2.5
# A new buffer gets one spare byte for this many that are needed, so that a slightly larger array fits later.
_BYTES_PER_SPARE_BYTE = 7

# The lock is re-entrant, because an array may be freed while it is held, which runs ``_return_to_pool``.
_lock = threading.RLock()
_idle_buffers: list[np.ndarray] = []
# How many ``reuse_buffers`` blocks are open, over all threads.
_open_blocks = 0


@contextmanager
def reuse_buffers() -> Iterator[None]:
    """Keep freed buffers for ``empty`` within the block. It is safe to nest, and across threads."""
    global _open_blocks
    with _lock:
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if not _open_blocks:
                _idle_buffers.clear()


def empty(*shape: int) -> np.ndarray:
    """Return an uninitialised uint8 array, in pooled memory if it is large and the pool is in use."""
    size = int(np.prod(shape))
    if size < _MIN_POOLED_BYTES or not _open_blocks:
        return np.empty(shape, np.uint8)

    with _lock:
        fitting = [i for i, buffer in enumerate(_idle_buffers) if size <= len(buffer) <= _MAX_OVERSIZE * size]
        if fitting:
            buffer = _idle_buffers.pop(fitting[-1])
        else:
            # Free the idle buffers before allocating, so that they never add to the peak of memory.
            _idle_buffers.clear()
            buffer = np.empty(size + size // _BYTES_PER_SPARE_BYTE, np.uint8)

    # NumPy would make a slice of ``buffer`` refer straight to ``buffer``. Going through a memoryview makes
    # all views refer to ``array``, so the finalizer runs only when the last of them is gone.
    array = np.frombuffer(buffer.data, np.uint8, size)
    weakref.finalize(array, _return_to_pool, buffer)
    return array.reshape(shape)


def _return_to_pool(buffer: np.ndarray) -> None:
    with _lock:
        if _open_blocks:
            _idle_buffers.append(buffer)


def trim_heap() -> None:
    """Ask glibc to return freed memory to the system. With any other C library, do nothing.

    glibc keeps what each thread frees for that thread alone, which can add up to hundreds of MB.
    """
    if sys.platform == "linux":
        malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if malloc_trim:
            malloc_trim(0)
