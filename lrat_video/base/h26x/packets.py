"""Records that carry a camera's H.264 or HEVC packets along with the frames that they decode to.

The video reader attaches them to a frame if its packets are intact from the keyframe on, and its pixel format
can be stored. The encoder may then store the packets in place of new coding (*passthrough*), and a writer can
copy them into a video without loss. The functions here join NAL units into bytes, wrap bytes for FFmpeg, and
say which pixel formats passthrough allows.

* A *NAL unit* is the smallest piece of such a stream: a slice of a picture, a parameter set, and so on.
* A *packet* is the NAL units of one picture.
* A *GOP* (group of pictures) is the frames from one point where decoding can start to the next.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from ..orientation import Orientation

if TYPE_CHECKING:
    import av

# The codecs whose packets can be stored as they are, by FFmpeg's names.
PASSTHROUGH_CODECS = "h264", "hevc"
# A run of frames that starts inside a GOP needs the GOP's earlier packets, its lead-in. Those are held in
# memory up to this many bytes. Further into a GOP, passthrough can continue but cannot start.
MAX_LEAD_IN_BYTES = 1 << 25
# The pixel formats with colour that stored packets may decode to.
_STORABLE_YUV_FORMATS = {
    *(f"yuv{sampling}p{depth}" for sampling in (420, 422, 444) for depth in ("", "10le", "12le")),
    "yuvj420p",
    "yuvj422p",
    "yuvj444p",
}

# NAL units without start codes or length prefixes: those of one packet, or parameter sets.
NalUnits = tuple[bytes, ...]


class DecoderConfig(NamedTuple):
    """What a decoder needs before a keyframe.

    Attributes:
        codec: One of ``PASSTHROUGH_CODECS``.
        parameter_sets: Those then in force. It is empty if the keyframe carries them all.
        orientation: How the decoded pictures are turned upright.
    """

    codec: str
    parameter_sets: NalUnits
    orientation: Orientation


class GopStart(NamedTuple):
    """What is needed to start decoding at a frame, besides that frame's packets.

    Attributes:
        lead_in: Packets that must be decoded first, from the keyframe on. Usually there are none. They are
            those that came with earlier frames, as in an open GOP, and those of frames that are not shown.
    """

    config: DecoderConfig
    lead_in: list[NalUnits]


class CodedFrame(NamedTuple):
    """The packets that one frame is decoded from.

    Attributes:
        start: Set on the first frame of a GOP.
        packets: In decoding order, the packets up to this frame's that no earlier frame needed. With
            B-frames there may be several, or none.
        position: The index of this frame's packet among those of its GOP.
    """

    start: GopStart | None
    packets: list[NalUnits]
    position: int


class TimedPacket(NamedTuple):
    """One picture that ``shrink`` has encoded, with start codes. Its times are in its clip's ticks."""

    data: bytes
    time: int
    duration: int
    is_keyframe: bool


def is_storable_pixel_format(pixel_format: str, height: int) -> bool:
    """Whether the .lrat format defines exactly how pictures of this FFmpeg pixel format become planes."""
    is_422_of_odd_height = "422" in pixel_format and height % 2
    return pixel_format == "gray" or (pixel_format in _STORABLE_YUV_FORMATS and not is_422_of_odd_height)


def with_start_codes(units: Iterable[bytes]) -> bytes:
    """Join NAL units as a raw (Annex B) stream holds them, each after a start code."""
    return b"".join(b"\0\0\0\1" + unit for unit in units)


def with_length_prefixes(units: Iterable[bytes]) -> bytes:
    """Join NAL units as an MP4 holds them, each after its length in four bytes."""
    return b"".join(len(unit).to_bytes(4) + unit for unit in units)


def packet_bytes(packets: Iterable[NalUnits]) -> int:
    """Return the total size of these packets' NAL units."""
    return sum(len(unit) for packet in packets for unit in packet)


def padded_packet(data: bytes) -> "av.Packet":
    """Return a packet with a copy of these bytes, followed by the zeros that FFmpeg's decoders require.

    ``av.Packet(data)`` lends the bytes as they lie. A decoder that reads past the end of a cut packet
    would then decode whatever happens to follow them in memory.
    """
    import av

    packet = av.Packet(len(data))
    packet.update(data)
    return packet
