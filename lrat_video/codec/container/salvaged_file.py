"""A damaged file as salvage reads it: unreadable sectors are zeros, and repaired bytes are laid over it."""

import errno
import io
import os
from collections.abc import Sequence
from typing import Any, BinaryIO

from .parity import Repair
from .sections import SECTOR_SIZE


class SalvagedFile(io.RawIOBase):
    """Wraps an unbuffered file. The checksums then find what an unreadable sector has spoilt."""

    def __init__(self, file: BinaryIO, repairs: Sequence[Repair]) -> None:
        self._file = file
        self._repairs = repairs
        self._size = file.seek(0, os.SEEK_END)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        data = self._read_at(start, min(len(buffer), max(self._size - start, 0)))
        stop = start + len(data)
        buffer[: len(data)] = data
        for repair in self._repairs:
            first = max(repair.offset, start)
            last = min(repair.offset + len(repair.data), stop)
            if first < last:
                buffer[first - start : last - start] = repair.data[
                    first - repair.offset : last - repair.offset
                ]
        self._position = stop
        return len(data)

    def _read_at(self, offset: int, size: int) -> bytes:
        """Read some of these bytes, and at least one. After a failure, only the first sector is tried."""
        for count in (size, min(size, SECTOR_SIZE - offset % SECTOR_SIZE)):
            try:
                self._file.seek(offset)
                return self._file.read(count)
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
        return bytes(count)
