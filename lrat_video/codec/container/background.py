"""A background that several chunks share, stored so that damage to it can be repaired.

Its bytes are cut into pieces, each with a checksum. Spare pieces follow, each the XOR of one column
when all are laid out in rows, so any run of as many pieces as there are spares can be rebuilt.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ...base.errors import DamagedFileError
from ..format import limits, wire
from ..format.grids import blocks_of
from .sections import SECTION_HEADER_SIZE, SECTOR_SIZE

# A BACK section has the background's number, and then pieces of up to so many bytes, each with a checksum.
_MOST_PIECE = 512
_NUMBER_BYTES = 4
_CHECKSUM_BYTES = 4
_STEPS = struct.Struct("<ee")
_NO_STEPS = bytes(_STEPS.size)


def pack_steps(steps: tuple[float, float]) -> bytes:
    return _STEPS.pack(*steps)


def read_steps(cursor: wire.FieldReader) -> tuple[float, float]:
    luma, chroma = _STEPS.unpack(cursor.read_bytes(_STEPS.size))
    if not all(limits.MIN_QUANTISER_STEP <= step <= limits.MAX_QUANTISER_STEP for step in (luma, chroma)):
        raise DamagedFileError("its quantiser step is outside the limits")
    return luma, chroma


def unprotected_range(offset: int, payload_bytes: int) -> range:
    """Return where the pieces of a BACK section lie, if one sector can take both a piece and its spare.

    That is so if the background is small. Its spares are then a plain copy, and fill the second half.
    """
    half = (payload_bytes - _NUMBER_BYTES) // 2
    if half >= SECTOR_SIZE + _MOST_PIECE + _CHECKSUM_BYTES:
        return range(0)
    first_piece = offset + SECTION_HEADER_SIZE + _NUMBER_BYTES
    return range(first_piece, first_piece + half)


class BackgroundRef(NamedTuple):
    """A background's number in the file, from 1, and the length of its packed form."""

    number: int
    length: int

    @classmethod
    def read(cls, cursor: wire.FieldReader) -> "BackgroundRef | None":
        number = cursor.read_varint("background", limits.MAX_FRAMES)
        return (
            cls(number, cursor.read_varint("background's length", limits.MAX_SECTION_BYTES // 2, 1))
            if number
            else None
        )

    @property
    def piece_layout(self) -> tuple[int, int, int]:
        """The count of pieces without the spares, the count of spares, and the bytes in each."""
        count = -(-self.length // _MOST_PIECE)
        size = -(-self.length // count)
        return count, min(count, SECTOR_SIZE // (size + _CHECKSUM_BYTES) + 2), size

    @property
    def stored_bytes(self) -> int:
        count, spares, size = self.piece_layout
        return _NUMBER_BYTES + (count + spares) * (size + _CHECKSUM_BYTES)

    def _check(self, index: int, piece: bytes) -> bytes:
        return zlib.crc32(struct.pack("<II", self.number, index) + piece).to_bytes(4, "little")

    def encode_payload(self, packed: bytes) -> bytes:
        """The payload of a BACK section."""
        count, spares, size = self.piece_layout
        pieces = (
            np.frombuffer(packed.ljust((count + spares) * size, b"\0"), np.uint8).reshape(-1, size).copy()
        )
        for index in range(count, count + spares):
            pieces[index] = np.bitwise_xor.reduce(pieces[index % spares :: spares])
        body = (bytes(piece) + self._check(index, bytes(piece)) for index, piece in enumerate(pieces))
        return self.number.to_bytes(4, "little") + b"".join(body)

    def recover_payload(self, payload: bytes) -> bytes | None:
        """The packed background from a payload that may be damaged, or None if it is past repair."""
        count, spares, size = self.piece_layout
        if len(payload) != self.stored_bytes:
            return None
        rows = np.frombuffer(payload, np.uint8, offset=4).reshape(-1, size + 4).copy()
        bad = [i for i, row in enumerate(rows) if self._check(i, bytes(row[:size])) != bytes(row[size:])]
        if len({index % spares for index in bad}) < len(bad):
            return None
        for index in bad:
            rows[index] ^= np.bitwise_xor.reduce(rows[index % spares :: spares])
        return rows[:count, :size].tobytes()[: self.length]


class StoredBackground(NamedTuple):
    """A low-rank layer of one frame. It is added to its ``parent``, if it has one.

    Or it is a ``keyframe`` of the camera's, as the packed run of one frame.
    """

    steps: tuple[float, float]
    blocks: list[bytes]
    parent: BackgroundRef | None = None
    keyframe: bytes = b""

    @classmethod
    def from_keyframe(cls, run: bytes) -> "StoredBackground":
        return cls((0.0, 0.0), [], None, run)

    def pack(self) -> bytes:
        if self.keyframe:
            return _NO_STEPS + self.keyframe
        return (
            pack_steps(self.steps)
            + b"".join(map(wire.pack_blob, self.blocks))
            + wire.pack_varints(self.parent or ())
        )

    @classmethod
    def unpack(cls, data: bytes, clip: ClipFormat) -> "StoredBackground":
        if data.startswith(_NO_STEPS) and data != _NO_STEPS:
            return cls.from_keyframe(data.removeprefix(_NO_STEPS))
        cursor = wire.FieldReader(data)
        steps, blocks = read_steps(cursor), [cursor.read_blob() for _ in blocks_of(clip.width, clip.height)]
        return cls(steps, blocks, BackgroundRef.read(cursor) if cursor.position < len(data) else None)


class PackedBackground(NamedTuple):
    """A background that is ready to be written."""

    reference: BackgroundRef
    data: bytes
