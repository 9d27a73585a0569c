"""A disk cache for *kernels* (functions that Numba compiles), which jit.py puts in the place of Numba's.

Unlike Numba's, it is keyed on the sources of all kernels, survives damaged entries, and is safe when several
processes compile at once. Each kernel has an index file, and a data file for each *overload*: the machine
code for one set of argument types.

It builds on names that are private to Numba. If one is gone, importing this file or calling ``attach_cache``
raises. jit.py catches that, and the kernels are then compiled on every run.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from numba.core import caching


def attach_cache(dispatcher: Any, source_stamp: str) -> None:
    """Give a Numba function this cache. Its entries hold for as long as ``source_stamp`` is the same.

    Raises RuntimeError if there is no folder that may be written.
    """
    cache = _Cache(dispatcher.py_func, source_stamp)
    _require_attributes(dispatcher, "_cache")
    dispatcher._cache = cache


class _CacheFile(caching.IndexDataCacheFile):
    """The files of one kernel. An entry that cannot be read, as after a power cut, counts as missing."""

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
        """Write an overload to a file that is named after its key, and only then list it in the index.

        Numba numbers its files and lists one before writing it, which two processes can get wrong.
        """
        stem = self._index_name[: -len(".nbi")]
        key_hash = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        name = f"{stem}.{key_hash}.nbc"
        with suppress(OSError):
            self._save_data(name, data)
            self._save_index(self._load_index() | {key: name})


class _Cache(caching.FunctionCache):
    """The cache of one kernel. If another process is compiling it, this one waits and loads the result.

    Numba calls ``load_overload``, and after a miss it compiles and calls ``save_overload``. A file lock is
    held from the miss until the save, except on Windows.
    """

    def __init__(self, function: Callable[..., Any], source_stamp: str) -> None:
        super().__init__(function)
        _require_attributes(caching.FunctionCache, "load_overload", "save_overload")
        numba_file = vars(self)["_cache_file"]
        _require_attributes(
            numba_file, "_load_index", "_load_data", "_save_index", "_save_data", "_index_name"
        )

        stamp = source_stamp, self._impl.locator.get_source_stamp()
        self._cache_file = _CacheFile(self.cache_path, self._impl.filename_base, stamp)
        self._compile_lock = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached overload. If there is none, return None with the lock held."""
        overload = super().load_overload(signature, context)
        if overload is None and sys.platform != "win32":
            import fcntl

            self._compile_lock.close()  # It is still held if an earlier miss led to no save.
            with suppress(OSError):
                path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
                fcntl.flock(self._compile_lock.enter_context(path.open("ab")), fcntl.LOCK_EX)

            # Another process may have saved it while this one waited.
            overload = super().load_overload(signature, context)
            if overload is not None:
                self._compile_lock.close()
        return overload

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save an overload that was just compiled, and release the lock."""
        with self._compile_lock:
            super().save_overload(signature, compiled)


def _require_attributes(owner: object, *names: str) -> None:
    """Raise AttributeError if a name is missing. Overriding one that Numba has dropped would do nothing."""
    for name in names:
        getattr(owner, name)
