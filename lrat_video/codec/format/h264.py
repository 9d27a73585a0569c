"""Pack and decode the H.264 streams that the encoder makes for moving objects.

The object layer (``patches.py``) and format 1's motion layer (``motion_v1.py``) store their NAL units in the
same way: see docs/format.md, "Motion layer". The camera's own packets are stored differently, by
``camera_packets.py``.

A patch is one stream of the object layer. Its first picture, the primer, is not stored. The decoder takes
that picture from the scene, which is the decoded frame before any objects are pasted. ``primer_units`` writes
it as H.264, to be spliced into the stream. A motion layer has no primer.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...base.clip import CELL
from ...base.errors import DamagedFileError
from . import wire
from .limits import MAX_SECTION_BYTES

# What goes before each NAL unit in an Annex B stream.
START_CODE = b"\0\0\1"
# A stream starts with its sequence and picture parameter sets. One NAL unit for each picture follows.
PARAMETER_SET_COUNT = 2

# A NAL unit's head is its first so many bytes. Heads are much alike, so they are gathered and deflated.
_HEAD_BYTES = 7
# Samples by which a coded picture may be wider and higher than the picture that is expected.
_MAX_PADDING = 128

# The picture parameter set that a primer's slice refers to.
_PRIMER_PPS = bytes.fromhex("68538f20")
# The NAL header of an IDR slice.
_IDR_NAL_HEADER = b"\x65"
# The bits of a primer's slice header before frame_num, between that and pic_order_cnt_lsb, and after that.
# The last part ends with the first macroblock's type.
_BITS_BEFORE_FRAME_NUM = "10001000010"
_IDR_PIC_ID_BITS = "1"
_BITS_AFTER_PICTURE_ORDER = "001010000011010"
# What starts each later macroblock: mb_type 25, which is I_PCM, and then zeros up to a byte's end.
_PCM_PREFIX = (0x0D, 0)
# The stop bit that ends a slice.
_TRAILING_BITS = b"\x80"
# Two zeros that would read as part of a start code, and so need an emulation prevention byte after them.
_NEEDS_ESCAPE = re.compile(b"\0\0(?=[\0-\3])")


def pack_units(side_data: bytes, units: list[bytes]) -> bytes:
    """Return the stored form of some NAL units. ``side_data`` is deflated together with their lengths.

    The heads of the units follow, transposed and deflated, and then the rest of each unit as it is.
    """
    heads = np.frombuffer(b"".join(unit[:_HEAD_BYTES].ljust(_HEAD_BYTES, b"\0") for unit in units), np.uint8)
    side_data += wire.pack_varints([len(units), *map(len, units)])
    head_columns = heads.reshape(-1, _HEAD_BYTES).T.tobytes()
    tails = b"".join(unit[_HEAD_BYTES:] for unit in units)
    return wire.pack_deflated(side_data) + wire.pack_deflated(head_columns) + tails


def unpack_units(data: bytes, side_bytes: int, frames: int) -> tuple[bytes, list[bytes]]:
    """Return the side data, which is ``side_bytes`` long, and the NAL units that ``pack_units`` stored.

    ``frames`` is the length of the chunk, which limits the count of units.
    """
    reader = wire.FieldReader(data)
    max_units = frames + PARAMETER_SET_COUNT
    side = reader.read_deflated(side_bytes + wire.MAX_VARINT_BYTES * (max_units + 1))
    side_data = side.read_bytes(side_bytes)
    count = side.read_varint("NAL count", max_units, minimum=1)
    lengths = [side.read_varint("NAL length", MAX_SECTION_BYTES, minimum=1) for _ in range(count)]

    head_columns = reader.read_deflated(_HEAD_BYTES * max_units).read_bytes(_HEAD_BYTES * count)
    units = []
    for i, length in enumerate(lengths):
        head = head_columns[i::count][:length]
        units.append(head + reader.read_bytes(max(length - _HEAD_BYTES, 0)))
    return side_data, units


def plane_samples(plane: Any) -> np.ndarray:
    """Return a uint8 view of a plane of a PyAV picture, with any padding at the ends of its rows."""
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)


def max_decoder_pixels(width: int, height: int) -> int:
    """Return the most pixels that FFmpeg may allocate for a picture that should be of this size."""
    return (width + _MAX_PADDING) * (height + _MAX_PADDING)


def decode_pictures(
    units: Iterable[bytes], width: int, height: int, gray: bool
) -> Iterator[list[np.ndarray]]:
    """Yield the read-only planes of each picture of a stream, in display order. Their rows may be padded.

    The caller takes as many as it expects. Asking for one more than there are raises DamagedFileError.
    """
    import av

    pixel_formats = ("yuv420p", "yuvj420p", "gray") if gray else ("yuv420p", "yuvj420p")
    decoder = av.CodecContext.create("h264", "r")
    decoder.options = {"max_pixels": str(max_decoder_pixels(width, height)), "err_detect": "explode"}
    decoder.thread_count = 1
    try:
        stream = b"".join(START_CODE + unit for unit in units)
        # None flushes the parser, and then the decoder.
        for packet in [*decoder.parse(stream), *decoder.parse(None), None]:
            for frame in decoder.decode(packet):
                if (frame.width, frame.height) != (width, height) or frame.format.name not in pixel_formats:
                    raise DamagedFileError("an H.264 stream holds a picture of the wrong kind")
                if frame.is_corrupt:
                    raise DamagedFileError("an H.264 stream does not decode")
                planes = [plane_samples(plane) for plane in frame.planes[: 1 if gray else 3]]
                # A plane is writable only if FFmpeg no longer needs it, and Numba would compile both cases.
                for plane in planes:
                    plane.flags.writeable = False
                yield planes
    except av.FFmpegError as error:
        raise DamagedFileError("an H.264 stream does not decode") from error
    raise DamagedFileError("an H.264 stream has too few pictures")


def primer_units(planes: Sequence[np.ndarray], frame_num_bits: int, order_bits: int) -> list[bytes]:
    """Return a picture parameter set and an IDR slice that hold these planes exactly, as I_PCM macroblocks.

    The planes consist of whole macroblocks. The two counts are the lengths of frame_num and pic_order_cnt_lsb
    in the slice headers of the stream that the units go into.
    """
    rows, columns = (length // CELL for length in planes[0].shape)
    samples_by_cell = [
        plane.reshape(rows, len(plane) // rows, columns, -1).swapaxes(1, 2).reshape(rows * columns, -1)
        for plane in planes
    ]
    prefixes = np.broadcast_to(np.array(_PCM_PREFIX, np.uint8), (rows * columns, len(_PCM_PREFIX)))
    # The first macroblock's prefix is left out, as the slice header ends with it.
    macroblocks = np.hstack([prefixes, *samples_by_cell]).tobytes()[len(_PCM_PREFIX) :]

    bits = _BITS_BEFORE_FRAME_NUM + "0" * frame_num_bits + _IDR_PIC_ID_BITS
    bits += "0" * order_bits + _BITS_AFTER_PICTURE_ORDER
    padding_bits = -len(bits) % 8
    header = (int(bits, 2) << padding_bits).to_bytes((len(bits) + padding_bits) // 8)
    body = header + macroblocks + _TRAILING_BITS
    return [_PRIMER_PPS, _IDR_NAL_HEADER + _NEEDS_ESCAPE.sub(b"\0\0\3", body)]
