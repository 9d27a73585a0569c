"""The decorators that compile kernels with Numba, and a few casts and a prefetch for use inside them.

A *kernel* is a function that Numba compiles to machine code on its first call. Kernels release the GIL, check
no bounds, and divide by zero as NumPy does. kernel_cache.py keeps the machine code in Numba's usual folder:
``NUMBA_CACHE_DIR`` if that is set, or else ``__pycache__`` beside the source, or else the user's cache.

* ``kernel`` has strict arithmetic. Whatever a decoder computes must be strict.
* ``fast_kernel`` may reorder sums. It is for the solvers, the detector and the encoder's search.
* ``inner_kernel`` and ``inlined_kernel`` are strict, and ``fast_inner_kernel`` is not. These three can be
  called only by other kernels.

Importing this file also registers a listener, which tells the user when compiling starts.
``time_without_compiling`` leaves that wait out of a timing.
"""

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

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# NumPy's casts, typed for use inside kernels, where their results behave as plain numbers.
int16 = cast(Callable[[Any], int], np.int16)
int32 = cast(Callable[[Any], int], np.int32)
int64 = cast(Callable[[Any], int], np.int64)
uint8 = cast(Callable[[Any], int], np.uint8)
uint16 = cast(Callable[[Any], int], np.uint16)
uint64 = cast(Callable[[Any], int], np.uint64)
float32 = cast(Callable[[Any], float], np.float32)

# LLVM's flags that let it regroup sums, fuse multiplications with additions, ignore the sign of zero, and
# multiply by a reciprocal. Those that rule out NaN and infinity are left out.
_FAST_MATH_FLAGS = {"reassoc", "contract", "nsz", "arcp"}
# The names of files that hold no kernels, but whose values are compiled into kernels. A name matches in every
# folder of the package; a needless match costs only a needless recompilation. A test checks that no file is
# missing.
_FILES_WITH_KERNEL_CONSTANTS = "jit.py", "clip.py", "limits.py", "model.py", "effort.py"
# The arguments of llvm.prefetch after the address: for reading, to keep in every cache level, as data.
_PREFETCH_OPTIONS = 0, 3, 1

# For each kernel that has no cache, by name, a sentence that tells the user why. The sentence is printed
# after "Compiling kernels."
_uncached: dict[str, str] = {}
# Callbacks that run once, when a kernel must first be compiled. The command line uses this to have a second
# process compile further kernels. That needs the cache, so no callback runs if some kernel has no cache.
before_compiling: list[Callable[[], None]] = []


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, which gives the same result on every machine."""
    # Without an explicit ``fastmath``, Numba would copy that option from the first kernel to call this one.
    return _compile(function, fastmath=False)


def fast_kernel(function: F) -> F:
    """Compile with sums free to be reordered and fused. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=_FAST_MATH_FLAGS)


def inner_kernel(function: F) -> F:
    """Compile a ``kernel`` that only other kernels call. Without an entry from Python it compiles sooner."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True)


def inlined_kernel(function: F) -> F:
    """Compile an ``inner_kernel`` into each caller, so that the vectors of simd.py stay in registers."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True, forceinline=True)


def fast_inner_kernel(function: F) -> F:
    """Compile a ``fast_kernel`` that only other kernels call."""
    return _compile(function, fastmath=_FAST_MATH_FLAGS, no_cpython_wrapper=True)


def _compile(function: F, **options: Any) -> F:
    """Wrap a function so that Numba compiles it on first use, with a cache if one can be had."""
    options |= {"no_cfunc_wrapper": True}
    supported = {name: value for name, value in options.items() if name == "fastmath" or _has_option(name)}
    dispatcher = numba.njit(nogil=True, error_model="numpy", **supported)(function)
    try:
        # The import is inside the ``try`` because it uses private names of Numba, which a version may lack.
        from .kernel_cache import attach_cache

        attach_cache(dispatcher, source_stamp())
    except RuntimeError:  # Numba raises this when it finds no cache folder that it can write to.
        _uncached[function.__name__] = (
            "No cache folder is writable: set NUMBA_CACHE_DIR to do this only once."
        )
    except Exception:  # "They" are the kernels: ``_announce_compiling`` prints "Compiling kernels." first.
        _uncached[function.__name__] = (
            f"They cannot be cached with Numba {numba.__version__}; try another version."
        )
    return cast(F, dispatcher)


@functools.cache
def _has_option(name: str) -> bool:
    """Whether this Numba knows an option. Those that save compiling time are undocumented, and may go."""
    try:
        return hasattr(import_module("numba.core.cpu").CPUTargetOptions, name)
    except (ImportError, AttributeError):
        return False


@functools.cache
def source_stamp() -> str:
    """Return a hash of all ``kernel_sources``, on which the cache is keyed.

    Numba's stamp covers only the file that defines a kernel, though its machine code holds all that it calls.
    """
    sources = (path.read_bytes() for path in kernel_sources())
    return hashlib.sha256(b"".join(sources)).hexdigest()


def kernel_sources() -> list[Path]:
    """Return the files that hold kernels, and those that kernels take constants from.

    A file is taken to hold kernels if its text imports from this module.
    """
    return [
        path
        for path in sorted(Path(__file__).parents[1].rglob("*.py"))
        if path.name in _FILES_WITH_KERNEL_CONSTANTS or b"jit import" in path.read_bytes()
    ]


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """In a kernel, ``prefetch(array, offset)`` asks the processor to cache the byte at that offset.

    Any offset is safe, even one outside the array.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte_pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        with suppress(AttributeError):  # It is only a hint, and Numba does not promise these names.
            start = context.make_array(array)(context, builder, arguments[0]).data
            address = builder.gep(builder.bitcast(start, byte_pointer), [arguments[1]])
            name = "llvm.prefetch.p0"
            function_type = ir.FunctionType(ir.VoidType(), [byte_pointer, word, word, word])
            function = builder.module.globals.get(name) or ir.Function(builder.module, function_type, name)
            builder.call(function, [address, *map(word, _PREFETCH_OPTIONS)])

    return numba.void(array, numba.int64), generate


def time_without_compiling(work: Callable[[], T]) -> tuple[T, float]:
    """Call ``work``. Return its result, and its seconds less those spent compiling or loading kernels."""
    began = time.perf_counter()
    compile_seconds: list[float] = []
    with event.install_timer("numba:compiler_lock", compile_seconds.append):
        result = work()
    return result, time.perf_counter() - began - sum(compile_seconds)


@functools.cache
def _announce_compiling() -> None:
    """Tell the user why there is a wait, and run ``before_compiling``. Only the first call does anything."""
    if _uncached:
        log.info("Compiling kernels. %s", next(iter(_uncached.values())))
    else:
        log.info("Compiling kernels for this machine. This happens once and can take half a minute.")
        for callback in before_compiling:
            callback()


class _CompileListener(event.Listener):
    """Notices when a kernel of this package is compiled. Numba raises the event only if the cache misses."""

    def on_start(self, started: Any) -> None:
        """Announce the wait, unless the function belongs to another package."""
        package = __name__.partition(".")[0]
        if started.data["dispatcher"].py_func.__module__.startswith(package):
            _announce_compiling()

    def on_end(self, ended: Any) -> None:
        """Do nothing: there is nothing to say when a kernel is ready."""


event.register("numba:compile", _CompileListener())
