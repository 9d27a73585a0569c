"""Write video through PyAV, keeping each frame's time, odd sizes, the pixel aspect and the colour tags."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from av.container import OutputContainer
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter

from ..base.clip import BT601, BT709, UNSPECIFIED, ClipFormat, Colour, Frame, Packet, Track
from ..base.errors import DamagedFileError
from ..base.planes import Planes
from . import matroska
from .reinserting import Reinserter
from .samples import CAREFUL
from .track_writer import Accompaniment, TrackWriter

FRAGMENTED = {"movflags": "frag_keyframe+empty_moov+default_base_moof"}
"""An MP4 that a page can hand to the browser piece by piece."""
_PRIMING_SAMPLES, _PRIMING_SECONDS = 1200, 0.05
"""What an encoder puts before the start is within one of these."""
_SRGB_TRANSFER = 13
_LEAST_SLICED = 16
"""FFV1 cuts a picture into slices, and fails on one too thin for that unless it is told not to."""


_OPENING, _MOST_TICKS = 9, 2**31 - 2**24
"""The frames from which the rate is judged; the longest gap that an MP4 can hold."""


def write_video(
    path: Path | BinaryIO,
    frames: Iterable[Frame],
    clip: ClipFormat,
    crf: int = 12,
    others: Accompaniment = Accompaniment(),  # noqa: B008
    longest_gap: int = 0,
    preset: str = "veryfast",
) -> list[str]:
    """A ``.mkv`` is lossless FFV1; anything else is an MP4 of H.264 at this constant rate factor.
    One written to an open file is fragmented.

    The picture's size is the first frame's; ``clip`` gives the tick, the aspect and the colour.
    ``longest_gap`` is in ticks. Returns the sound codecs that had to be converted.
    """
    frames = iter(frames)
    opening = list(islice(frames, _OPENING))
    if not opening:
        raise DamagedFileError("None of the frames asked for is intact; restore a backup.")
    height, width = opening[0].planes[0].shape[:2]
    lossless = isinstance(path, Path) and path.suffix.lower() == ".mkv"
    tick = Fraction(1, 1000) if lossless else _mp4_tick(clip.tick, longest_gap)
    flags = {"video_track_timescale": str(tick.denominator), "movie_timescale": "1000"}
    flags |= {"movflags": "+faststart"} if isinstance(path, Path) else FRAGMENTED
    packets = iter(others.packets)
    first = list(islice(packets, 1))
    others = others._replace(packets=chain(first, packets))
    if first and _is_more_than_priming(first[0], others.tracks[first[0].track]) and not others.spliced:
        flags["avoid_negative_ts"] = "make_zero"  # Otherwise an edit list hides it.
    target = f"file:{path}" if isinstance(path, Path) else path
    with av.open(
        target,
        "w",
        format="matroska" if lossless else "mp4",
        options=matroska.MUXER_OPTIONS if lossless else flags,
    ) as container:
        stream = _video_stream(
            container, opening, clip, None if lossless else {"crf": str(crf), "preset": preset}
        )
        stream.time_base = stream.codec_context.time_base = tick
        tracks, converter, last = TrackWriter(container, others, not lossless), VideoReformatter(), -1
        records = Reinserter(() if lossless else others.extras)
        durations: dict[int | None, int] = {}

        def mux(picture: av.VideoFrame | None) -> None:
            for packet in stream.encode(picture):
                packet.duration = durations.pop(packet.pts)
                container.mux(records.added_to(packet))

        for frame in chain(opening, frames):
            picture = _picture(frame.planes, stream.codec_context.pix_fmt or "", converter)
            last = max(round(frame.time * clip.tick / tick), last + 1)  # Times rise in coarser ticks too.
            picture.pts, picture.time_base = last, tick
            durations[last] = min(max(round(frame.duration * clip.tick / tick), 1), _MOST_TICKS)
            mux(picture)
            tracks.write_until(frame.time * clip.tick)
        mux(None)
        tracks.finish()
    if isinstance(path, Path) and lossless:
        if clip.aspect != 1:
            matroska.set_display_shape(path, clip.aspect * width / height)
        for track in tracks.g711:
            matroska.set_g711(path, *track)
    elif isinstance(path, Path):
        records.append_boxes(path)
    return tracks.converted


def _is_more_than_priming(first: Packet, track: Track) -> bool:
    """Whether real sound comes before the pictures."""
    samples = 0 if "pcm" in track.codec else _PRIMING_SAMPLES
    return -first.time > max(samples, _PRIMING_SECONDS / track.tick)


def _mp4_tick(tick: Fraction, longest_gap: int) -> Fraction:
    """The clip's own unit, unless a gap would then be too many ticks long."""
    scale = tick.denominator * -(-10_000 // tick.denominator)
    while longest_gap * tick * scale > _MOST_TICKS and scale > 1:
        scale = max(scale // 10 if scale % 10 == 0 else 10 ** (len(str(scale)) - 1), 1)
    return Fraction(1, scale)


def _video_stream(
    container: OutputContainer, opening: list[Frame], clip: ClipFormat, x264: dict[str, str] | None
) -> av.VideoStream:
    (height, width), has_chroma = opening[0].planes[0].shape[:2], len(opening[0].planes) == 3
    gaps = sorted([b.time - a.time for a, b in pairwise(opening)] or [opening[0].duration])
    rate = min(
        max((1 / (gaps[2 * len(gaps) // 3] * clip.tick)).limit_denominator(1001), Fraction(1, 1000)),
        Fraction(1000),
    )
    if x264 is None:
        stream = container.add_stream(
            "ffv1", rate, {"level": "1"} if min(width, height) < _LEAST_SLICED else {}
        )
        layout = "yuv420p" if has_chroma else "gray" if clip.gray else "bgr0"
        if clip.aspect != 1:
            stream.metadata["title"] = matroska.PLACEHOLDER
    else:
        # B-frames would leave an MP4 with uneven times the wrong length.
        stream = container.add_stream("libx264", rate, x264 | {"bf": "0"})
        # 4:2:0 plays everywhere but cannot hold an odd row or column.
        layout = "yuv444p" if (width | height) & 1 else "yuv420p"
    assert isinstance(stream, av.VideoStream)
    context = stream.codec_context
    context.width, context.height, context.pix_fmt, context.sample_aspect_ratio = (
        width,
        height,
        layout,
        clip.aspect,
    )
    _tag(context, clip.colour if has_chroma else clip.colour._replace(matrix=BT601, limited=False))
    return stream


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
