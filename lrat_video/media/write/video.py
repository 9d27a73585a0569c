"""Write a video file through PyAV, keeping each frame's time, odd sizes, the pixel aspect and colour tags.

``write_video`` encodes frames, and ``write_stream_copy`` copies a camera's own packets, to MP4 or Matroska.
``decompress``, the viewer and the reports make their videos here. Sound, subtitles and tags are added by
``side_tracks.py``.

An MP4 also gets back some of the original's *extras*, the bytes that are neither pictures nor tracks: its SEI
user data, and its top-level boxes that do not affect playing. An MP4 that is written to an open file, and not
to a path, gets no such boxes. A *tick* is a unit of time in seconds. The clip and the file each have one, and
Matroska's is a millisecond.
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
from ..av_frames import ACCURATE_INTERPOLATION, STREAM_FIELD_ORDERS, InterlaceMarker, av_colour_range
from ..bitstream.demux import as_fraction, packet_with_data
from . import matroska
from .side_tracks import SideTracks, SideTrackWriter
from .stream_copy import StreamCopier, StreamCopy

# Muxer options for an MP4 that a page can hand to the browser piece by piece.
FRAGMENTED_MP4_OPTIONS = {"movflags": "frag_keyframe+empty_moov+default_base_moof"}
# The most samples that a sound encoder is taken to put before the start, as its priming.
_MAX_PRIMING_SAMPLES = 1200
# Sound that starts up to these seconds early counts as priming too, however many samples that is.
_MAX_PRIMING_SECONDS = 0.05
# The code point of sRGB's transfer function, in ITU-T H.273.
_SRGB_TRANSFER = 13
# The height of an interlaced 4:2:0 picture is a multiple of this.
_INTERLACED_ROWS = 4
# FFV1 cannot cut a picture into slices if a side has fewer pixels than this. Its level 1 has no slices.
_MIN_FFV1_SLICED_SIDE = 16
# The frame rate for the header is judged from this many frames at the start.
_RATE_SAMPLE_FRAMES = 9
# The longest gap between two frames that an MP4 can hold, in its ticks.
_MAX_GAP_TICKS = 2**31 - 2**24
# An MP4 has at least this many ticks a second, unless a gap would then be too long.
_MIN_MP4_TIMESCALE = 10_000

# Without this, x264's output can depend on stale memory. ``decompress --split`` needs the same bytes on every
# run, to recognise the files that it wrote before.
_X264_PARAMS = "cpu-independent=1"

# The start code and the NAL header of an H.264 slice.
_SLICE_START = re.compile(rb"\x00?\x00\x00\x01[\x01\x21\x41\x61\x25\x45\x65]")
# The start code and the NAL header of an H.264 SEI unit.
_SEI_START = b"\x00\x00\x00\x01\x06"
# The SEI types for user data, which mean the same in any stream. H.264 and HEVC lay them out alike.
_USER_DATA_SEI_TYPES = b"\x04", b"\x05"
# The SEI types of H.264 that steer decoding, and would be wrong in another stream: buffering, picture timing
# and recovery point.
_DECODING_SEI_TYPES = b"\x00", b"\x01", b"\x06"
# An SEI record goes with a frame that is up to these seconds before it.
_SEI_TIME_TOLERANCE = 0.001
# The kinds of MP4 box that change nothing in how a file plays.
_INERT_BOXES = b"free", b"skip", b"uuid"


def insert_before_slice(packet: bytes, units: bytes) -> bytes:
    """Return a packet of raw H.264 with these units, which have start codes, before its first slice."""
    first_slice = _SLICE_START.search(packet)
    offset = first_slice.start() if first_slice else len(packet)
    return packet[:offset] + units + packet[offset:]


class ExtrasInserter:
    """Puts an original's SEI user data into H.264 packets, and its inert top-level boxes into an MP4.

    Other extras are passed over. ``extras`` come in time order, and are read only as far as is needed. With
    ``keeps_makers_sei``, an H.264 original's SEI units of other types are put in too, except for
    ``_DECODING_SEI_TYPES``. That is for the types whose meaning only the camera's maker knows.
    """

    def __init__(self, extras: Iterable[ExtraData], keeps_makers_sei: bool = False) -> None:
        self._keeps_makers_sei = keeps_makers_sei
        self._boxes: list[bytes] = []
        self._extras = iter(extras)
        self._next_extra = next(self._extras, None)

    def insert_sei(self, packet: av.Packet) -> av.Packet:
        """Return an H.264 packet with the SEI records that are due put in, before its first slice."""
        if not self._next_extra:
            return packet
        records = self._read_until(float((packet.pts or 0) * as_fraction(packet.time_base)))
        if not records:
            return packet
        return packet_with_data(packet, insert_before_slice(bytes(packet), records))

    def append_boxes(self, path: Path) -> None:
        """Add the original's inert top-level boxes to the end of a finished MP4."""
        self._read_until(float("inf"))
        with path.open("ab") as file:
            file.writelines(self._boxes)

    def _read_until(self, seconds: float) -> bytes:
        """Read the extras up to this time. Return their SEI records as H.264, and set their boxes aside."""
        records = []
        while extra := self._next_extra:
            if extra.time is not None and not extra.time <= seconds + _SEI_TIME_TOLERANCE:
                break
            kind, _, codec = extra.label.partition(" ")
            data = extra.data
            nal_header_bytes = 2 if codec == "hevc" else 1
            payload = data[nal_header_bytes:]
            is_makers = self._keeps_makers_sei and codec == "h264" and payload[:1] not in _DECODING_SEI_TYPES
            if kind == SEI_LABEL and (is_makers or payload[:1] in _USER_DATA_SEI_TYPES):
                records.append(_SEI_START + payload)
            elif (
                kind == TOP_BOX_LABEL and data[4:8] in _INERT_BOXES and int.from_bytes(data[:4]) == len(data)
            ):
                self._boxes.append(data)
            self._next_extra = next(self._extras, None)
        return b"".join(records)


