"""x264, x265 and AV1 through PyAV: raw streams with one keyframe for each of our chunks, and no SEI."""

import os
import re
from fractions import Fraction

import av
import numpy as np
from common import timed

from lrat_video.base.planes import rgb_to_planes

os.environ["SVT_LOG"] = "0"

PEERS = {
    "x264": ("libx264", "h264", {"preset": "veryslow", "tune": "psnr"}, "x264-params", "scenecut=0"),
    "x264 slow": ("libx264", "h264", {"preset": "slow", "tune": "psnr"}, "x264-params", "scenecut=0"),
    "x264 slow, flat": (
        "libx264",
        "h264",
        {"preset": "slow", "tune": "psnr"},
        "x264-params",
        "scenecut=0:mbtree=0:qcomp=1:pbratio=1.0",
    ),
    "x265": (
        "libx265",
        "hevc",
        {"preset": "slow", "tune": "psnr"},
        "x265-params",
        "scenecut=0:info=0:log-level=none",
    ),
    "AV1": ("libsvtav1", "libdav1d", {"preset": "4"}, "svtav1-params", "tune=1:scd=0"),
}
PEERS["x265, flat"] = (*PEERS["x265"][:4], PEERS["x265"][4] + ":cutree=0:qcomp=1:pbratio=1.0")
PEERS["AV1, flat"] = (
    *PEERS["AV1"][:4],
    PEERS["AV1"][4] + ":aq-mode=0:use-fixed-qindex-offsets=1:enable-tf=0",
)
"""Encoder, decoder, options, and the encoder's own parameters. SVT-AV1's tune 1 is PSNR."""


def _view(plane):
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width]


def pictures(peer, frames):
    """Each frame's planes as a picture. SVT-AV1 takes no grey, so it gets flat chroma."""
    for planes in map(rgb_to_planes, frames):
        layout = "gray" if len(planes) == 1 and "AV1" not in peer else "yuv420p"
        picture = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], layout)
        for plane, values in zip(picture.planes, [*planes, 128, 128], strict=False):
            _view(plane)[:] = values
        yield picture


def encode(peer, prepared, crf, keyframes=256):
    """The packets of the stream. Each encoder picks its own thread count."""
    name, _, options, key, parameters = PEERS[peer]
    encoder, first = av.CodecContext.create(name, "w"), prepared[0]
    encoder.width, encoder.height, encoder.pix_fmt = first.width, first.height, first.format.name
    encoder.framerate, encoder.time_base, encoder.gop_size = Fraction(25), Fraction(1, 25), keyframes
    encoder.thread_type, encoder.thread_count = "FRAME", 0
    encoder.options = options | {"crf": str(crf), key: parameters}
    packets = []
    for t, picture in enumerate(prepared):
        picture.pts = t
        packets += encoder.encode(picture)
    packets += encoder.encode(None)
    if hasattr(os, "sched_getscheduler") and os.sched_getscheduler(0) == os.SCHED_FIFO:  # SVT-AV1's doing.
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return [_without_sei(peer, bytes(packet)) for packet in packets]


def _without_sei(peer, data):
    if "AV1" in peer:
        return data
    units = [unit.rstrip(b"\0") for unit in re.split(b"\0\0\1", data)[1:]]
    kept = [unit for unit in units if (unit[0] & 31 != 6 if "x264" in peer else unit[0] >> 1 not in (39, 40))]
    return b"".join(b"\0\0\1" + unit for unit in kept)


def decode(peer, data, lengths):
    """Each frame's planes."""
    decoder, frames, at = av.CodecContext.create(PEERS[peer][1], "r"), [], 0
    for length in lengths:
        frames += decoder.decode(av.Packet(data[at : at + length]))
        at += length
    return [[_view(plane) for plane in frame.planes] for frame in frames + decoder.decode(None)]


def there_and_back(peer, frames, crf, path, keyframes=256):
    """Each frame's planes as decoded from the file at ``path``, and the seconds each way."""
    packets, encoding = timed(encode, peer, list(pictures(peer, frames)), crf, keyframes)
    path.write_bytes(b"".join(packets))
    decoded, decoding = timed(decode, peer, path.read_bytes(), map(len, packets))
    return [planes[: len(rgb_to_planes(frames[0]))] for planes in decoded], encoding, decoding
