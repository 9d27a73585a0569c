"""Estimate the size to which a video would shrink, by encoding a few short stretches of it in memory.

This serves ``shrink --dry-run``, with the same scene model and encoder as ``video.py``. A *stretch* is a few
seconds of the original, given as a range of its video packets. The estimate is the sum of three parts:

* The result's keyframes, at the mean size of those in the stretches. They are counted by the keyframe
  interval, since each stretch starts with one, and so has more than its share.
* The pictures between keyframes. They are taken to cost the same share of the original's bytes everywhere as
  in the stretches.
* The sound and the other streams, at their present size.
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
from ...codec.encode.replenish.x264 import x264_options
from ...media.read.source import Source
from ...media.read.stretches import VideoPacketSizes, decode_stretches, read_packet_sizes
from ...media.write.h264_file import describe_pictures
from ...scene.streaming.model import SceneModel
from .video import NotShrunkError, stored_format, stored_planes, stored_settings

# A stretch lasts this many seconds.
_STRETCH_SECONDS = 10
# One stretch is taken for about every this many seconds of the video.
_SECONDS_PER_STRETCH = 40
# A video of at most this many seconds is encoded whole, as one stretch could miss all that happens in it.
_MAX_WHOLE_SECONDS = 30
# No video has more stretches than this.
_MAX_STRETCHES = 8
# About how many bytes a container adds to each picture.
_PICTURE_OVERHEAD = 12
# The same for a transport stream, which pads each picture to whole packets of 188 bytes.
_TRANSPORT_PICTURE_OVERHEAD = 150
# Frame rates are rounded to fractions with at most this denominator, which allows 30000/1001.
_MAX_RATE_DENOMINATOR = 1001


def estimate_shrunk_bytes(source: Source, muxer: str, settings: ReplenishSettings, model: SceneModel) -> int:
    """Return about how many bytes a video's result would have. Nothing is written.

    ``muxer`` is FFmpeg's name for the result's container. ``model`` learns from the stretches. Raise
    NotShrunkError if they give no usable frame.
    """
    path = Path(source.name)
    exact_rate = Fraction(source.selection.fps or source.file_metadata(source.name).rate)
    rate = exact_rate.limit_denominator(_MAX_RATE_DENOMINATOR)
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
        encoder.options = dict(x264_options(clip))

        # Frames that are deeper than 8 bits, or of another size, are left out of the sample.
        shape = source.format.height, source.format.width
        usable = (
            planes for planes in stretch if planes[0].shape[:2] == shape and planes[0].dtype == np.uint8
        )
        frames = (
            Frame(stored_planes(planes, source.orientation), time=number, duration=1).with_copied_planes()
            for number, planes in enumerate(usable)
        )
        encoded = map(Replenisher(encoder, clip, settings).encode, model.analyse(frames, float(clip.tick)))
        for packet in filter(None, (frame.packet for frame in encoded)):
            if packet.is_keyframe:
                keyframe_sizes.append(len(packet.data))
            else:
                change_bytes += len(packet.data) + overhead
    if not keyframe_sizes:
        raise NotShrunkError("No sample of it can be decoded by itself, so its saving is not estimated.")

    sampled_bytes = sum(sum(packets.sizes[stretch.start : stretch.stop]) for stretch in stretches)
    keyframe_count = math.ceil(len(packets.sizes) / rate / settings.keyframe_seconds)
    video_bytes = keyframe_count * np.mean(keyframe_sizes) + change_bytes * sum(packets.sizes) / sampled_bytes
    return round(video_bytes + packets.other_bytes)


def _choose_stretches(packets: VideoPacketSizes, rate: float) -> list[range]:
    """Return evenly spread ranges of packets, for a video of ``rate`` frames a second.

    Each is moved back to a keyframe, or to the first packet. One that then overlaps the last is left out.
    """
    total = len(packets.sizes)
    if total <= _MAX_WHOLE_SECONDS * rate:
        return [range(total)]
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
