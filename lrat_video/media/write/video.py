"""Put an original's SEI records and top-level boxes into the MP4 that is made of it.

Write video through PyAV, keeping each frame's time, odd sizes, the pixel aspect and the colour tags.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from av.container import OutputContainer
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter

from ...base.clip import (
    BT601,
    BT709,
    PROGRESSIVE,
    SEI_LABEL,
    TOP_BOX_LABEL,
    UNSPECIFIED,
    ClipFormat,
    Colour,
    ExtraData,
    Frame,
    SideTrack,
    TrackPacket,
)
from ...base.errors import DamagedFileError
from ...base.planes import Planes
from ..av_frames import ACCURATE_INTERPOLATION, STREAM_FIELD_ORDERS, InterlaceMarker
from ..bitstream.demux import as_fraction, packet_with_data
from . import matroska
from .side_tracks import SideTracks, SideTrackWriter
from .stream_copy import StreamCopier, StreamCopy

_SLICE = re.compile(rb"\x00?\x00\x00\x01[\x01\x21\x41\x61\x25\x45\x65]")
_USER_DATA = b"\x04", b"\x05"
"""The SEI types that mean the same in any stream. H.264 and HEVC lay them out alike."""
_INERT_BOXES = b"free", b"skip", b"uuid"
_SLACK = 0.001


class ExtrasInserter:
    """``extras`` come in time order, and are read only as far as is needed."""

    def __init__(self, extras: Iterable[ExtraData]) -> None:
        self._boxes: list[bytes] = []
        self._extras = iter(extras)
        self._next = next(self._extras, None)

    def _records_until(self, seconds: float) -> bytes:
        found = []
        while self._next and (self._next.time is None or self._next.time <= seconds + _SLACK):
            (kind, _, codec), data = self._next.label.partition(" "), self._next.data
            payload = data[2 if codec == "hevc" else 1 :]
            if kind == SEI_LABEL and payload[:1] in _USER_DATA:
                found.append(b"\x00\x00\x00\x01\x06" + payload)
            elif (
                kind == TOP_BOX_LABEL and data[4:8] in _INERT_BOXES and int.from_bytes(data[:4]) == len(data)
            ):
                self._boxes.append(data)
            self._next = next(self._extras, None)
        return b"".join(found)

    def insert_sei(self, packet: av.Packet) -> av.Packet:
        """An H.264 packet, with the records that are due before its first slice."""
        if not self._next or not (
            records := self._records_until(float((packet.pts or 0) * as_fraction(packet.time_base)))
        ):
            return packet
        data = bytes(packet)
        at = found.start() if (found := _SLICE.search(data)) else len(data)
        return packet_with_data(packet, data[:at] + records + data[at:])

    def append_boxes(self, path: Path) -> None:
        self._records_until(float("inf"))
        with path.open("ab") as file:
            file.writelines(self._boxes)


FRAGMENTED_MP4_OPTIONS = {"movflags": "frag_keyframe+empty_moov+default_base_moof"}
"""An MP4 that a page can hand to the browser piece by piece."""
_PRIMING_SAMPLES, _PRIMING_SECONDS = 1200, 0.05
"""What an encoder puts before the start is within one of these."""
_SRGB_TRANSFER = 13
# The height of an interlaced 4:2:0 picture is a multiple of this.
_INTERLACED_ROWS = 4
_LEAST_SLICED = 16
"""FFV1 cuts a picture into slices, and fails on one too thin for that unless it is told not to."""


_OPENING, _MOST_TICKS = 9, 2**31 - 2**24
"""The frames from which the rate is judged; the longest gap that an MP4 can hold."""


def write_video(
    path: Path | BinaryIO,
    frames: Iterable[Frame],
    clip: ClipFormat,
    crf: int = 12,
    others: SideTracks = SideTracks(),  # noqa: B008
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
    x264 = None if _is_matroska(path) else {"crf": str(crf), "preset": preset}
    if height != clip.height or height % _INTERLACED_ROWS:
        clip = replace(clip, field_order=PROGRESSIVE)
    if x264 and clip.field_order != PROGRESSIVE:
        x264 |= {"flags": "+ildct+ilme", "x264-params": f"{clip.field_order}=1"}
    tick, records = _tick(path, clip, longest_gap), ExtrasInserter(others.extras if x264 else ())

    def add_stream(container: OutputContainer) -> Iterator[av.Packet]:
        stream = _video_stream(container, opening, clip, x264)
        stream.time_base = stream.codec_context.time_base = tick
        return map(
            records.insert_sei, _encoded(stream, chain(opening, frames), clip.tick / tick, clip.field_order)
        )

    return _write(path, add_stream, replace(clip, width=width, height=height), tick, others, records)


def write_stream_copy(
    path: Path, copy: StreamCopy, clip: ClipFormat, others: SideTracks, longest_gap: int
) -> list[str]:
    """As ``write_video``, but of the camera's own packets. They have their SEI records already."""
    tick = _tick(path, clip, longest_gap)

    def add_stream(container: OutputContainer) -> Iterator[av.Packet]:
        copier = StreamCopier(container, copy)
        context = copier.stream.codec_context
        copier.stream.time_base = tick
        context.sample_aspect_ratio = 1 / clip.aspect if copy.coding.orientation[0] else clip.aspect
        if not clip.gray:
            _tag(context, clip.colour)
        _tag_fields(context, clip)
        if _is_matroska(path) and clip.aspect != 1:
            copier.stream.metadata["title"] = matroska.PLACEHOLDER
        return copier.packets(tick)

    return _write(path, add_stream, clip, tick, others, ExtrasInserter(others.extras), copy.has_hidden_frames)


