"""Measure a coarse file against its original. Of the product, this uses only the decoder."""

import av
import cv2
import numpy as np
from common import decibels

from lrat_video.base.clip import Region
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play

_SQUARE = np.ones((3, 3), np.uint8)


def planes_of(path):
    """Each frame of a video in 4:2:0, as FFmpeg decodes it."""
    with av.open(path) as container:
        for packet in container.demux(video=0):
            try:
                frames = packet.decode()
            except av.FFmpegError:  # The last packet of a capture may be cut.
                continue
            for frame in frames:
                yield [
                    np.frombuffer(one, np.uint8).reshape(one.height, -1)[:, : one.width]
                    for one in frame.planes
                ]


def stored_planes(path):
    container = Container(path)
    clip = container.header.clip
    frames = play(container, range(container.length), Region(0, 0, clip.width, clip.height), as_planes=True)
    return (frame.planes for frame in frames)


def _means(values, side):
    rows, columns = (np.arange(0, length, side) for length in values.shape)
    areas = np.outer(np.diff(rows, append=values.shape[0]), np.diff(columns, append=values.shape[1]))
    return np.add.reduceat(np.add.reduceat(values, rows), columns, 1) / areas.astype(np.float32)


def measure(original, decoded, is_limited, objects=None):
    """PSNRs: of the worst cell's sixteen means in any plane, of all luma, and of the objects' pixels.

    ``objects`` gives each frame's mask.
    """
    worst = total = inside = count = samples = 0
    scales = (255 / 219, 255 / 224, 255 / 224) if is_limited else (1, 1, 1)
    for t, (given, result) in enumerate(zip(original, decoded, strict=True)):
        errors = [
            (a.astype(np.float32) - b) * np.float32(k) for a, b, k in zip(given, result, scales, strict=True)
        ]
        for error, side in zip(errors, (4, 2, 2), strict=True):
            worst = max(worst, float(_means(np.square(_means(error, side)), 4).max()))
        squares = np.square(errors[0])
        total, samples = total + float(squares.sum()), samples + squares.size
        if objects:
            mask = objects(t, given[0])
            inside, count = inside + float(squares[mask].sum()), count + int(mask.sum())
    found = {"floor": decibels(worst + 1e-6), "psnr": decibels(total / samples + 1e-6)}
    return found | {"objects": decibels(inside / count + 1e-6) if count else None}


def far_from(median, window):
    """Objects as the pixels in a window that are far from the clip's median, and not just specks."""

    def objects(t, luma):
        mask = np.zeros(luma.shape, bool)
        far = np.uint8(cv2.absdiff(luma[window], median[window]) > 30)
        mask[window] = cv2.dilate(cv2.morphologyEx(far, cv2.MORPH_OPEN, _SQUARE), _SQUARE)
        return mask

    return objects
