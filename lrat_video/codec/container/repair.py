"""The PRTY section, which repairs one lost sector in the bytes that later chunks depend on.

Those are small backgrounds, and camera packets whose group of pictures goes on in the next chunk. The
protected bytes are laid out in rows as wide as a sector, and the parity is the XOR of the rows. So the
bytes of any one sector fall into different columns. Bytes that fill less than a row are simply copied.

A damaged file as salvage reads it: unreadable sectors are zeros, and repaired bytes are laid over it.
"""

import errno
import io
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ...base.errors import DamagedFileError
from ..format import wire
from .sections import SECTOR_SIZE, size_of

# Protected bytes have a checksum for each stretch of this length, which bounds the search for the damage.
_MAX_STRETCH = 1 << 16
# Damage is taken to start at a multiple of this many bytes, the smallest sector of any disk.
_ALIGNMENT = 512


class _Protected(NamedTuple):
    """One stretch of protected bytes.

    Attributes:
        offset: Where they start in the file.
        position: Where they start among all protected bytes.
    """

    offset: int
    position: int
    size: int
    crc32: int


class Repair(NamedTuple):
    """The right bytes for a damaged place in a file."""

    offset: int
    data: bytes


def pack_parity(file: BinaryIO, protected: Iterable[range]) -> bytes:
    """Return the payload that protects these ranges of the file, which must rise and be apart."""
    parity = np.zeros(SECTOR_SIZE, np.uint8)
    table: list[bytes] = []
    position = 0
    previous_end = 0
    for offset, size in _cut_into_stretches(protected):
        data = _read(file, offset, size)
        _fold(parity, data, position)
        table.append(
            wire.pack_varints([offset - previous_end, size]) + zlib.crc32(data).to_bytes(4, "little")
        )
        position += size
        previous_end = offset + size
    return wire.pack_varints([len(table)]) + b"".join(table) + parity[:position].tobytes()


def find_repairs(file: BinaryIO, payload: bytes) -> list[Repair]:
    """Return what repairs the protected bytes. That is nothing if they are intact, or past repair."""
    stretches, syndrome = _unpack(payload, size_of(file))
    damaged: dict[_Protected, bytes] = {}
    for stretch in stretches:
        data = _read(file, stretch.offset, stretch.size)
        _fold(syndrome, data, stretch.position)
        if zlib.crc32(data) != stretch.crc32:
            damaged[stretch] = data
            if stretch.offset >= min(damaged).offset + _MAX_STRETCH + SECTOR_SIZE:
                return []
    if not damaged:
        return []

    # The syndrome says what is wrong in each column, but not in which row. The checksums tell that.
    first = min(damaged)
    earliest = (first.offset - SECTOR_SIZE) // _ALIGNMENT * _ALIGNMENT
    for start in range(earliest, first.offset + first.size, _ALIGNMENT):
        sector = range(start, start + SECTOR_SIZE)
        repairs = {stretch: _corrected(data, stretch, sector, syndrome) for stretch, data in damaged.items()}
        if all(zlib.crc32(data) == stretch.crc32 for stretch, data in repairs.items()):
            return [Repair(stretch.offset, data) for stretch, data in repairs.items()]
    return []


def _cut_into_stretches(protected: Iterable[range]) -> Iterator[tuple[int, int]]:
    """Yield the offset and the size of each stretch."""
    for span in protected:
        for offset in span[::_MAX_STRETCH]:
            yield offset, min(_MAX_STRETCH, span.stop - offset)


def _unpack(payload: bytes, file_size: int) -> tuple[list[_Protected], np.ndarray]:
    """Return the stretches, and their parity as a whole row."""
    cursor = wire.FieldReader(payload)
    stretches = []
    position = 0
    previous_end = 0
    for _ in range(cursor.read_varint("count of protected stretches", len(payload))):
        offset = previous_end + cursor.read_varint("protected offset", file_size)
        size = cursor.read_varint("protected size", _MAX_STRETCH, 1)
        stretches.append(_Protected(offset, position, size, int.from_bytes(cursor.read_bytes(4), "little")))
        position += size
        previous_end = offset + size
    if previous_end > file_size:
        raise DamagedFileError("its parity does not add up")
    parity = cursor.read_bytes(min(position, SECTOR_SIZE)).ljust(SECTOR_SIZE, b"\0")
    return stretches, np.frombuffer(parity, np.uint8).copy()


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)


def _fold(row: np.ndarray, data: bytes, position: int) -> None:
    """XOR the bytes at this position into their columns of the row."""
    padded = bytes(position % SECTOR_SIZE) + data + bytes(-(position + len(data)) % SECTOR_SIZE)
    row ^= np.bitwise_xor.reduce(np.frombuffer(padded, np.uint8).reshape(-1, SECTOR_SIZE))


def _corrected(data: bytes, stretch: _Protected, sector: range, syndrome: np.ndarray) -> bytes:
    """Return a stretch's bytes as they were, supposing that all the damage lies in this sector."""
    inside = np.arange(max(sector.start - stretch.offset, 0), min(sector.stop - stretch.offset, stretch.size))
    corrected = np.frombuffer(data, np.uint8).copy()
    corrected[inside] ^= syndrome[(stretch.position + inside) % SECTOR_SIZE]
    return corrected.tobytes()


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
