"""Write video through PyAV, keeping each frame's time, odd sizes, the pixel aspect and the colour tags."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter

from ..clip import BT601, BT709, UNSPECIFIED, ClipFormat, Colour, Frame
from ..planes import Planes
from . import matroska
from .samples import CAREFUL

_SRGB_TRANSFER = 13
_LEAST_SLICED = 16
"""FFV1 cuts a picture into slices, and fails on one too thin for that unless it is told not to."""


def write_video(path: Path, frames: Iterable[Frame], clip: ClipFormat, crf: int = 12) -> None:
    """A ``.mkv`` is lossless FFV1; an ``.mp4`` is H.264 at this constant rate factor.

    The picture's size is the first frame's; ``clip`` gives the tick, the aspect and the colour.
    """
    frames = iter(frames)
    first = next(frames)
    height, width = first.planes[0].shape[:2]
    rate = (1 / (first.duration * clip.tick)).limit_denominator(1001) or 1
    lossless = path.suffix.lower() == ".mkv"
    flags = matroska.MUXER_OPTIONS if lossless else {"movflags": "+faststart"}
    with av.open(f"file:{path}", "w", format="matroska" if lossless else "mp4", options=flags) as container:
        if lossless:
            stream = container.add_stream(
                "ffv1", rate, {"level": "1"} if min(width, height) < _LEAST_SLICED else {}
            )
            layout = "yuv420p" if len(first.planes) == 3 else "gray" if clip.gray else "bgr0"
            if clip.aspect != 1:
                stream.metadata["title"] = matroska.PLACEHOLDER
        else:
            # B-frames would leave an MP4 with uneven times the wrong length.
            stream = container.add_stream("libx264", rate, {"crf": str(crf), "preset": "veryfast", "bf": "0"})
            # 4:2:0 plays everywhere but cannot hold an odd row or column.
            layout = "yuv444p" if (width | height) & 1 else "yuv420p"
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = width, height, layout
        stream.time_base = context.time_base = clip.tick
        context.sample_aspect_ratio = clip.aspect
        _tag(
            context,
            clip.colour if len(first.planes) == 3 else clip.colour._replace(matrix=BT601, limited=False),
        )
        converter = VideoReformatter()
        durations: dict[int | None, int] = {}

        def mux(picture: av.VideoFrame | None) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.pop(packet.pts)
                container.mux(packet)

        for frame in chain([first], frames):
            picture = _picture(frame.planes, layout, converter)
            picture.pts, picture.time_base = frame.time, clip.tick
            durations[frame.time] = frame.duration
            mux(picture)
        mux(None)
    if lossless and clip.aspect != 1:
        matroska.set_display_shape(path, clip.aspect * width / height)


def _tag(context: av.VideoCodecContext, colour: Colour) -> None:
    context.color_range = ColorRange.MPEG if colour.limited else ColorRange.JPEG
    context.color_primaries, context.color_trc = colour.primaries, colour.transfer
    if context.pix_fmt not in ("gray", "bgr0"):
        context.colorspace = colour.matrix
    if context.name == "libx264":  # Unless all tags are set, Chromium ignores the range and the matrix.
        context.color_primaries = BT709 if colour.primaries == UNSPECIFIED else colour.primaries
        context.color_trc = _SRGB_TRANSFER if colour.transfer == UNSPECIFIED else colour.transfer


def _picture(planes: Planes, layout: str, converter: VideoReformatter) -> av.VideoFrame:
    if len(planes) == 1:
        pixels = np.ascontiguousarray(planes[0])
        return converter.reformat(
            av.VideoFrame.from_ndarray(pixels, "gray" if pixels.ndim == 2 else "rgb24"),
            format=layout,
            dst_colorspace=Colorspace.ITU601,
            interpolation=CAREFUL,
            src_color_range=ColorRange.JPEG,
            dst_color_range=ColorRange.JPEG,
        )
    picture = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], layout)
    for index, (target, samples) in enumerate(zip(picture.planes, planes, strict=True)):
        if index and layout == "yuv444p":
            samples = samples.repeat(2, 0).repeat(2, 1)
        rows = np.frombuffer(target, np.uint8).reshape(target.height, -1)
        rows[:, : target.width] = samples[: target.height, : target.width]
    return picture