def write_video(
    path: Path | BinaryIO,
    frames: Iterable[Frame],
    clip: ClipFormat,
    crf: int = 12,
    side_tracks: SideTracks = SideTracks(),  # noqa: B008
    longest_gap: int = 0,
    preset: str = "veryfast",
) -> list[str]:
    """Encode frames to a video file, and return the codecs of the sound that had to be converted.

    A ``.mkv`` is lossless FFV1. Anything else is an MP4 of H.264, with x264's constant rate factor ``crf``
    and its ``preset``. One written to an open file is fragmented.

    The picture's size is the first frame's; ``clip`` gives the tick, the aspect and the colour.
    ``side_tracks`` is what goes with the pictures. ``longest_gap`` is the most time between two frames, in
    the clip's ticks; an MP4's timescale is made coarse enough to hold it. Raise DamagedFileError if
    ``frames`` is empty.
    """
    frames = iter(frames)
    first_frames = list(islice(frames, _RATE_SAMPLE_FRAMES))
    if not first_frames:
        raise DamagedFileError("None of the frames asked for is intact; restore a backup.")
    height, width = first_frames[0].planes[0].shape[:2]

    x264_options = (
        None if _is_matroska(path) else {"crf": str(crf), "preset": preset, "x264-params": _X264_PARAMS}
    )
    # Frames are written as progressive if their height is not the clip's, or cannot be interlaced.
    if height != clip.height or height % _INTERLACED_ROWS:
        clip = replace(clip, field_order=PROGRESSIVE)
    if x264_options and clip.field_order != PROGRESSIVE:
        x264_options |= {"flags": "+ildct+ilme", "x264-params": f"{_X264_PARAMS}:{clip.field_order}=1"}
    tick = _file_tick(path, clip, longest_gap)
    inserter = ExtrasInserter(side_tracks.extras if x264_options else ())

    def add_stream(container: OutputContainer) -> Iterator[av.Packet]:
        stream = _add_encoder_stream(container, first_frames, clip, x264_options)
        stream.time_base = tick
        stream.codec_context.time_base = tick
        packets = _encode_frames(stream, chain(first_frames, frames), clip.tick / tick, clip.field_order)
        return map(inserter.insert_sei, packets)

    return _write_file(
        path, add_stream, replace(clip, width=width, height=height), tick, side_tracks, inserter
    )


def write_stream_copy(
    path: Path, copy: StreamCopy, clip: ClipFormat, side_tracks: SideTracks, longest_gap: int
) -> list[str]:
    """Write a camera's own packets to a video file. The other arguments and the result are ``write_video``'s.

    No SEI records are put in, since the packets have theirs already.
    """
    tick = _file_tick(path, clip, longest_gap)

    def add_stream(container: OutputContainer) -> Iterator[av.Packet]:
        copier = StreamCopier(container, copy)
        context = copier.stream.codec_context
        copier.stream.time_base = tick
        is_transposed = copy.coding.orientation.transpose
        context.sample_aspect_ratio = 1 / clip.aspect if is_transposed else clip.aspect
        if not clip.gray:
            tag_colour(context, clip.colour)
        _tag_field_order(context, clip)
        if _is_matroska(path) and clip.aspect != 1:  # Reserve room for the aspect, which is put in later.
            copier.stream.metadata["title"] = matroska.PLACEHOLDER
        return copier.packets(tick)

    inserter = ExtrasInserter(side_tracks.extras)
    return _write_file(
        path, add_stream, clip, tick, side_tracks, inserter, has_hidden_frames=copy.has_hidden_frames
    )


