"""Run x264, x265 and SVT-AV1 through PyAV, as the peers of curves.py and objects.py.

Their output is a raw stream with no container and no SEI, so that only coded pictures count towards their
size. By default it has a keyframe every 256 frames, which is one for each of our chunks. All are tuned for
PSNR. A "flat" setting also turns off the tools that vary the quantiser between frames and blocks.
"""

import os
import re
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from common import timed

from lrat_video.base.planes import rgb_to_planes

os.environ["SVT_LOG"] = "0"


class Peer(NamedTuple):
    """How FFmpeg runs one peer.

    Attributes:
        encoder: FFmpeg's name for the encoder.
        decoder: FFmpeg's name for the decoder.
        options: FFmpeg's options for the encoder.
        parameters_option: The option that passes ``parameters`` on to the encoder's library.
        parameters: The library's own parameters, joined by colons.
    """

    encoder: str
    decoder: str
    options: dict[str, str]
    parameters_option: str
    parameters: str

    def with_parameters(self, more):
        """Return this peer with more of the library's own parameters."""
        return self._replace(parameters=f"{self.parameters}:{more}")


class RoundTrip(NamedTuple):
    """The planes of each frame after a peer has encoded and decoded it, and the time that each way took."""

    frames: list[list[np.ndarray]]
    encode_seconds: float
    decode_seconds: float


PEERS = {
    "x264": Peer("libx264", "h264", {"preset": "veryslow", "tune": "psnr"}, "x264-params", "scenecut=0"),
    "x264 slow": Peer("libx264", "h264", {"preset": "slow", "tune": "psnr"}, "x264-params", "scenecut=0"),
    "x265": Peer(
        "libx265",
        "hevc",
        {"preset": "slow", "tune": "psnr"},
        "x265-params",
        "scenecut=0:info=0:log-level=none",
    ),
    # SVT-AV1's tune 1 is PSNR.
    "AV1": Peer("libsvtav1", "libdav1d", {"preset": "4"}, "svtav1-params", "tune=1:scd=0"),
}
PEERS["x264 slow, flat"] = PEERS["x264 slow"].with_parameters("mbtree=0:qcomp=1:pbratio=1.0")
PEERS["x265, flat"] = PEERS["x265"].with_parameters("cutree=0:qcomp=1:pbratio=1.0")
PEERS["AV1, flat"] = PEERS["AV1"].with_parameters("aq-mode=0:use-fixed-qindex-offsets=1:enable-tf=0")

START_CODE = b"\0\0\1"
# The types of the NAL units that hold SEI.
H264_SEI = 6
H265_SEI = (39, 40)
NEUTRAL_CHROMA = 128


def _as_array(plane):
    """Return a view of a PyAV plane's samples, without the padding of its rows."""
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width]


def to_av_frames(peer, frames):
    """Yield a PyAV frame for each frame's planes. SVT-AV1 takes no grey, so it gets neutral chroma."""
    for planes in map(rgb_to_planes, frames):
        pixel_format = "gray" if len(planes) == 1 and "AV1" not in peer else "yuv420p"
        av_frame = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], pixel_format)
        for plane, values in zip(av_frame.planes, [*planes, NEUTRAL_CHROMA, NEUTRAL_CHROMA], strict=False):
            _as_array(plane)[:] = values
        yield av_frame


def encode(peer, av_frames, crf, keyframe_interval=256):
    """Encode a list of PyAV frames, and return each packet's bytes. The encoder picks its thread count."""
    name, _, options, parameters_option, parameters = PEERS[peer]
    encoder = av.CodecContext.create(name, "w")
    first = av_frames[0]
    encoder.width = first.width
    encoder.height = first.height
    encoder.pix_fmt = first.format.name
    encoder.framerate = Fraction(25)
    encoder.time_base = Fraction(1, 25)
    encoder.gop_size = keyframe_interval
    encoder.thread_type = "FRAME"
    encoder.thread_count = 0
    encoder.options = options | {"crf": str(crf), parameters_option: parameters}

    packets = []
    for number, av_frame in enumerate(av_frames):
        av_frame.pts = number
        packets += encoder.encode(av_frame)
    packets += encoder.encode(None)

    # SVT-AV1 may leave this thread with real-time scheduling.
    if hasattr(os, "sched_getscheduler") and os.sched_getscheduler(0) == os.SCHED_FIFO:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return [_without_sei(peer, bytes(packet)) for packet in packets]


def _without_sei(peer, data):
    """Return a packet without its SEI units, and with start codes of three bytes. AV1 has neither."""
    if "AV1" in peer:
        return data
    units = [unit.rstrip(b"\0") for unit in re.split(START_CODE, data)[1:]]
    kept = [
        unit
        for unit in units
        if (unit[0] & 31 != H264_SEI if "x264" in peer else unit[0] >> 1 not in H265_SEI)
    ]
    return b"".join(START_CODE + unit for unit in kept)


def decode(peer, data, packet_lengths):
    """Decode a raw stream whose packets have these lengths, and return each frame's planes."""
    decoder = av.CodecContext.create(PEERS[peer].decoder, "r")
    frames = []
    offset = 0
    for length in packet_lengths:
        frames += decoder.decode(av.Packet(data[offset : offset + length]))
        offset += length
    return [[_as_array(plane) for plane in frame.planes] for frame in frames + decoder.decode(None)]


def round_trip(peer, frames, crf, path, keyframe_interval=256):
    """Encode frames to the file at ``path``, and decode them from it. Grey comes back without chroma."""
    packets, encode_seconds = timed(encode, peer, list(to_av_frames(peer, frames)), crf, keyframe_interval)
    path.write_bytes(b"".join(packets))
    decoded, decode_seconds = timed(decode, peer, path.read_bytes(), map(len, packets))
    return RoundTrip(
        [planes[: len(rgb_to_planes(frames[0]))] for planes in decoded], encode_seconds, decode_seconds
    )
