"""Plain H.264 and HEVC decoding."""

from contextlib import suppress

import av
import numpy as np


def decode_packets(codec, packets):
    """Decode lists of NAL units, and return the pictures in display order. A `pts` is a packet's position."""
    decoder = av.CodecContext.create(codec, "r")
    decoder.thread_count = 1
    pictures = []
    for position, units in enumerate(packets):
        packet = av.Packet(b"".join(b"\0\0\1" + unit for unit in units))
        packet.pts = position
        with suppress(av.InvalidDataError):  # The packets of pictures that are not shown need not decode.
            pictures += decoder.decode(packet)
    return pictures + decoder.decode(None)


def samples(picture):
    """A picture's planes, just as they were decoded."""
    dtype = np.uint8 if picture.format.components[0].bits == 8 else np.uint16
    return [
        np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width] for plane in picture.planes
    ]