def _write_file(
    path: Path | BinaryIO,
    add_stream: Callable[[OutputContainer], Iterator[av.Packet]],
    clip: ClipFormat,
    tick: Fraction,
    side_tracks: SideTracks,
    inserter: ExtrasInserter,
    has_hidden_frames: bool = False,
) -> list[str]:
    """Mux the video with its side tracks, and then add to the closed file what PyAV cannot write.

    ``add_stream`` adds the video stream, and returns its packets, whose times count ``tick``.
    ``has_hidden_frames`` says that some are before time 0, and need an edit list to hide them. The result is
    the codecs of the sound that had to be converted.
    """
    mp4_options = {"video_track_timescale": str(tick.denominator), "movie_timescale": "1000"}
    mp4_options |= {"movflags": "+faststart"} if isinstance(path, Path) else FRAGMENTED_MP4_OPTIONS
    side_packets = iter(side_tracks.packets)
    peeked = list(islice(side_packets, 1))
    side_tracks = side_tracks._replace(packets=chain(peeked, side_packets))
    starts_with_sound = peeked and _is_more_than_priming(peeked[0], side_tracks.tracks[peeked[0].track])
    if starts_with_sound and not side_tracks.spliced_tracks and not has_hidden_frames:
        mp4_options["avoid_negative_ts"] = "make_zero"  # Otherwise an edit list hides that sound.

    format_name, options = (
        ("matroska", matroska.MUXER_OPTIONS) if _is_matroska(path) else ("mp4", mp4_options)
    )
    target = f"file:{path}" if isinstance(path, Path) else path
    with av.open(target, "w", format=format_name, options=options) as container:
        video_packets = add_stream(container)
        side_writer = SideTrackWriter(container, side_tracks, is_mp4=format_name == "mp4")
        for packet in video_packets:
            seconds = (packet.dts or 0) * tick
            container.mux(packet)
            side_writer.write_until(seconds)
        side_writer.finish()

    if isinstance(path, Path) and format_name == "matroska":
        if clip.aspect != 1:
            matroska.set_display_aspect(path, clip.aspect * clip.width / clip.height)
        for track in side_writer.g711_tracks:
            matroska.set_g711(path, track.stream_index, track.codec, track.channels, track.rate)
    elif isinstance(path, Path):
        inserter.append_boxes(path)
    return side_writer.converted_codecs


def _is_matroska(path: Path | BinaryIO) -> bool:
    return isinstance(path, Path) and path.suffix.lower() == ".mkv"


def _is_more_than_priming(first_packet: TrackPacket, track: SideTrack) -> bool:
    """Whether a track starts further before the pictures than an encoder's priming samples explain."""
    priming_samples = 0 if "pcm" in track.codec else _MAX_PRIMING_SAMPLES
    return -first_packet.time > max(priming_samples, _MAX_PRIMING_SECONDS / track.tick)


def _file_tick(path: Path | BinaryIO, clip: ClipFormat, longest_gap: int) -> Fraction:
    """Return the tick of the file's video stream. Matroska counts milliseconds."""
    return Fraction(1, 1000) if _is_matroska(path) else mp4_tick(clip.tick, longest_gap)


