"""Measure the quality that ``--scene coarse`` promises, on decoded frames against the original's.

cameras.py, planted.py, picture.py and shrink.py share these functions, and a transcode with x264 as a peer.
Of the product, only the decoder is used. A clip is passed as an iterable of frames, each a list of its planes
in 4:2:0, with luma first.
"""

import av
import cv2
import numpy as np
from common import decibels

from lrat_video.base.clip import Region
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play

# Added to a mean squared error, so that an exact copy has a finite PSNR, of 108 dB.
MIN_ERROR = 1e-6
# Objects are more than this many levels of luma from the clip's median.
_OBJECT_THRESHOLD = 30
# These scale an error in limited range to full range.
_LIMITED_LUMA_SCALE = 255 / 219
_LIMITED_CHROMA_SCALE = 255 / 224
# Containers round times, so a picture counts as shown this many seconds before its time.
_TIME_TOLERANCE = 0.002
_SQUARE = np.ones((3, 3), np.uint8)


def _timed_planes(path):
    """Yield each frame of a video as its seconds from the first, and its planes, as FFmpeg decodes it."""
    with av.open(path) as container:
        stream = container.streams.video[0]
        origin = None
        number = 0
        for packet in container.demux(stream):
            try:
                frames = packet.decode()
            except av.FFmpegError:  # The last packet of a capture may be cut.
                continue
            for frame in frames:
                seconds = number / float(stream.guessed_rate) if frame.time is None else frame.time
                origin = seconds if origin is None else origin
                number += 1
                planes = [
                    np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width]
                    for plane in frame.planes
                ]
                yield seconds - origin, planes


def video_planes(path):
    """Yield the planes of each frame of a video, as FFmpeg decodes it."""
    return (planes for _, planes in _timed_planes(path))


def shown_planes(original_path, result_path):
    """Yield, for each frame of an original, the planes that a player of the result shows at that time."""
    pictures = _timed_planes(result_path)
    upcoming = next(pictures)
    shown = None
    for seconds, _ in _timed_planes(original_path):
        while upcoming and upcoming[0] <= seconds + _TIME_TOLERANCE:
            _, shown = upcoming
            upcoming = next(pictures, None)
        yield shown


def stored_planes(path):
    """Return an iterator over the planes of each frame of a .lrat file."""
    container = Container(path)
    clip = container.header.clip
    frames = play(
        container, range(container.frame_count), Region(0, 0, clip.width, clip.height), as_planes=True
    )
    return (frame.planes for frame in frames)


def _block_means(values, side):
    """Return the mean of each square block of a float32 picture. Blocks at the edges may be smaller."""
    if not (values.shape[0] % side or values.shape[1] % side):
        return cv2.resize(values, None, fx=1 / side, fy=1 / side, interpolation=cv2.INTER_AREA)
    tops, lefts = (np.arange(0, length, side) for length in values.shape)
    areas = np.outer(np.diff(tops, append=values.shape[0]), np.diff(lefts, append=values.shape[1]))
    return np.add.reduceat(np.add.reduceat(values, tops), lefts, axis=1) / areas.astype(np.float32)


def floor_and_mean(original, decoded, is_limited):
    """Return the PSNR of the worst cell in any frame and plane, and the PSNR of all luma.

    A cell covers 16x16 pixels, and is measured on the means of its sixteen 4x4 blocks. If the clip
    ``is_limited`` in range, errors are scaled to full range.
    """
    worst_error = 0
    luma_error = 0
    luma_samples = 0
    scales = (_LIMITED_LUMA_SCALE, _LIMITED_CHROMA_SCALE, _LIMITED_CHROMA_SCALE) if is_limited else (1, 1, 1)
    for original_frame, decoded_frame in zip(original, decoded, strict=True):
        errors = [
            (original_plane.astype(np.float32) - decoded_plane) * np.float32(scale)
            for original_plane, decoded_plane, scale in zip(
                original_frame, decoded_frame, scales, strict=True
            )
        ]
        for error, block_side in zip(errors, (4, 2, 2), strict=True):
            cell_errors = _block_means(np.square(_block_means(error, block_side)), 4)
            worst_error = max(worst_error, float(cell_errors.max()))
        luma_error = luma_error + float(np.square(errors[0]).sum())
        luma_samples = luma_samples + errors[0].size
    return decibels(worst_error + MIN_ERROR), decibels(luma_error / luma_samples + MIN_ERROR)


def object_masks(path, window, keep_thin_strokes=False):
    """Find a video's objects, as the pixels in a window that are far from the clip's median.

    An opening removes specks. It would remove a clock's digits too, so ``keep_thin_strokes`` skips it.
    Returns, for each frame, the window (a pair of slices) and the mask of the objects in it.
    """
    lumas = [planes[0][window].copy() for planes in video_planes(path)]
    median = np.median(lumas[:: max(len(lumas) // 50, 1)], axis=0).astype(np.uint8)
    masks = []
    for luma in lumas:
        mask = np.uint8(cv2.absdiff(luma, median) > _OBJECT_THRESHOLD)
        opened = mask if keep_thin_strokes else cv2.morphologyEx(mask, cv2.MORPH_OPEN, _SQUARE)
        masks.append(cv2.dilate(opened, _SQUARE) > 0)
    return [(window, mask) for mask in masks]


def object_psnr(original, decoded, is_limited, masks):
    """Return the PSNR of luma over the objects' pixels. ``masks`` is what ``object_masks`` returns."""
    squared_error = 0
    pixel_count = 0
    for original_frame, decoded_frame, (window, mask) in zip(original, decoded, masks, strict=True):
        errors = original_frame[0][window][mask].astype(float) - decoded_frame[0][window][mask]
        squared_error = squared_error + errors @ errors
        pixel_count = pixel_count + len(errors)
    scale = _LIMITED_LUMA_SCALE if is_limited else 1
    return decibels(squared_error * scale**2 / pixel_count + MIN_ERROR)


def transcode_x264(original_path, path, crf, fps=25):
    """Transcode a video with x264 medium, tuned for PSNR, and return the bytes of the result."""
    with av.open(path, "w") as output:
        stream = output.add_stream("libx264", fps, {"preset": "medium", "tune": "psnr", "crf": f"{crf:.2f}"})
        context = stream.codec_context
        for t, planes in enumerate(video_planes(original_path)):
            if not t:
                context.height, context.width = planes[0].shape
                context.thread_type = "AUTO"
            i420 = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, context.width)
            frame = av.VideoFrame.from_ndarray(i420, "yuv420p")
            frame.pts = t
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return path.stat().st_size
