"""Bytes after a slice of a raw stream. Nothing marks a slice's end, so only a decoder can tell."""

import zlib
from typing import Any

import av

from ...base.packets import padded_packet

TRAILING_BYTES_PROBE_PACKETS = 4
"""The first so many are tried. A recorder that puts sound between pictures does so after nearly each."""
_CUT, _LEAST_LEFT = 32, 8
_PADDING = b"\x00\x03"
_SLICES = {"h264": lambda head: 1 <= head & 0x9F <= 5, "hevc": lambda head: head >> 1 < 32}


def has_bytes_after_slice(codec: str, packets: list[bytes]) -> bool:
    """Whether a packet decodes the same, with no complaint, if its last bytes are cut off or spoilt."""
    for count, packet in enumerate(packets, 1):
        data = packet.rstrip(_PADDING)
        last = data.rpartition(b"\x00\x00\x01")[2]
        is_a_slice = (
            len(last) > _CUT + _LEAST_LEFT and _SLICES[codec](last[0]) and b"\x00\x00\x00" not in last
        )
        cut = _decoded(codec, [*packets[: count - 1], data[:-_CUT]]) if is_a_slice else None
        if cut and len(cut) == count and cut == _decoded(codec, packets[:count]):
            spoilt = data[:-_CUT] + bytes(byte ^ 0x55 | 0x10 for byte in data[-_CUT:])
            if cut == _decoded(codec, [*packets[: count - 1], spoilt]):
                return True
    return False


def _decoded(codec: str, packets: list[bytes]) -> list[int] | None:
    """A checksum of each frame. None after any complaint."""
    decoder: Any = av.CodecContext.create(codec, "r")
    try:
        with av.logging.Capture() as complaints:
            frames = [
                frame
                for data in (*packets, None)
                for frame in decoder.decode(padded_packet(data) if data else None)
            ]
    except av.FFmpegError:
        return None
    if complaints or any(frame.is_corrupt for frame in frames):
        return None
    return [zlib.crc32(frame.to_ndarray(format="yuv444p").tobytes()) for frame in frames]
