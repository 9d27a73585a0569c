"""Decode a few short stretches of a video, spread over its length, for ``shrink --dry-run``.

The packets between the stretches are read but not decoded. That works in any container, whether or not it can
seek. Each stretch starts at a keyframe. Damage is passed over, since the stretches only serve an estimate.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import av

from ...base.planes import Planes
from ..av_frames import PlaneUnpacker
from ..bitstream.demux import open_video


class VideoPacketSizes(NamedTuple):
    """The size of each packet of a video, the numbers of its keyframes, and the other streams' bytes."""

    sizes: list[int]
    keyframes: list[int]
    other_bytes: int


def read_packet_sizes(path: Path) -> VideoPacketSizes:
    """Read all the packets of a file, without decoding them."""
    sizes: list[int] = []
    keyframes = []
    other_bytes = 0
    with open_video(path) as video:
        for packet in video.packets(list(video.container.streams), on_damage=lambda: None):
            if packet.stream_index != video.stream.index:
                other_bytes += packet.size
                continue
            if packet.is_keyframe:
                keyframes.append(len(sizes))
            sizes.append(packet.size)
    return VideoPacketSizes(sizes, keyframes, other_bytes)


def decode_stretches(path: Path, stretches: list[range]) -> Iterator[Iterator[Planes]]:
    """Yield the upright frames of each of these ranges of packets, which rise and do not overlap.

    Read each stretch to its end before asking for the next.
    """
    with open_video(path) as video:
        decoder = video.stream.codec_context
        decoder.thread_count = 1
        packets = video.packets([video.stream], on_damage=lambda: None)
        position = 0
        for stretch in stretches:
            yield _decode(decoder, islice(packets, stretch.start - position, stretch.stop - position), path)
            position = stretch.stop
            decoder.flush_buffers()


def _decode(decoder: av.VideoCodecContext, packets: Iterator[av.Packet], path: Path) -> Iterator[Planes]:
    """Yield the planes of the frames that these packets decode to, and drain the decoder."""
    unpacker = None
    for packet in chain(packets, [None]):
        frames = []
        with suppress(av.FFmpegError):
            frames = decoder.decode(packet)
        for frame in frames:
            unpacker = unpacker or PlaneUnpacker(frame, str(path))
            yield unpacker.planes(frame)
