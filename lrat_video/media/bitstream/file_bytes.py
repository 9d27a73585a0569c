"""Read a file at any place. Unlike with a memory map, a failing disk is an error and not a crash."""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO

_WINDOW, _OVERLAP = 1 << 20, 64


class FileBytes:
    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size = file, file.seek(0, os.SEEK_END)

    def read_at(self, offset: int, count: int) -> bytes:
        """Fewer at the end of the file."""
        self.file.seek(min(offset, self.size))
        return self.file.read(max(min(count, self.size - offset), 0))

    def windows(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        for offset in range(start, min(stop, self.size), _WINDOW):
            yield offset, self.read_at(offset, min(_WINDOW, stop - offset))

    def find(self, pattern: re.Pattern[bytes], start: int, stop: int | None = None) -> int:
        """Where a short pattern first matches, or else ``stop``, which is by default the end."""
        stop, window = self.size if stop is None else stop, 4096
        while start < stop:
            if found := pattern.search(self.read_at(start, min(window + _OVERLAP, stop - start))):
                return start + found.start()
            start, window = start + window, min(2 * window, _WINDOW)
        return stop
