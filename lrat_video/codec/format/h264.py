"""H.264 streams inside a chunk: how their units are packed, and how they decode."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...base.errors import DamagedFileError
from . import wire
from .limits import CELL, MAX_SECTION_BYTES

START_CODE = b"\0\0\1"
_PRIMER_PPS = bytes.fromhex("68538f20")
_EMULATION = re.compile(b"\0\0(?=[\0-\3])")
_HEAD = 7
"""The first bytes of NAL units are much alike, so they are gathered and deflated."""


def pack_units(side: bytes, units: list[bytes]) -> bytes:
    """``side`` is deflated together with the units' lengths."""
    heads = np.frombuffer(b"".join(unit[:_HEAD].ljust(_HEAD, b"\0") for unit in units), np.uint8)
    side += wire.pack_varints([len(units), *map(len, units)])
    columns = heads.reshape(-1, _HEAD).T.tobytes()
    return wire.pack_deflated(side) + wire.pack_deflated(columns) + b"".join(unit[_HEAD:] for unit in units)


def unpack_units(data: bytes, side_bytes: int, frames: int) -> tuple[bytes, list[bytes]]:
    cursor, most = wire.FieldReader(data), frames + 2
    side = cursor.read_deflated(side_bytes + 10 * (most + 1))
    extra = side.read_bytes(side_bytes)
    lengths = [
        side.read_varint("NAL length", MAX_SECTION_BYTES, 1)
        for _ in range(side.read_varint("NAL count", most, 1))
    ]
    columns = cursor.read_deflated(_HEAD * most).read_bytes(_HEAD * len(lengths))
    return extra, [
        columns[i :: len(lengths)][:n] + cursor.read_bytes(max(n - _HEAD, 0)) for i, n in enumerate(lengths)
    ]


def plane_samples(plane: Any) -> np.ndarray:
    """A view of one of a picture's planes, with any padding at the ends of its rows."""
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)


def decode_pictures(
    units: Iterable[bytes], width: int, height: int, gray: bool
) -> Iterator[list[np.ndarray]]:
    """The planes of each picture, in display order. Asking for one more than there are is damage."""
    import av

    layouts = ("yuv420p", "yuvj420p", "gray") if gray else ("yuv420p", "yuvj420p")
    decoder = av.CodecContext.create("h264", "r")
    decoder.options = {"max_pixels": str((width + 128) * (height + 128)), "err_detect": "explode"}
    decoder.thread_count = 1
    try:
        stream = b"".join(START_CODE + unit for unit in units)
        for packet in [*decoder.parse(stream), *decoder.parse(None), None]:
            for frame in decoder.decode(packet):
                if (frame.width, frame.height) != (width, height) or frame.format.name not in layouts:
                    raise DamagedFileError("an H.264 stream holds a picture of the wrong kind")
                if frame.is_corrupt:
                    raise DamagedFileError("an H.264 stream does not decode")
                planes = [plane_samples(plane) for plane in frame.planes[: 1 if gray else 3]]
                for plane in planes:  # Whether FFmpeg still needs it varies, and would be compiled for.
                    plane.flags.writeable = False
                yield planes
    except av.FFmpegError as error:
        raise DamagedFileError("an H.264 stream does not decode") from error
    raise DamagedFileError("an H.264 stream has too few pictures")


def primer_units(planes: Sequence[np.ndarray], number_bits: int, order_bits: int) -> list[bytes]:
    """A picture parameter set and an IDR slice that hold these planes exactly, as I_PCM macroblocks.

    The planes are whole cells. The counts of bits are those of frame_num and pic_order_cnt_lsb.
    """
    rows, columns = (length // CELL for length in planes[0].shape)
    by_cell = [
        plane.reshape(rows, len(plane) // rows, columns, -1).swapaxes(1, 2).reshape(rows * columns, -1)
        for plane in planes
    ]
    pcm = np.broadcast_to(np.array([0x0D, 0], np.uint8), (rows * columns, 2))  # mb_type 25, then alignment.
    bits = f"10001000010{'0' * number_bits}1{'0' * order_bits}001010000011010"
    header = (int(bits, 2) << -len(bits) % 8).to_bytes(-(-len(bits) // 8))
    body = header + np.hstack([pcm, *by_cell]).tobytes()[2:] + b"\x80"
    return [_PRIMER_PPS, b"\x65" + _EMULATION.sub(b"\0\0\3", body)]
