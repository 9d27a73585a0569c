"""A camera's own H.264 or HEVC packets: what a reader finds, a .lrat file stores and a writer copies.

Make the packets that are given to FFmpeg's decoders.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

PASSTHROUGH_CODECS = "h264", "hevc"
_COLOURED = {f"yuv{kind}p{depth}" for kind in (420, 422, 444) for depth in ("", "10le", "12le")}
_COLOURED |= {"yuvj420p", "yuvj422p", "yuvj444p"}
MAX_LEAD_IN_BYTES = 1 << 25
"""This many bytes into a GOP, its packets are no longer held for a chunk that would start with them."""
NalUnits = tuple[bytes, ...]
"""NAL units without start codes or lengths: those of one packet, or parameter sets."""


class DecoderConfig(NamedTuple):
    """What a decoder needs before a keyframe.

    Attributes:
        sets: The parameter sets then in force, unless the keyframe carries them all.
        orientation: The arguments of ``planes.oriented`` for its pictures.
    """

    codec: str
    parameter_sets: NalUnits
    orientation: tuple[bool, bool, bool]


class GopStart(NamedTuple):
    """``lead`` are the packets, from the keyframe on, that earlier frames needed too, as in an open GOP."""

    config: DecoderConfig
    lead_in: list[NalUnits]


class CodedFrame(NamedTuple):
    """The packets that one frame is decoded from.

    Attributes:
        start: Set where decoding can start afresh. The frames up to the next such one are a GOP.
        packets: In decoding order, those up to its own that no earlier frame needed.
        position: Of its own packet, among those of its GOP.
    """

    start: GopStart | None
    packets: list[NalUnits]
    position: int


def is_storable_pixel_format(layout: str, height: int) -> bool:
    """Whether the format says just how such pictures become planes. ``layout`` is FFmpeg's name."""
    return layout == "gray" or (layout in _COLOURED and not ("422" in layout and height % 2))


def with_start_codes(units: Iterable[bytes]) -> bytes:
    return b"".join(b"\0\0\0\1" + unit for unit in units)


def with_length_prefixes(units: Iterable[bytes]) -> bytes:
    """As an MP4 holds them."""
    return b"".join(len(unit).to_bytes(4) + unit for unit in units)


def packet_bytes(packets: Iterable[NalUnits]) -> int:
    return sum(len(unit) for packet in packets for unit in packet)


if TYPE_CHECKING:
    import av


def padded_packet(data: bytes) -> "av.Packet":
    """Return a packet with a copy of these bytes, followed by the zeros that FFmpeg's decoders require.

    ``av.Packet(data)`` lends the bytes as they lie. A decoder that reads past the end of a cut packet
    would then decode whatever happens to follow them in memory.
    """
    import av

    packet = av.Packet(len(data))
    packet.update(data)
    return packet
