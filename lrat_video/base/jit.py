"""The one place that configures Numba."""

import functools
import hashlib
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Casts for use inside kernels, where their results behave as plain numbers.
int16, int32, int64, uint8, uint16, uint64 = (
    cast(Callable[[Any], int], kind)
    for kind in (np.int16, np.int32, np.int64, np.uint8, np.uint16, np.uint64)
)
float32 = cast(Callable[[Any], float], np.float32)

log = logging.getLogger(__name__)
_FAST = {"reassoc", "contract", "nsz", "arcp"}
_uncached: dict[str, str] = {}
"""For each kernel that has no cache, why not."""
before_compiling: list[Callable[[], None]] = []
"""Called once, when the first kernel is not found in a cache that can be written."""
_CONSTANTS = "jit.py", "limits.py", "model.py", "effort.py"
"""Files without kernels whose values are compiled into kernels. A test keeps the list whole."""


@functools.cache
def source_stamp() -> str:
    """A hash of the files that hold kernels, and of those that kernels take constants from.

    Numba's own stamp covers only a kernel's own file, though its machine code holds all that it calls.
    """
    sources = (path.read_bytes() for path in kernel_sources())
    return hashlib.sha256(b"".join(sources)).hexdigest()


def kernel_sources() -> list[Path]:
    return [
        path
        for path in sorted(Path(__file__).parents[1].rglob("*.py"))
        if path.name in _CONSTANTS or b"jit import" in path.read_bytes()
    ]


def _compile(function: F, **options: Any) -> F:
    options |= {"no_cfunc_wrapper": True}
    known = {name: value for name, value in options.items() if name == "fastmath" or _takes_option(name)}
    dispatcher = numba.njit(nogil=True, error_model="numpy", **known)(function)
    try:
        from .kernel_cache import attach_cache

        attach_cache(dispatcher, source_stamp())
    except RuntimeError:
        _uncached[function.__name__] = (
            "No cache folder is writable: set NUMBA_CACHE_DIR to do this only once."
        )
    except Exception:
        _uncached[function.__name__] = (
            f"They cannot be cached with Numba {numba.__version__}; try another version."
        )
    return cast(F, dispatcher)


@functools.cache
def _takes_option(name: str) -> bool:
    """The options that save compiling time are not documented ones."""
    try:
        return hasattr(import_module("numba.core.cpu").CPUTargetOptions, name)
    except (ImportError, AttributeError):
        return False


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic: the same result on every machine."""
    return _compile(function, fastmath=False)  # Left unset, it is inherited from the first caller.


def fast_kernel(function: F) -> F:
    """Compile with sums free to be reordered and fused. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=_FAST)


def inner_kernel(function: F) -> F:
    """A ``kernel`` that only other kernels call. Without an entry from Python it compiles sooner."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True)


def inlined_kernel(function: F) -> F:
    """An ``inner_kernel`` on lanes, which must stay in registers."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True, forceinline=True)


def fast_inner_kernel(function: F) -> F:
    return _compile(function, fastmath=_FAST, no_cpython_wrapper=True)


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """In a kernel, ask the cache for the byte at this offset in an array. Any offset is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        with suppress(AttributeError):  # It is only a hint, and Numba does not promise these names.
            start = context.make_array(array)(context, builder, arguments[0]).data
            address = builder.gep(builder.bitcast(start, byte), [arguments[1]])
            name, kind = "llvm.prefetch.p0", ir.FunctionType(ir.VoidType(), [byte, word, word, word])
            hint = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
            builder.call(hint, [address, *map(word, (0, 3, 1))])  # Read, keep, data.

    return numba.void(array, numba.int64), generate


def time_without_compiling(work: Callable[[], T]) -> tuple[T, float]:
    """The result, and the seconds taken apart from those spent compiling or loading kernels."""
    began, compiling = time.perf_counter(), list[float]()
    with event.install_timer("numba:compiler_lock", compiling.append):
        result = work()
    return result, time.perf_counter() - began - sum(compiling)


@functools.cache
def _announce() -> None:
    if _uncached:
        log.info("Compiling kernels. %s", next(iter(_uncached.values())))
    else:
        log.info("Compiling kernels for this machine. This happens once and can take half a minute.")
        for call in before_compiling:
            call()


class _CompileListener(event.Listener):
    """Numba raises this event only when its cache misses."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith(__name__.partition(".")[0]):
            _announce()

    def on_end(self, ended: Any) -> None:
        """Nothing to say when a kernel is ready."""


event.register("numba:compile", _CompileListener())