def _is_matroska(path: Path | BinaryIO) -> bool:
    return isinstance(path, Path) and path.suffix.lower() == ".mkv"


def _tick(path: Path | BinaryIO, clip: ClipFormat, longest_gap: int) -> Fraction:
    return Fraction(1, 1000) if _is_matroska(path) else _mp4_tick(clip.tick, longest_gap)


def _write(
    path: Path | BinaryIO,
    add_stream: Callable[[OutputContainer], Iterator[av.Packet]],
    clip: ClipFormat,
    tick: Fraction,
    others: SideTracks,
    records: ExtrasInserter,
    hides_frames: bool = False,
) -> list[str]:
    """``add_stream`` adds the video stream, and returns its packets."""
    flags = {"video_track_timescale": str(tick.denominator), "movie_timescale": "1000"}
    flags |= {"movflags": "+faststart"} if isinstance(path, Path) else FRAGMENTED_MP4_OPTIONS
    packets = iter(others.packets)
    first = list(islice(packets, 1))
    others = others._replace(packets=chain(first, packets))
    starts_with_sound = first and _is_more_than_priming(first[0], others.tracks[first[0].track])
    if starts_with_sound and not others.spliced_tracks and not hides_frames:
        flags["avoid_negative_ts"] = "make_zero"  # Otherwise an edit list hides it.
    kind, options = ("matroska", matroska.MUXER_OPTIONS) if _is_matroska(path) else ("mp4", flags)
    with av.open(
        f"file:{path}" if isinstance(path, Path) else path, "w", format=kind, options=options
    ) as container:
        pictures = add_stream(container)
        tracks = SideTrackWriter(container, others, kind == "mp4")
        for packet in pictures:
            seconds = (packet.dts or 0) * tick
            container.mux(packet)
            tracks.write_until(seconds)
        tracks.finish()
    if isinstance(path, Path) and kind == "matroska":
        if clip.aspect != 1:
            matroska.set_display_aspect(path, clip.aspect * clip.width / clip.height)
        for track in tracks.g711:
            matroska.set_g711(path, *track)
    elif isinstance(path, Path):
        records.append_boxes(path)
    return tracks.converted_codecs


def _encoded(
    stream: av.VideoStream, frames: Iterable[Frame], scale: Fraction, field_order: str
) -> Iterator[av.Packet]:
    """``scale`` is the stream's ticks in one of the frames'."""
    context, converter, last = stream.codec_context, VideoReformatter(), -1
    durations: dict[int | None, int] = {}
    fields = InterlaceMarker(field_order)

    def packets(picture: av.VideoFrame | None) -> Iterator[av.Packet]:
        for packet in stream.encode(picture):
            packet.duration = durations.pop(packet.pts)
            yield packet

    for frame in frames:
        picture = fields.mark(_picture(frame.planes, context.pix_fmt or "", converter))
        last = max(round(frame.time * scale), last + 1)  # Times rise in coarser ticks too.
        picture.pts, picture.time_base = last, context.time_base
        durations[last] = min(max(round(frame.duration * scale), 1), _MOST_TICKS)
        yield from packets(picture)
    yield from packets(None)


def _is_more_than_priming(first: TrackPacket, track: SideTrack) -> bool:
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
    _tag_fields(context, clip)
    return stream


def _tag_fields(context: av.VideoCodecContext, clip: ClipFormat) -> None:
    if clip.field_order != PROGRESSIVE:
        context.field_order = STREAM_FIELD_ORDERS[clip.field_order]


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
            interpolation=ACCURATE_INTERPOLATION,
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
