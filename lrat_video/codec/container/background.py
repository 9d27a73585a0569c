"""The BACK section: a background that several chunks share, stored so that damage to it can be repaired.

See docs/format.md, "BACK". A background is the picture that a chunk's low-rank layer is added to. A coarse
chunk uses it both at full size and downsampled 4x. A background has three forms here. ``StoredBackground``
has its fields, the packed form is those as bytes, and the payload of the section is the packed form with an
erasure code. A chunk names its background with a ``BackgroundRef``. The field for quantiser steps is defined
here too, and ``chunk.py`` shares it.

For the erasure code, the packed form is cut into pieces, and S spare pieces follow. Each piece has a
checksum. Pieces whose indices are equal modulo S form a column, and each spare is the XOR of the others in
its column. So one damaged piece in each column can be rebuilt, and therefore any S consecutive pieces.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ...base.errors import DamagedFileError
from ..format import limits, wire
from ..format.grids import blocks_of
from .sections import CHECKSUM_SIZE, SECTION_HEADER_SIZE, SECTOR_SIZE

# A payload starts with the background's number, in this many bytes.
_NUMBER_BYTES = 4
# The most bytes in a piece, without its checksum.
_MAX_PIECE_BYTES = 512
# Spares beyond the pieces that fit in a sector, since a lost sector also cuts a piece at each of its ends.
_EXTRA_SPARES = 2
# The quantiser steps of luma and chroma, as two float16.
_STEPS = struct.Struct("<ee")
# Steps of zero are not valid, so they mark a background that is a camera's keyframe.
_KEYFRAME_MARKER = bytes(_STEPS.size)


def pack_steps(steps: tuple[float, float]) -> bytes:
    """Return the quantiser steps of luma and chroma, as a chunk or a background stores them."""
    return _STEPS.pack(*steps)


def read_steps(reader: wire.FieldReader) -> tuple[float, float]:
    """Read the quantiser steps of luma and chroma."""
    luma, chroma = _STEPS.unpack(reader.read_bytes(_STEPS.size))
    if not all(limits.MIN_QUANTISER_STEP <= step <= limits.MAX_QUANTISER_STEP for step in (luma, chroma)):
        raise DamagedFileError("its quantiser step is outside the limits")
    return luma, chroma


def background_number(payload: bytes) -> int:
    """Return the number of the background in the payload of a BACK section."""
    return int.from_bytes(payload[:_NUMBER_BYTES], "little")


def range_needing_parity(offset: int, payload_bytes: int) -> range:
    """Return the bytes of the BACK section at ``offset`` that its own spares cannot protect, if any.

    A small background's spares are a plain copy of its pieces, and lie so close to them that one lost sector
    can take both a piece and its spare. The result is then the file range of the pieces, which are the
    payload's first half. For a larger background it is empty. The writer covers the range with the file's
    parity, unless a second copy of the background is far enough away, or the file is too small for parity.
    """
    half = (payload_bytes - _NUMBER_BYTES) // 2
    if half >= SECTOR_SIZE + _MAX_PIECE_BYTES + CHECKSUM_SIZE:
        return range(0)
    first_piece = offset + SECTION_HEADER_SIZE + _NUMBER_BYTES
    return range(first_piece, first_piece + half)


class PieceLayout(NamedTuple):
    """How a packed form is cut up: the count of its pieces, that of the spares, and the bytes in each."""

    pieces: int
    spares: int
    piece_bytes: int


class BackgroundRef(NamedTuple):
    """A background's number in the file, from 1, and the length of its packed form.

    The length fixes the layout of the payload, so that a section with a damaged header can still be read.
    """

    number: int
    length: int

    @classmethod
    def read(cls, reader: wire.FieldReader) -> "BackgroundRef | None":
        """Read a reference. The number 0 stands for none, and has no length after it."""
        number = reader.read_varint("background", limits.MAX_FRAMES)
        if not number:
            return None
        return cls(number, reader.read_varint("background's length", limits.MAX_SECTION_BYTES // 2, 1))

    @property
    def piece_layout(self) -> PieceLayout:
        """The layout of the erasure code, which follows from the length alone."""
        count = -(-self.length // _MAX_PIECE_BYTES)
        size = -(-self.length // count)
        spares = min(count, SECTOR_SIZE // (size + CHECKSUM_SIZE) + _EXTRA_SPARES)
        return PieceLayout(pieces=count, spares=spares, piece_bytes=size)

    @property
    def stored_bytes(self) -> int:
        """The length of the BACK section's payload."""
        count, spares, size = self.piece_layout
        return _NUMBER_BYTES + (count + spares) * (size + CHECKSUM_SIZE)

    def _piece_checksum(self, index: int, piece: bytes) -> bytes:
        """Return a piece's CRC-32. It covers the number and the index too, so a misplaced piece fails."""
        return zlib.crc32(struct.pack("<II", self.number, index) + piece).to_bytes(CHECKSUM_SIZE, "little")

    def encode_payload(self, packed: bytes) -> bytes:
        """Return the payload of a BACK section for this background's packed form."""
        count, spares, size = self.piece_layout
        padded = packed.ljust((count + spares) * size, b"\0")
        pieces = np.frombuffer(padded, np.uint8).reshape(-1, size).copy()
        for index in range(count, count + spares):
            pieces[index] = np.bitwise_xor.reduce(pieces[index % spares :: spares])

        body = (
            bytes(piece) + self._piece_checksum(index, bytes(piece)) for index, piece in enumerate(pieces)
        )
        return self.number.to_bytes(_NUMBER_BYTES, "little") + b"".join(body)

    def recover_payload(self, payload: bytes) -> bytes | None:
        """Return the packed form from a payload that may be damaged, or None if it is past repair."""
        count, spares, size = self.piece_layout
        if len(payload) != self.stored_bytes:
            return None
        pieces = (
            np.frombuffer(payload, np.uint8, offset=_NUMBER_BYTES).reshape(-1, size + CHECKSUM_SIZE).copy()
        )
        damaged = [
            index
            for index, piece in enumerate(pieces)
            if self._piece_checksum(index, bytes(piece[:size])) != bytes(piece[size:])
        ]

        # A column can restore only one of its pieces.
        if len({index % spares for index in damaged}) < len(damaged):
            return None
        for index in damaged:
            pieces[index] ^= np.bitwise_xor.reduce(pieces[index % spares :: spares])
        return pieces[:count, :size].tobytes()[: self.length]


