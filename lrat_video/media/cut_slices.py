"""Tell whether an HEVC file ends in the middle of a slice, which FFmpeg decodes without a complaint."""

import zlib
from contextlib import suppress
from typing import Any

import av

from ..base.camera import NalUnits, with_start_codes
from ..base.hevc_damage import PictureFiller, append_junk_to_slices
from ..base.packets import padded_packet
from .continuity import StreamTail
from .demux import OpenVideo

_TS_PACKET_BYTES = 188
_TS_SYNC = 0x47
# The last video data of a transport stream is looked for among so many of its last packets.
_TS_PACKETS_SEARCHED = 512


def may_end_in_truncated_slice(video: OpenVideo) -> bool:
    """Whether this is HEVC, and nothing in its container shows that the last packet is whole.

    A transport stream's packet is whole if its last piece is padded, as all but one in 184 are.
    """
    container = video.container.format.name
    if video.stream.codec_context.name != "hevc" or container not in ("hevc", "mpegts"):
        return False
    file = video.file.file
    if container == "hevc" or file.size % _TS_PACKET_BYTES:
        return True
    for offset in range(file.size - _TS_PACKET_BYTES, -1, -_TS_PACKET_BYTES)[:_TS_PACKETS_SEARCHED]:
        sync, high, low, flags = file.read_at(offset, 4)
        has_payload = flags & 0x10
        if sync == _TS_SYNC and (high & 0x1F) << 8 | low == video.stream.id and has_payload:
            starts_a_packet = high & 0x40
            has_padding = flags & 0x20
            return bool(starts_a_packet or not has_padding)
    return True


def ends_in_truncated_slice(tail: StreamTail) -> bool:
    """Whether the last packet of an HEVC stream decodes differently with other bytes after it."""
    if not tail.packets:
        return False
    *earlier, last = tail.packets
    plain = _checksum_of_last(tail.sets, [*earlier, last])
    return plain != _checksum_of_last(tail.sets, [*earlier, append_junk_to_slices(last, tail.codec)])


def _checksum_of_last(sets: NalUnits, packets: list[NalUnits]) -> int | None:
    """Return a checksum of the luma that the last of these HEVC packets decodes to."""
    decoder: Any = av.CodecContext.create("hevc", "r")
    filler = PictureFiller()
    checksum = None
    for number, units in enumerate([*packets, None]):
        packet = None if units is None else padded_packet(with_start_codes(units if number else sets + units))
        if packet:
            packet.pts = number
        with suppress(av.FFmpegError), av.logging.Capture():
            for frame in decoder.decode(packet):
                filler.fill(frame)
                if frame.pts == len(packets) - 1:
                    checksum = zlib.crc32(frame.to_ndarray(format="gray").tobytes())
    return checksum
