"""Numbers and byte strings inside a section. Reading checks every value against a limit.

The fields that hold JSON.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...base.errors import DamagedFileError


def pack_varints(values: Iterable[int]) -> bytes:
    """Unsigned LEB128."""
    out = bytearray()
    for value in map(int, values):
        while value > 127:
            out.append(value & 127 | 128)
            value >>= 7
        out.append(value)
    return bytes(out)


def zigzag(values: Any) -> Any:
    """Signed numbers as unsigned: 0, -1, 1, -2 become 0, 1, 2, 3."""
    return 2 * abs(values) - (values < 0)


def unzigzag(values: Any) -> Any:
    return (values >> 1) ^ -(values & 1)


def pack_blob(data: bytes) -> bytes:
    return pack_varints([len(data)]) + data


def pack_deflated(data: bytes) -> bytes:
    """A blob of raw DEFLATE."""
    return pack_blob(zlib.compress(data, 9, wbits=-15))


class FieldReader:
    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def read_bytes(self, count: int) -> bytes:
        if count > len(self.data) - self.position:
            raise DamagedFileError("a section ends early")
        self.position += count
        return self.data[self.position - count : self.position]

    def read_varint(self, name: str, most: int, least: int = 0) -> int:
        value, shift, byte = 0, 0, 128
        try:
            while byte > 127 and shift < 70:
                byte = self.data[self.position]
                value, shift, self.position = value | (byte & 127) << shift, shift + 7, self.position + 1
        except IndexError:
            raise DamagedFileError("a section ends early") from None
        if byte > 127 or not least <= value <= most:
            raise DamagedFileError(f"its {name} is {value}, outside the limits {least} to {most}")
        return value

    def read_remaining_varints(self) -> np.ndarray:
        """All the numbers that are left, each below 2^63."""
        data = np.frombuffer(self.read_bytes(len(self.data) - self.position), np.uint8)
        ends = np.flatnonzero(data < 128) + 1
        lengths = np.diff(ends, prepend=0)
        if not len(ends) or ends[-1] != len(data) or lengths.max() > 9:
            raise DamagedFileError("a list of numbers is broken")
        shifts = 7 * (np.arange(len(data)) - np.repeat(ends - lengths, lengths))
        return np.add.reduceat((data & 127).astype(np.int64) << shifts, ends - lengths)

    def read_varints(self, count: int) -> np.ndarray:
        """The next numbers, each below 2^63. Far quicker than one at a time."""
        ends = np.flatnonzero(
            np.frombuffer(self.data[self.position : self.position + 9 * count], np.uint8) < 128
        )
        if len(ends) < count:
            raise DamagedFileError("a list of numbers is broken")
        return FieldReader(self.read_bytes(int(ends[count - 1]) + 1)).read_remaining_varints()

    def read_blob(self) -> bytes:
        return self.read_bytes(self.read_varint("length", len(self.data)))

    def read_deflated(self, most: int) -> "FieldReader":
        inflater = zlib.decompressobj(-15)
        try:
            data = inflater.decompress(self.read_blob(), most + 1)
        except zlib.error as error:
            raise DamagedFileError("a deflated field is broken") from error
        if len(data) > most or not inflater.eof:
            raise DamagedFileError("a deflated field has the wrong length")
        return FieldReader(data)


_MOST_JSON = 1 << 28


def pack_json(value: Any) -> bytes:
    return pack_deflated(json.dumps(value, separators=(",", ":")).encode())


def unpack_json(data: bytes | None) -> Any:
    return json.loads(FieldReader(data).read_deflated(_MOST_JSON).data) if data else {}


@contextmanager
def json_errors_as_damage() -> Iterator[None]:
    try:
        yield
    except DamagedFileError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        zlib.error,
    ) as error:
        raise DamagedFileError("its tags are unreadable") from error
