"""Decode a few short stretches of a video, spread over its length, for ``shrink --dry-run``.

The packets between the stretches are read but not decoded. That works in any container, whether or not it can
seek. The caller chooses the stretches from what ``read_packet_sizes`` returns, and should start each at a
keyframe. Damage is passed over, since the stretches only serve an estimate.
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
    """What the packets of a file take.

    Attributes:
        sizes: The bytes of each packet of the video stream, in decoding order.
        keyframes: The indices in ``sizes`` of the keyframes.
        other_bytes: The bytes of all the packets of the other streams, such as sound.
    """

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
    """Yield, for each stretch, an iterator over the planes of its frames, turned upright.

    A stretch is a range of the video's packets, numbered as in ``VideoPacketSizes``. The stretches must be in
    order and must not overlap. They share one demuxer and one decoder, so read each iterator to its end
    before asking for the next.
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
    for packet in chain(packets, [None]):  # None asks for the frames that the decoder still holds.
        frames = []
        with suppress(av.FFmpegError):
            frames = decoder.decode(packet)
        for frame in frames:
            unpacker = unpacker or PlaneUnpacker(frame, str(path))
            yield unpacker.planes(frame)