def mp4_tick(clip_tick: Fraction, longest_gap: int) -> Fraction:
    """Return a tick that divides the clip's, or a coarser one if the longest gap would be too many ticks.

    ``longest_gap`` is in the clip's ticks.
    """
    # The timescale is the file's ticks a second. Round the minimum up to a multiple of the denominator.
    timescale = clip_tick.denominator * -(-_MIN_MP4_TIMESCALE // clip_tick.denominator)
    while longest_gap * clip_tick * timescale > _MAX_GAP_TICKS and timescale > 1:
        # Drop a final zero, or else go down to a power of ten.
        timescale = max(timescale // 10 if timescale % 10 == 0 else 10 ** (len(str(timescale)) - 1), 1)
    return Fraction(1, timescale)


def _nominal_rate(first_frames: list[Frame], tick: Fraction) -> Fraction:
    """Return the frame rate for the header, from the 67th percentile of the gaps between these frames."""
    gaps = [later.time - earlier.time for earlier, later in pairwise(first_frames)]
    gaps = sorted(gaps or [first_frames[0].duration])
    typical_gap = gaps[2 * len(gaps) // 3]
    rate = (1 / (typical_gap * tick)).limit_denominator(1001)
    return min(max(rate, Fraction(1, 1000)), Fraction(1000))


def _add_encoder_stream(
    container: OutputContainer,
    first_frames: list[Frame],
    clip: ClipFormat,
    x264_options: dict[str, str] | None,
) -> av.VideoStream:
    """Add a stream that suits these frames: H.264 with ``x264_options``, and FFV1 without."""
    height, width = first_frames[0].planes[0].shape[:2]
    has_chroma = len(first_frames[0].planes) == 3
    rate = _nominal_rate(first_frames, clip.tick)
    if x264_options is None:
        stream = container.add_stream(
            "ffv1", rate, {"level": "1"} if min(width, height) < _MIN_FFV1_SLICED_SIDE else {}
        )
        if has_chroma:
            pixel_format = "yuv420p"
        elif clip.gray:
            pixel_format = "gray"
        else:
            pixel_format = "bgr0"
        if clip.aspect != 1:  # Reserve room for the aspect, which is put in later.
            stream.metadata["title"] = matroska.PLACEHOLDER
    else:
        # B-frames would leave an MP4 with uneven times the wrong length.
        stream = container.add_stream("libx264", rate, x264_options | {"bf": "0"})
        # 4:2:0 plays everywhere but cannot hold an odd row or column.
        pixel_format = "yuv444p" if (width | height) & 1 else "yuv420p"

    assert isinstance(stream, av.VideoStream)
    context = stream.codec_context
    context.width = width
    context.height = height
    context.pix_fmt = pixel_format
    context.sample_aspect_ratio = clip.aspect
    # ``_to_av_frame`` converts grey and RGB with the BT.601 matrix, at the full range.
    tag_colour(context, clip.colour if has_chroma else clip.colour._replace(matrix=BT601, limited=False))
    _tag_field_order(context, clip)
    return stream


def _tag_field_order(context: av.VideoCodecContext, clip: ClipFormat) -> None:
    if clip.field_order != PROGRESSIVE:
        context.field_order = STREAM_FIELD_ORDERS[clip.field_order]


def tag_colour(context: av.VideoCodecContext, colour: Colour) -> None:
    """Set a stream's colour tags. For x264, those that are unspecified get what players assume."""
    context.color_range = av_colour_range(colour)
    context.color_primaries = colour.primaries
    context.color_trc = colour.transfer
    if context.pix_fmt not in ("gray", "bgr0"):
        context.colorspace = colour.matrix
    if context.name == "libx264":  # Unless all tags are set, Chromium ignores the range and the matrix.
        context.color_primaries = BT709 if colour.primaries == UNSPECIFIED else colour.primaries
        context.color_trc = _SRGB_TRANSFER if colour.transfer == UNSPECIFIED else colour.transfer


def _encode_frames(
    stream: av.VideoStream, frames: Iterable[Frame], tick_ratio: Fraction, field_order: str
) -> Iterator[av.Packet]:
    """Encode frames, and yield packets with their durations. One clip tick is ``tick_ratio`` file ticks."""
    context = stream.codec_context
    converter = VideoReformatter()
    pts = -1
    duration_by_pts: dict[int | None, int] = {}
    interlace_marker = InterlaceMarker(field_order)

    def encode(picture: av.VideoFrame | None) -> Iterator[av.Packet]:
        for packet in stream.encode(picture):
            packet.duration = duration_by_pts.pop(packet.pts)
            yield packet

    for frame in frames:
        picture = interlace_marker.mark(_to_av_frame(frame.planes, context.pix_fmt or "", converter))
        pts = max(round(frame.time * tick_ratio), pts + 1)  # Times must rise in coarser ticks too.
        picture.pts = pts
        picture.time_base = context.time_base
        duration_by_pts[pts] = min(max(round(frame.duration * tick_ratio), 1), _MAX_GAP_TICKS)
        yield from encode(picture)
    yield from encode(None)


def _to_av_frame(planes: Planes, pixel_format: str, converter: VideoReformatter) -> av.VideoFrame:
    """Return uint8 planes as a PyAV frame. Grey and RGB are converted; chroma is repeated for 4:4:4."""
    if len(planes) == 1:
        pixels = np.ascontiguousarray(planes[0])
        return converter.reformat(
            av.VideoFrame.from_ndarray(pixels, "gray" if pixels.ndim == 2 else "rgb24"),
            format=pixel_format,
            dst_colorspace=Colorspace.ITU601,
            interpolation=ACCURATE_INTERPOLATION,
            src_color_range=ColorRange.JPEG,
            dst_color_range=ColorRange.JPEG,
        )

    picture = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], pixel_format)
    for index, (target, samples) in enumerate(zip(picture.planes, planes, strict=True)):
        if index and pixel_format == "yuv444p":
            samples = samples.repeat(2, 0).repeat(2, 1)
        rows = np.frombuffer(target, np.uint8).reshape(target.height, -1)
        rows[:, : target.width] = samples[: target.height, : target.width]
    return picture
