"""Repair one lost disk sector in the bytes that later chunks depend on (docs/format.md, "PRTY").

A *chunk* is a run of frames that is stored as one unit. Two kinds of data are protected, because their loss
would spoil other chunks too: small background pictures that several chunks share, and chunks of the camera's
own H.264 or HEVC packets that the next chunk needs in order to decode.

The protected bytes are laid out in rows as wide as a sector (4096 bytes), and the parity is the XOR of the
rows. So the bytes of any one sector fall into different columns. If all the protected bytes fill less than
one row, the parity is simply a copy of them.

``writer.py`` stores the result of ``pack_parity`` as the PRTY section. When ``reader.py`` salvages a file, it
does all its reading through a ``SalvagedFile``, which gives zeros for any sector that the disk cannot read.
The reader first passes a ``SalvagedFile`` with no repairs to ``find_repairs``. From then on it uses one that
lays the repairs over the file. The file on disk is not changed.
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
from .sections import CHECKSUM_SIZE, SECTOR_SIZE, size_of

# Protected bytes have a checksum for each stretch of this length, which bounds the search for the damage.
_MAX_STRETCH_BYTES = 1 << 16
# Damage is taken to start at a multiple of this many bytes, the smallest sector of any disk.
_DAMAGE_ALIGNMENT = 512


class _Stretch(NamedTuple):
    """A run of protected bytes that has one checksum.

    Attributes:
        offset: Where the bytes start in the file.
        position: Where the bytes start among all protected bytes.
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
        _xor_into_row(parity, data, position)
        checksum = zlib.crc32(data).to_bytes(CHECKSUM_SIZE, "little")
        table.append(wire.pack_varints([offset - previous_end, size]) + checksum)
        position += size
        previous_end = offset + size
    return wire.pack_varints([len(table)]) + b"".join(table) + parity[:position].tobytes()


def find_repairs(file: BinaryIO, payload: bytes) -> list[Repair]:
    """Return the repairs that a PRTY payload gives. There are none if all is intact, or past repair.

    I/O errors are not caught here, so ``file`` should read through a ``SalvagedFile``.
    """
    # Once all protected bytes are XORed into the stored parity, only the damage remains: the syndrome.
    stretches, syndrome = _unpack_parity(payload, size_of(file))
    damaged: dict[_Stretch, bytes] = {}
    for stretch in stretches:
        data = _read(file, stretch.offset, stretch.size)
        _xor_into_row(syndrome, data, stretch.position)
        if zlib.crc32(data) != stretch.crc32:
            damaged[stretch] = data
            first_damaged_offset = min(other.offset for other in damaged)
            # Stretches this far apart cannot have been damaged by one sector.
            if stretch.offset >= first_damaged_offset + _MAX_STRETCH_BYTES + SECTOR_SIZE:
                return []
    if not damaged:
        return []

    # The syndrome says what is wrong in each column, but not in which row. So each place where the lost
    # sector could start is tried, until the repaired stretches all match their checksums.
    first = min(damaged)  # Stretches sort by their first field, the offset.
    earliest = (first.offset - SECTOR_SIZE) // _DAMAGE_ALIGNMENT * _DAMAGE_ALIGNMENT
    for start in range(earliest, first.offset + first.size, _DAMAGE_ALIGNMENT):
        sector = range(start, start + SECTOR_SIZE)
        repairs = {stretch: _corrected(data, stretch, sector, syndrome) for stretch, data in damaged.items()}
        if all(zlib.crc32(data) == stretch.crc32 for stretch, data in repairs.items()):
            return [Repair(stretch.offset, data) for stretch, data in repairs.items()]
    return []


def _cut_into_stretches(protected: Iterable[range]) -> Iterator[tuple[int, int]]:
    """Yield the offset and the size of each stretch."""
    for span in protected:
        for offset in span[::_MAX_STRETCH_BYTES]:
            yield offset, min(_MAX_STRETCH_BYTES, span.stop - offset)


def _unpack_parity(payload: bytes, file_size: int) -> tuple[list[_Stretch], np.ndarray]:
    """Return the stretches, and their parity as a whole row."""
    reader = wire.FieldReader(payload)
    stretches = []
    position = 0
    previous_end = 0
    for _ in range(reader.read_varint("count of protected stretches", len(payload))):
        offset = previous_end + reader.read_varint("protected offset", file_size)
        size = reader.read_varint("protected size", _MAX_STRETCH_BYTES, 1)
        crc32 = int.from_bytes(reader.read_bytes(CHECKSUM_SIZE), "little")
        stretches.append(_Stretch(offset, position, size, crc32))
        position += size
        previous_end = offset + size
    if previous_end > file_size:
        raise DamagedFileError("its parity does not add up")
    parity = reader.read_bytes(min(position, SECTOR_SIZE)).ljust(SECTOR_SIZE, b"\0")
    return stretches, np.frombuffer(parity, np.uint8).copy()


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)


def _xor_into_row(row: np.ndarray, data: bytes, position: int) -> None:
    """XOR bytes that start at this position among the protected ones into their columns of the row."""
    padded = bytes(position % SECTOR_SIZE) + data + bytes(-(position + len(data)) % SECTOR_SIZE)
    row ^= np.bitwise_xor.reduce(np.frombuffer(padded, np.uint8).reshape(-1, SECTOR_SIZE))


def _corrected(data: bytes, stretch: _Stretch, sector: range, syndrome: np.ndarray) -> bytes:
    """Return a stretch's bytes as they were, supposing that all the damage lies in this sector."""
    inside = np.arange(max(sector.start - stretch.offset, 0), min(sector.stop - stretch.offset, stretch.size))
    corrected = np.frombuffer(data, np.uint8).copy()
    corrected[inside] ^= syndrome[(stretch.position + inside) % SECTOR_SIZE]
    return corrected.tobytes()


class SalvagedFile(io.RawIOBase):
    """A damaged file as salvage reads it: unreadable sectors are zeros, and the repairs are laid over it.

    It wraps an unbuffered file. The checksums then find what an unreadable sector has spoilt.
    """

    def __init__(self, file: BinaryIO, repairs: Sequence[Repair]) -> None:
        self._file = file
        self._repairs = repairs
        self._size = file.seek(0, os.SEEK_END)
        self._position = 0

    def readable(self) -> bool:
        """Return True, as ``io.BufferedReader`` requires."""
        return True

    def seekable(self) -> bool:
        """Return True, since sections are read by their offsets."""
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position and return it. A negative position counts as 0."""
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Fill as much of the buffer as one read gives, with the repairs applied, and return that count."""
        start = self._position
        data = self._read_at(start, min(len(buffer), max(self._size - start, 0)))
        stop = start + len(data)
        buffer[: len(data)] = data
        for repair in self._repairs:
            overlap_start = max(repair.offset, start)
            overlap_stop = min(repair.offset + len(repair.data), stop)
            if overlap_start < overlap_stop:
                repaired = repair.data[overlap_start - repair.offset : overlap_stop - repair.offset]
                buffer[overlap_start - start : overlap_stop - start] = repaired
        self._position = stop
        return len(data)

    def _read_at(self, offset: int, size: int) -> bytes:
        """Read up to ``size`` bytes.

        After an I/O error, read only to the end of the sector that holds ``offset``. If that fails too,
        return zeros for those bytes.
        """
        size_in_first_sector = min(size, SECTOR_SIZE - offset % SECTOR_SIZE)
        for count in (size, size_in_first_sector):
            try:
                self._file.seek(offset)
                return self._file.read(count)
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
        return bytes(size_in_first_sector)
