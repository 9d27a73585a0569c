"""A cache for compiled kernels that is keyed on all their sources, and safe between processes.

It builds on names that are private to Numba. If one is gone, importing this file or ``attach`` raises,
and the kernels are compiled on every run.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from numba.core import caching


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

    def __init__(self, function: Callable[..., Any], sources: str) -> None:
        super().__init__(function)
        _require(caching.FunctionCache, "load_overload", "save_overload")
        theirs = vars(self)["_cache_file"]
        _require(theirs, "_load_index", "_load_data", "_save_index", "_save_data", "_index_name")
        stamp = sources, self._impl.locator.get_source_stamp()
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


def attach_cache(dispatcher: Any, stamp: str) -> None:
    """``stamp`` stands for the sources. Raises RuntimeError if there is no folder that may be written."""
    cache = _Cache(dispatcher.py_func, stamp)
    _require(dispatcher, "_cache")
    dispatcher._cache = cache


def _require(owner: object, *names: str) -> None:
    """Setting or overriding a name that Numba no longer uses would fail without a word."""
    for name in names:
        getattr(owner, name)
