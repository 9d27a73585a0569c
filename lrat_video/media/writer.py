"""Write video through PyAV, keeping each frame's time, odd sizes and the pixel aspect."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import av
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter

from ..clip import ClipFormat, Frame
from . import matroska

_BT601, _BT709_PRIMARIES, _SRGB_TRANSFER = 6, 1, 13
_CAREFUL = Interpolation.BICUBIC | Interpolation.ACCURATE_RND


def write_video(path: Path, frames: Iterable[Frame], clip: ClipFormat, crf: int = 12) -> None:
    """A ``.mkv`` is lossless FFV1; an ``.mp4`` is H.264 at this constant rate factor.

    The picture's size is the first frame's; ``clip`` gives the tick, the aspect and the colour.
    """
    frames = iter(frames)
    first = next(frames)
    height, width = first.pixels.shape[:2]
    rate = (1 / (first.duration * clip.tick)).limit_denominator(1001) or 1
    lossless = path.suffix.lower() == ".mkv"
    flags = matroska.MUXER_OPTIONS if lossless else {"movflags": "+faststart"}
    with av.open(f"file:{path}", "w", format="matroska" if lossless else "mp4", options=flags) as container:
        if lossless:
            stream = container.add_stream("ffv1", rate, {"slices": "1"} if width == 1 else {})
            stream.pix_fmt = "gray" if clip.gray else "bgr0"
            if clip.aspect != 1:
                stream.metadata["title"] = matroska.PLACEHOLDER
        else:
            # B-frames would leave an MP4 with uneven times the wrong length.
            stream = container.add_stream("libx264", rate, {"crf": str(crf), "preset": "veryfast", "bf": "0"})
            # 4:2:0 plays everywhere but cannot hold an odd row or column.
            stream.pix_fmt = "yuv444p" if (width | height) & 1 else "yuv420p"
            stream.codec_context.colorspace = _BT601
            # Without these two, Chromium ignores the full range and stretches the contrast.
            stream.codec_context.color_primaries = _BT709_PRIMARIES
            stream.codec_context.color_trc = _SRGB_TRANSFER
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height = width, height
        stream.time_base = stream.codec_context.time_base = clip.tick
        stream.codec_context.color_range = ColorRange.JPEG
        stream.codec_context.sample_aspect_ratio = clip.aspect
        converter = VideoReformatter()
        durations: dict[int | None, int] = {}

        def mux(picture: av.VideoFrame | None) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.pop(packet.pts)
                container.mux(packet)

        for frame in chain([first], frames):
            picture = av.VideoFrame.from_ndarray(frame.pixels, "gray" if frame.pixels.ndim == 2 else "rgb24")
            picture = converter.reformat(
                picture,
                format=stream.pix_fmt,
                dst_colorspace=Colorspace.ITU601,
                interpolation=_CAREFUL,
                src_color_range=ColorRange.JPEG,
                dst_color_range=ColorRange.JPEG,
            )
            picture.pts, picture.time_base = frame.time, clip.tick
            durations[frame.time] = frame.duration
            mux(picture)
        mux(None)
    if lossless and clip.aspect != 1:
        matroska.set_display_shape(path, clip.aspect * width / height)
