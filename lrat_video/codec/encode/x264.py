"""Encode the motion layer's cells with x264."""

from fractions import Fraction

import cv2
import numpy as np

from ...workers import Workers, release_memory
from ..format.limits import MID
from ..format.motion import START_CODE, Motion, cell_parts, copy_inside, even, samples_of
from .effort import X264

_SEI = 6
_COMMON = "keyint=infinite:scenecut=0:cpu-independent=1"


def canvas(plane: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Room to decode a layer into, with the base that the format gives to the other cells."""
    return np.empty_like(plane) if mask.all() else np.full_like(plane, MID)


def _fill(frames: np.ndarray) -> np.ndarray:
    """For the cells that are not the layer's. Flat grey there would ring into those that are."""
    still = np.median(frames[:: -(-len(frames) // 9)], axis=0).astype(np.uint8)
    return cv2.GaussianBlur(still, (0, 0), 3.5)


def encode(planes: list[np.ndarray], mask: np.ndarray, crf: float, run: X264, workers: Workers) -> Motion:
    import av

    parts, (preset, *extra) = cell_parts(mask, planes), run.at(crf)
    width, height = even(parts[0][0].width), even(parts[0][0].height)
    encoder = av.CodecContext.create("libx264", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    layout = "gray" if len(planes) == 1 else "yuv420p"
    encoder.width, encoder.height, encoder.pix_fmt = width, height, layout
    encoder.framerate, encoder.time_base = Fraction(25), Fraction(1, 25)
    # x264's bytes depend on its thread count, so that follows the picture's size and not the machine.
    encoder.thread_type, encoder.thread_count = "FRAME", 1 + min(3, width * height // 400_000)
    if width * height > 1_000_000 and preset in ("slow", "veryslow"):  # Memory peaks in such a run.
        extra.append("ref=6:rc-lookahead=40")
        release_memory()
    encoder.options = {
        "preset": preset,
        "tune": "psnr",
        "crf": f"{crf:.3f}",
        "x264-params": ":".join([_COMMON, *extra]),
    }
    fills = [
        None if inside is None else _fill(plane[:, *box.window])
        for plane, (box, inside) in zip(planes, parts, strict=True)
    ]
    packets = []
    for t in range(len(planes[0])):
        workers.check()
        frame = av.VideoFrame(width, height, layout)
        for plane, (box, inside), fill, target in zip(planes, parts, fills, frame.planes, strict=True):
            rows = samples_of(target)
            if fill is not None:
                rows[: box.height, : box.width] = fill
            copy_inside(plane[t][box.window], inside, rows[: box.height, : box.width])
            rows[: box.height, box.width :] = rows[: box.height, box.width - 1, None]
            rows[box.height :] = rows[box.height - 1]
        frame.pts = t
        packets += encoder.encode(frame)
    stream = b"".join(map(bytes, packets + encoder.encode(None)))
    units = [unit.rstrip(b"\0") for unit in stream.split(START_CODE)[1:]]
    return Motion(mask, [unit for unit in units if unit[0] & 31 != _SEI])
