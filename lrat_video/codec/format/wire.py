"""Numbers and byte strings inside a section. Reading checks every value against a limit."""

import zlib
from collections.abc import Iterable

from ...errors import DamagedFileError


def numbers(values: Iterable[int]) -> bytes:
    """Unsigned LEB128."""
    out = bytearray()
    for value in map(int, values):
        while value > 127:
            out.append(value & 127 | 128)
            value >>= 7
        out.append(value)
    return bytes(out)


def blob(data: bytes) -> bytes:
    return numbers([len(data)]) + data


def deflated(data: bytes) -> bytes:
    """A blob of raw DEFLATE."""
    return blob(zlib.compress(data, 9, wbits=-15))


class Cursor:
    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, count: int) -> bytes:
        if count > len(self.data) - self.at:
            raise DamagedFileError("a section ends early")
        self.at += count
        return self.data[self.at - count : self.at]

    def number(self, name: str, most: int, least: int = 0) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.take(1)[0]
            value |= (byte & 127) << shift
            if byte < 128:
                break
        if byte > 127 or not least <= value <= most:
            raise DamagedFileError(f"its {name} is {value}, outside the limits {least} to {most}")
        return value

    def blob(self) -> bytes:
        return self.take(self.number("length", len(self.data)))

    def inflated(self, most: int) -> "Cursor":
        inflater = zlib.decompressobj(-15)
        try:
            data = inflater.decompress(self.blob(), most + 1)
        except zlib.error as error:
            raise DamagedFileError("a deflated field is broken") from error
        if len(data) > most or not inflater.eof:
            raise DamagedFileError("a deflated field has the wrong length")
        return Cursor(data)
