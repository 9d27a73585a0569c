"""Estimate the size to which a video would shrink, by encoding a few short stretches of it in memory.

The changes between keyframes are taken to cost the same share of the original's bytes everywhere as in the
stretches. The keyframes are counted apart, since each stretch starts with one. Sound stays as large as it is.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from ...base.clip import Frame
from ...codec.encode.replenish.encoder import Replenisher, ReplenishSettings
from ...codec.encode.replenish.x264 import X264_OPTIONS
from ...media.read.source import Source
from ...media.read.stretches import VideoPacketSizes, decode_stretches, read_packet_sizes
from ...media.write.h264_file import describe_pictures
from ...scene.streaming.model import SceneModel
from .video import stored_format, stored_planes, stored_settings

# A stretch lasts this many seconds, and one is taken for about every so many seconds of the video.
_STRETCH_SECONDS = 10
_SECONDS_PER_STRETCH = 40
# No video has more stretches than this.
_MAX_STRETCHES = 8
# The bytes that a container adds to each picture. A transport stream pads it to whole packets of 188 bytes.
_PICTURE_OVERHEAD = 12
_TRANSPORT_PICTURE_OVERHEAD = 150


def estimate_shrunk_bytes(source: Source, muxer: str, settings: ReplenishSettings, model: SceneModel) -> int:
    """Return about how large a video's result would be, in this muxer's container. Nothing is written."""
    path = Path(source.name)
    rate = Fraction(source.selection.fps or source.file_metadata(source.name).rate).limit_denominator(1001)
    clip = replace(stored_format(source), tick=1 / rate)
    settings = stored_settings(settings, source)
    packets = read_packet_sizes(path)
    stretches = _choose_stretches(packets, float(rate))

    overhead = _TRANSPORT_PICTURE_OVERHEAD if muxer == "mpegts" else _PICTURE_OVERHEAD
    keyframe_sizes = []
    change_bytes = 0
    for stretch in decode_stretches(path, stretches):
        encoder = av.CodecContext.create("libx264", "w")
        assert isinstance(encoder, av.VideoCodecContext)
        describe_pictures(encoder, clip)
        encoder.framerate = rate
        encoder.time_base = clip.tick
        encoder.options = dict(X264_OPTIONS)

        # Frames that are deeper than 8 bits, or of another size, are left out of the sample.
        shape = source.format.height, source.format.width
        usable = (
            planes for planes in stretch if planes[0].shape[:2] == shape and planes[0].dtype == np.uint8
        )
        frames = (
            Frame(stored_planes(planes, source.orientation), number, 1).with_copied_planes()
            for number, planes in enumerate(usable)
        )
        encoded = map(Replenisher(encoder, clip, settings).encode, model.analyse(frames, float(clip.tick)))
        for packet in filter(None, (frame.packet for frame in encoded)):
            if packet.is_keyframe:
                keyframe_sizes.append(len(packet.data))
            else:
                change_bytes += len(packet.data) + overhead
    if not keyframe_sizes:
        return source.input_bytes

    sampled_bytes = sum(sum(packets.sizes[stretch.start : stretch.stop]) for stretch in stretches)
    keyframes = math.ceil(len(packets.sizes) / rate / settings.keyframe_seconds)
    video_bytes = keyframes * np.mean(keyframe_sizes) + change_bytes * sum(packets.sizes) / sampled_bytes
    return round(video_bytes + packets.other_bytes)


def _choose_stretches(packets: VideoPacketSizes, rate: float) -> list[range]:
    """Return evenly spread ranges of packets, which start at keyframes and do not overlap."""
    total = len(packets.sizes)
    length = max(round(_STRETCH_SECONDS * rate), 1)
    count = min(math.ceil(total / (_SECONDS_PER_STRETCH * rate)), _MAX_STRETCHES)
    keyframes = [0, *packets.keyframes]
    stretches: list[range] = []
    for number in range(count):
        centred_start = max((2 * number + 1) * total // (2 * count) - length // 2, 0)
        start = keyframes[bisect_right(keyframes, centred_start) - 1]
        if not stretches or start >= stretches[-1].stop:
            stretches.append(range(start, min(start + length, total)))
    return stretches
