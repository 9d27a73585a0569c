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
    frames = play(
        container, range(container.frame_count), Region(0, 0, clip.width, clip.height), as_planes=True
    )
    return (frame.planes for frame in frames)


def _means(values, side):
    if not (values.shape[0] % side or values.shape[1] % side):
        return cv2.resize(values, None, fx=1 / side, fy=1 / side, interpolation=cv2.INTER_AREA)
    rows, columns = (np.arange(0, length, side) for length in values.shape)
    areas = np.outer(np.diff(rows, append=values.shape[0]), np.diff(columns, append=values.shape[1]))
    return np.add.reduceat(np.add.reduceat(values, rows), columns, 1) / areas.astype(np.float32)


def floor_and_mean(original, decoded, is_limited):
    """PSNRs: of the worst cell's sixteen means in any plane, and of all luma."""
    worst = total = samples = 0
    scales = (255 / 219, 255 / 224, 255 / 224) if is_limited else (1, 1, 1)
    for given, result in zip(original, decoded, strict=True):
        errors = [
            (a.astype(np.float32) - b) * np.float32(k) for a, b, k in zip(given, result, scales, strict=True)
        ]
        for error, side in zip(errors, (4, 2, 2), strict=True):
            worst = max(worst, float(_means(np.square(_means(error, side)), 4).max()))
        total, samples = total + float(np.square(errors[0]).sum()), samples + errors[0].size
    return decibels(worst + 1e-6), decibels(total / samples + 1e-6)


def far_from_the_median(path, window, is_lettering=False):
    """Objects as the pixels in a window that are 30 levels from the clip's median, and not just specks."""
    lumas = [planes[0][window].copy() for planes in planes_of(path)]
    median, masks = np.median(lumas[:: max(len(lumas) // 50, 1)], axis=0).astype(np.uint8), []
    for luma in lumas:
        far = np.uint8(cv2.absdiff(luma, median) > 30)
        masks.append(
            cv2.dilate(far if is_lettering else cv2.morphologyEx(far, cv2.MORPH_OPEN, _SQUARE), _SQUARE) > 0
        )
    return [(window, mask) for mask in masks]


def object_psnr(original, decoded, is_limited, objects):
    """``objects`` has each frame's window, and its mask in that."""
    total = count = 0
    for given, result, (window, mask) in zip(original, decoded, objects, strict=True):
        errors = given[0][window][mask].astype(float) - result[0][window][mask]
        total, count = total + errors @ errors, count + len(errors)
    return decibels(total * (255 / 219 if is_limited else 1) ** 2 / count + 1e-6)


def x264(original, path, crf, rate=25):
    """A transcode with the preset medium, tuned for PSNR. Returns its bytes."""
    with av.open(path, "w") as out:
        stream = out.add_stream("libx264", rate, {"preset": "medium", "tune": "psnr", "crf": f"{crf:.2f}"})
        context = stream.codec_context
        for t, planes in enumerate(planes_of(original)):
            if not t:
                (context.height, context.width), context.thread_type = planes[0].shape, "AUTO"
            stacked = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, context.width)
            frame = av.VideoFrame.from_ndarray(stacked, "yuv420p")
            frame.pts = t
            out.mux(stream.encode(frame))
        out.mux(stream.encode(None))
    return path.stat().st_size