class StoredBackground(NamedTuple):
    """A background that is not decoded yet: a low-rank layer of one frame, or a keyframe of the camera's.

    Attributes:
        steps: The quantiser steps of luma and chroma.
        blocks: The low-rank stream of each 256x256 block, in raster order.
        parent: The earlier background that the layer is added to. None stands for mid-grey.
        keyframe: The camera's packets for one frame, from ``camera_packets.pack_runs``. If it is set, the
            rest is unused.
    """

    steps: tuple[float, float]
    blocks: list[bytes]
    parent: BackgroundRef | None = None
    keyframe: bytes = b""

    @classmethod
    def from_keyframe(cls, run: bytes) -> "StoredBackground":
        """Return the background that is a camera's keyframe, from the result of ``pack_runs`` for it."""
        return cls(steps=(0.0, 0.0), blocks=[], parent=None, keyframe=run)

    def pack(self) -> bytes:
        """Return the packed form."""
        if self.keyframe:
            return _KEYFRAME_MARKER + self.keyframe
        return (
            pack_steps(self.steps)
            + b"".join(map(wire.pack_blob, self.blocks))
            + wire.pack_varints(self.parent or ())
        )

    @classmethod
    def unpack(cls, data: bytes, clip: ClipFormat) -> "StoredBackground":
        """Return the background that has this packed form."""
        if data.startswith(_KEYFRAME_MARKER) and data != _KEYFRAME_MARKER:
            return cls.from_keyframe(data.removeprefix(_KEYFRAME_MARKER))
        reader = wire.FieldReader(data)
        steps = read_steps(reader)
        blocks = [reader.read_blob() for _ in blocks_of(clip.width, clip.height)]
        return cls(steps, blocks, BackgroundRef.read(reader) if reader.position < len(data) else None)


class PackedBackground(NamedTuple):
    """A background that is ready to be written: its reference, and its packed form as ``data``."""

    reference: BackgroundRef
    data: bytes
