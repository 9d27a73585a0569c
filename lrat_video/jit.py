"""The one place that configures Numba."""

import functools
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Casts for use inside kernels, where their results behave as plain numbers.
int16, int32, int64, uint64 = (
    cast(Callable[[Any], int], kind) for kind in (np.int16, np.int32, np.int64, np.uint64)
)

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
    return _compile(function, fastmath=False)  # Left unset, it is inherited from the first caller.


def fast_kernel(function: F) -> F:
    """Compile with sums free to be reordered and fused. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """In a kernel, ask the cache for the byte at this offset in an array. Any offset is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # Read, keep, data.

    return numba.void(array, numba.int64), generate


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result, and the seconds taken apart from those spent compiling or loading kernels."""
    began, compiling = time.perf_counter(), list[float]()
    with event.install_timer("numba:compiler_lock", compiling.append):
        result = work()
    return result, time.perf_counter() - began - sum(compiling)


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
