"""The one place that configures Numba."""

import functools
import hashlib
import logging
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, cgutils, event
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Casts for use inside kernels, where their results behave as plain numbers.
int16, int32, int64, uint64 = (
    cast(Callable[[Any], int], kind) for kind in (np.int16, np.int32, np.int64, np.uint64)
)

log = logging.getLogger(__name__)
_FAST = {"reassoc", "contract", "nsz", "arcp"}
_uncached: list[str] = []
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


class _CacheFile(caching.IndexDataCacheFile):
    """An entry that cannot be read, as after a power cut, is one that is missing."""

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:
            return {}

    def _load_data(self, name: str) -> Any:
        try:
            return super()._load_data(name)
        except Exception:
            return None

    def save(self, key: Any, data: Any) -> None:
        """Numba numbers its files and lists one before writing it, which two processes can get wrong."""
        name = f"{self._index_name[:-4]}.{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}.nbc"
        with suppress(OSError):
            self._save_data(name, data)
            self._save_index(self._load_index() | {key: name})


class _Cache(caching.FunctionCache):
    """A process that misses a kernel which another is compiling waits for that one, and loads it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = source_stamp(), self._impl.locator.get_source_stamp()
        self._cache_file = _CacheFile(self.cache_path, self._impl.filename_base, stamp)
        self._turn = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None and sys.platform != "win32":
            import fcntl

            self._turn.close()
            with suppress(OSError):
                path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
                fcntl.flock(self._turn.enter_context(path.open("ab")), fcntl.LOCK_EX)
            if (found := super().load_overload(signature, context)) is not None:
                self._turn.close()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with self._turn:
            super().save_overload(signature, compiled)


def _compile(function: F, **options: Any) -> F:
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:  # Numba found no folder it may write to.
        _uncached.append(function.__name__)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic: the same result on every machine."""
    return _compile(function, fastmath=False)  # Left unset, it is inherited from the first caller.


def fast_kernel(function: F) -> F:
    """Compile with sums free to be reordered and fused. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=_FAST)


def inner_kernel(function: F) -> F:
    """A ``kernel`` that only other kernels call. Without an entry from Python it compiles sooner."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True)


def fast_inner_kernel(function: F) -> F:
    return _compile(function, fastmath=_FAST, no_cpython_wrapper=True)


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
