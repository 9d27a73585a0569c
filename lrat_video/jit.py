"""The one place that configures Numba."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Casts for use inside kernels, where their results behave as plain numbers.
int32, int64, uint64 = (cast(Callable[[Any], int], kind) for kind in (np.int32, np.int64, np.uint64))

log = logging.getLogger(__name__)
_uncached: list[str] = []


def _compile(function: F, **options: Any) -> F:
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Numba found no folder it may write to.
        _uncached.append(function.__name__)
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic: the same result on every machine."""
    return _compile(function)


def fast_kernel(function: F) -> F:
    """Compile with sums free to be reordered and fused. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


@functools.cache
def _announce() -> None:
    if _uncached:
        log.info("Compiling kernels. No cache folder is writable: set NUMBA_CACHE_DIR to do this only once.")
    else:
        log.info("Compiling kernels for this machine. This happens once and can take a minute.")


class _CompileListener(event.Listener):
    """Numba raises this event only when its cache misses."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith(__package__):
            _announce()

    def on_end(self, ended: Any) -> None:
        """Nothing to say when a kernel is ready."""


event.register("numba:compile", _CompileListener())
