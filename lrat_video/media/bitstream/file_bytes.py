"""Read and search an open file at any offset.

The container parsers here and in ``survey/`` use this in place of a memory map, with which a failing disk
would be a crash and not an error.
"""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO

# The most bytes that a scan reads at once.
_WINDOW_BYTES = 1 << 20
# A search reads this many bytes first, and then twice as many each time, up to ``_WINDOW_BYTES``.
_FIRST_SEARCH_BYTES = 4096
# A search's windows overlap by this many bytes. A match that is longer than the overlap may be missed.
_OVERLAP_BYTES = 64


class FileBytes:
    """Random access to a binary file. ``size`` is its length in bytes when this object was made."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.size = file.seek(0, os.SEEK_END)

    def read_at(self, offset: int, count: int) -> bytes:
        """Return ``count`` bytes from ``offset`` on, or fewer at the end of the file."""
        self.file.seek(min(offset, self.size))
        return self.file.read(max(min(count, self.size - offset), 0))

    def windows(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        """Yield a range of the file in pieces of bounded size, as (offset, bytes)."""
        for offset in range(start, min(stop, self.size), _WINDOW_BYTES):
            yield offset, self.read_at(offset, min(_WINDOW_BYTES, stop - offset))

    def find(self, pattern: re.Pattern[bytes], start: int, stop: int | None = None) -> int:
        """Return the offset of a short pattern's first match, or else ``stop``, by default the file's end."""
        stop = self.size if stop is None else stop
        window = _FIRST_SEARCH_BYTES
        while start < stop:
            if match := pattern.search(self.read_at(start, min(window + _OVERLAP_BYTES, stop - start))):
                return start + match.start()
            start += window
            window = min(2 * window, _WINDOW_BYTES)
        return stop
