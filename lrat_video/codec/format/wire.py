"""The encodings of the fields inside a section: varints, blobs, deflated data and JSON.

See the table of types in docs/format.md, "Container", where a varint is a ``number``. The container and the
layers build their payloads with the ``pack_`` functions, and parse them with ``FieldReader``. A file is not
trusted, so single numbers and lengths are read against a limit. Arrays of varints and the values in JSON are
left to the caller to check. The message of a DamagedFileError raised here is only part of a sentence, which
``Container.damage_error`` puts after the file's name.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...base.errors import DamagedFileError

# The longest varint that the format allows.
MAX_VARINT_BYTES = 10
# The longest varint that is read into an array. Its 63 bits fit an int64.
_MAX_ARRAY_VARINT_BYTES = 9
# Each byte of a varint has seven bits of the value, lowest first. Its top bit is set if more bytes follow.
_VALUE_BITS = 7
_VALUE_MASK = 127
_CONTINUATION_BIT = 128
# The value bits in the longest varint.
_MAX_VARINT_BITS = _VALUE_BITS * MAX_VARINT_BYTES

# The window bits that select raw DEFLATE, which has no header or checksum, and zlib's best compression.
_RAW_DEFLATE = -15
_DEFLATE_LEVEL = 9
# The largest JSON field, in bytes after inflating.
_MAX_JSON_BYTES = 1 << 28


def pack_varints(values: Iterable[int]) -> bytes:
    """Return non-negative numbers as unsigned LEB128, one after another."""
    out = bytearray()
    for value in map(int, values):
        while value > _VALUE_MASK:
            out.append(value & _VALUE_MASK | _CONTINUATION_BIT)
            value >>= _VALUE_BITS
        out.append(value)
    return bytes(out)


def zigzag(values: Any) -> Any:
    """Map a signed number, or an array of them, to unsigned: 0, -1, 1, -2 become 0, 1, 2, 3."""
    return 2 * abs(values) - (values < 0)


def unzigzag(values: Any) -> Any:
    """Undo ``zigzag``."""
    return (values >> 1) ^ -(values & 1)


def pack_blob(data: bytes) -> bytes:
    """Return a blob: the length of ``data`` as a varint, and then ``data``."""
    return pack_varints([len(data)]) + data


def pack_deflated(data: bytes) -> bytes:
    """Return the bytes compressed, as a blob of raw DEFLATE."""
    return pack_blob(zlib.compress(data, _DEFLATE_LEVEL, wbits=_RAW_DEFLATE))


class FieldReader:
    """Reads the fields of a payload in order, and raises DamagedFileError for any that is not valid.

    Attributes:
        position: The offset in ``data`` of the next field.
    """

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.position = 0

    def read_bytes(self, count: int) -> bytes:
        """Return the next ``count`` bytes."""
        if count > len(self.data) - self.position:
            raise DamagedFileError("a section ends early")
        self.position += count
        return self.data[self.position - count : self.position]

    def read_varint(self, name: str, maximum: int, minimum: int = 0) -> int:
        """Return the next varint, which must be within these inclusive limits. ``name`` is for the error."""
        value = 0
        shift = 0
        byte = _CONTINUATION_BIT
        try:
            while byte > _VALUE_MASK and shift < _MAX_VARINT_BITS:
                byte = self.data[self.position]
                value |= (byte & _VALUE_MASK) << shift
                shift += _VALUE_BITS
                self.position += 1
        except IndexError:
            raise DamagedFileError("a section ends early") from None
        if byte > _VALUE_MASK or not minimum <= value <= maximum:
            raise DamagedFileError(f"its {name} is {value}, outside the limits {minimum} to {maximum}")
        return value

    def read_remaining_varints(self) -> np.ndarray:
        """Return all that is left as int64 varints, each below 2^63. There must be at least one."""
        data = np.frombuffer(self.read_bytes(len(self.data) - self.position), np.uint8)
        ends = np.flatnonzero(data < _CONTINUATION_BIT) + 1
        lengths = np.diff(ends, prepend=0)
        if not len(ends) or ends[-1] != len(data) or lengths.max() > _MAX_ARRAY_VARINT_BYTES:
            raise DamagedFileError("a list of numbers is broken")
        shifts = _VALUE_BITS * (np.arange(len(data)) - np.repeat(ends - lengths, lengths))
        return np.add.reduceat((data & _VALUE_MASK).astype(np.int64) << shifts, ends - lengths)

    def read_varints(self, count: int) -> np.ndarray:
        """Return the next ``count`` varints, at least one, as int64. Far quicker than one at a time."""
        ahead = self.data[self.position : self.position + _MAX_ARRAY_VARINT_BYTES * count]
        last_bytes = np.flatnonzero(np.frombuffer(ahead, np.uint8) < _CONTINUATION_BIT)
        if len(last_bytes) < count:
            raise DamagedFileError("a list of numbers is broken")
        return FieldReader(self.read_bytes(int(last_bytes[count - 1]) + 1)).read_remaining_varints()

    def read_blob(self) -> bytes:
        """Return the bytes of the next blob."""
        return self.read_bytes(self.read_varint("length", len(self.data)))

    def read_deflated(self, max_bytes: int) -> "FieldReader":
        """Inflate the next blob to at most ``max_bytes``, and return a reader of the result."""
        inflater = zlib.decompressobj(_RAW_DEFLATE)
        try:
            data = inflater.decompress(self.read_blob(), max_bytes + 1)
        except zlib.error as error:
            raise DamagedFileError("a deflated field is broken") from error
        if len(data) > max_bytes or not inflater.eof:
            raise DamagedFileError("a deflated field has the wrong length")
        return FieldReader(data)


def pack_json(value: Any) -> bytes:
    """Return a value as compact JSON in a deflated field."""
    return pack_deflated(json.dumps(value, separators=(",", ":")).encode())


def unpack_json(data: bytes | None) -> Any:
    """Return the value that ``pack_json`` stored, or {} for no data.

    Call it inside ``with json_errors_as_damage()``, since malformed JSON raises other errors here.
    """
    return json.loads(FieldReader(data).read_deflated(_MAX_JSON_BYTES).data) if data else {}


@contextmanager
def json_errors_as_damage() -> Iterator[None]:
    """Turn the errors that malformed JSON causes, in parsing it or in using its values, into damage."""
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
