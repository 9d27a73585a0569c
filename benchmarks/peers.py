"""x264, x265 and AV1 through PyAV: raw streams with one keyframe for each of our chunks, and no SEI."""

import os
import re
from fractions import Fraction

import av
import cv2
import numpy as np
from common import timed

os.environ["SVT_LOG"] = "0"

PEERS = {
    "x264": ("libx264", "h264", {"preset": "veryslow", "tune": "psnr"}, "x264-params", "scenecut=0"),
    "x265": (
        "libx265",
        "hevc",
        {"preset": "slow", "tune": "psnr"},
        "x265-params",
        "scenecut=0:info=0:log-level=none",
    ),
    "AV1": ("libsvtav1", "libdav1d", {"preset": "4"}, "svtav1-params", "tune=1:scd=0"),
}
"""Encoder, decoder, options, and the encoder's own parameters. SVT-AV1's tune 1 is PSNR."""


def planes_of(frame, layout):
    """Full-range planes with OpenCV's grey as the luma, as our codec gets them."""
    if frame.ndim == 2:
        return [frame] if layout == "gray" else [frame, *[np.full_like(frame[::2, ::2], 128)] * 2]
    small = cv2.resize(frame, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    _, red, blue = cv2.split(cv2.cvtColor(small, cv2.COLOR_RGB2YCrCb))
    return [cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY), blue, red]


def _view(plane):
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width]


def pictures(peer, frames):
    for frame in frames:
        layout = "gray" if frame.ndim == 2 and peer != "AV1" else "yuv420p"
        picture = av.VideoFrame(frame.shape[1], frame.shape[0], layout)
        for plane, values in zip(picture.planes, planes_of(frame, layout), strict=True):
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
    return [_without_sei(peer, bytes(packet)) for packet in packets + encoder.encode(None)]


def _without_sei(peer, data):
    if peer == "AV1":
        return data
    units = [unit.rstrip(b"\0") for unit in re.split(b"\0\0\1", data)[1:]]
    kept = [unit for unit in units if (unit[0] & 31 != 6 if peer == "x264" else unit[0] >> 1 not in (39, 40))]
    return b"".join(b"\0\0\1" + unit for unit in kept)


def decode(peer, data, lengths):
    """Each frame's planes."""
    decoder, frames, at = av.CodecContext.create(PEERS[peer][1], "r"), [], 0
    for length in lengths:
        frames += decoder.decode(av.Packet(data[at : at + length]))
        at += length
    return [[_view(plane) for plane in frame.planes] for frame in frames + decoder.decode(None)]


def there_and_back(peer, frames, crf, path):
    """The decoded frames, grey or RGB like those given, and the seconds each way."""
    packets, encoding = timed(encode, peer, list(pictures(peer, frames)), crf)
    path.write_bytes(b"".join(packets))
    decoded, decoding = timed(decode, peer, path.read_bytes(), map(len, packets))
    if frames.ndim == 3:
        return np.stack([planes[0] for planes in decoded]), encoding, decoding
    from lrat_video.clip import Region
    from lrat_video.codec.format.colour import join_frame

    out, planes = np.empty_like(frames), [np.stack(plane) for plane in zip(*decoded, strict=True)]
    for t, frame in enumerate(out):
        join_frame(planes, t, Region(0, 0, frame.shape[1], frame.shape[0]), frame)
    return out, encoding, decoding
