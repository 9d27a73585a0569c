"""Make the packets that are given to FFmpeg's decoders."""

from typing import TYPE_CHECKING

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
