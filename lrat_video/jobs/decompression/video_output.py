"""Write a *span* (a run of frames) of a .lrat file as a video, with its sound, subtitles and tags.

``decompress``, the clips of ``search`` and the viewer all use this, and ``joined_video.py`` joins several. It
has three parts:

1. Finding a span by its times, and its times by its frames. A time in *ticks* is in the clip's own unit.
2. Planning a *stream copy*. Frames that are stored as the camera's own H.264 or HEVC packets can be written
   without encoding. Packets are in decoding order, which need not be the order in which frames are shown, and
   decoding must start at the keyframe that opens a GOP (group of pictures). So a copy may need packets whose
   frames are not in the span. An MP4's edit list can *hide* such frames, but only those that come before the
   span in display order.
3. Writing the video, from a stream copy or from decoded frames.

A *chunk* is the run of frames that a .lrat file stores as one unit, either as the camera's packets or in our
coding. A .lrat file may be made from several input files, its *originals*, and the frames that came from one
original are a *segment*. An argument named ``stored`` is a ``StoredSpan``: an open .lrat file and a span.
A file is open for *salvage*, as with ``decompress --salvage``, if damaged chunks are to be passed over when
it is decoded, instead of raising an error.
"""

import bisect
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.clip import RGB, ClipFormat, Frame, Region, ranges_overlap
from ...base.errors import DamagedFileError, InputError
from ...base.h26x.packets import DecoderConfig, NalUnits
from ...base.times import Period, format_iso_time
from ...codec.container.chunk import ChunkKind
from ...codec.container.header import ChunkEntry
from ...codec.container.reader import Container
from ...codec.decode.camera_decoder import StoredAdjacentPackets
from ...codec.decode.player import Player
from ...codec.format.camera_packets import packets_of, unpack_runs
from ...media.write.side_tracks import SideTracks
from ...media.write.stream_copy import PacketSlot, StreamCopy
from ...media.write.video import write_stream_copy, write_video
from .side_tracks import StoredSpan, segments_overlapping, side_tracks_for_span

log = logging.getLogger(__name__)

# With B-frames, a frame's packet comes before the packets of some frames that are shown earlier. A packet is
# taken to overtake at most this many frames in that way.
_MAX_REORDER_FRAMES = 16
# The most hidden frames in a stream copy. A span that needs more is decoded and encoded again.
_MAX_HIDDEN_FRAMES = 1000
# A time is multiplied by this, so that one which is rounded to just before a frame's start finds that frame.
_ROUND_UP_FACTOR = 1 + 1e-12
# Seconds that are taken off the end of a period, so that a frame which starts just then is not in it.
_END_MARGIN_SECONDS = 1e-6
# An MP4's time scale must be coarse enough to express the longest gap between two frames, and the usual ones
# can express an hour. So in a file of up to this length the gap may safely be overestimated. In a longer
# file, all of a span's chunks are read to find it.
_LONG_FILE_SECONDS = 3600
# x264's constant rate factor for the MP4s of ``decompress``. They are for viewing, and lose a little more.
VIEWING_CRF = 12


class SpanTiming(NamedTuple):
    """When a span is shown, in its clip's ticks.

    Damaged chunks are left out, so ``start`` and ``end`` are those of the span's frames in the intact chunks
    that were read. If there are none, ``start`` is that of the span's first chunk.

    Attributes:
        start: The time of its first frame.
        end: When its last frame ends. It is None if the span reaches the file's end, or if none of the
            chunks that were read is intact.
        longest_gap: An upper bound on the time from one frame to the next. An MP4's time scale is made
            coarse enough to express it. It is 0 if none of the chunks that were read is intact.
    """

    start: int
    end: int | None
    longest_gap: int


class _FramePacketPosition(NamedTuple):
    """Where a frame's packet is, and when the frame is shown.

    Packets are numbered in decoding order, from the first one in the span's first chunk.

    Attributes:
        packet: The number of the frame's packet.
        gop_start: The number of its GOP's first packet. It is negative if that is in an earlier chunk.
        coding: What a decoder needs to start at that packet.
        time: In ticks.
        duration: In ticks.
    """

    packet: int
    gop_start: int
    coding: DecoderConfig
    time: int
    duration: int


def frame_at(container: Container, seconds: float) -> int:
    """Return the number of the first frame that has not ended by this time, or else the clip's length.

    If the time falls in a damaged chunk, that chunk's first frame stands for it.
    """
    ticks = seconds / float(container.header.clip.tick)
    if ticks <= 0:
        return 0
    entries = container.entries
    entry = entries[max(bisect.bisect_right(entries, ticks, key=lambda entry: entry.time) - 1, 0)]
    with suppress(DamagedFileError):
        timing = container.read_chunk(entry).timing
        ends = np.minimum(timing.times + timing.durations, np.append(timing.times[1:], np.inf))
        return entry.first_frame + int(np.searchsorted(ends, ticks * _ROUND_UP_FACTOR, "right"))
    return entry.first_frame


def span_between(container: Container, start: float, end: float) -> range:
    """Return the frames that are on show between two times, in seconds from the clip's start."""
    first = frame_at(container, start)
    last = frame_at(container, end - _END_MARGIN_SECONDS)
    return range(first, min(last + 1, container.frame_count))


def span_for_period(container: Container, period: Period) -> range:
    """Return the frames that ``--from`` and ``--to`` select, or raise InputError if there are none.

    If times of day recur within the file, the span runs from the first window to the last, gaps included.
    """
    metadata = container.header.metadata
    recorded = metadata.recorded.seconds if metadata.recorded else None
    duration = float(container.totals.end_time * container.header.clip.tick)
    # A window is a start and an end, in seconds into the clip. If the period's times of day select nothing,
    # they are read as offsets from the clip's start instead.
    windows = period.windows_or_offsets(recorded, duration, metadata.display_zone)
    if windows:
        start, _ = windows[0]
        _, end = windows[-1]
        span = span_between(container, start, end)
        if span:
            return span

    when = (
        "has no date" if recorded is None else f"starts at {format_iso_time(recorded, metadata.display_zone)}"
    )
    raise InputError(
        f"{container.path} {when} and lasts {duration:.1f} s; choose --from and --to within that."
    )


def span_timing(stored: StoredSpan) -> SpanTiming:
    """Return a span's start, end and longest gap. Damaged chunks are passed over.

    In a short file, unless it is opened for salvage, only the span's first and last chunks are read, and all
    between them counts as one gap.
    """
    container, span = stored
    entries = _chunks_overlapping(container, span)
    is_long = container.totals.end_time * container.header.clip.tick > _LONG_FILE_SECONDS
    entries_to_read = entries if is_long or container.salvage else {entries[0], entries[-1]}

    timings = []
    for entry in entries_to_read:
        with suppress(DamagedFileError):
            in_chunk = slice(max(span.start - entry.first_frame, 0), span.stop - entry.first_frame)
            timings.append(container.read_chunk(entry).timing[in_chunk])
    if not timings:
        return SpanTiming(start=entries[0].time, end=None, longest_gap=0)

    timings.sort(key=lambda timing: timing.start_time)
    times = np.concatenate([timing.times for timing in timings])
    return SpanTiming(
        start=timings[0].start_time,
        end=None if span.stop >= container.frame_count else timings[-1].end_time,
        longest_gap=int(np.diff(times).max(initial=timings[-1].durations[-1])),
    )


def _chunks_overlapping(container: Container, span: range) -> list[ChunkEntry]:
    return [entry for entry in container.entries if ranges_overlap(entry.span, span)]


def plan_stream_copy(stored: StoredSpan, may_hide: bool = False) -> StreamCopy | None:
    """Return the camera's packets for a span, with their times from its start, or None if it must be encoded.

    The span must be stored wholly as the camera's packets, in one codec and orientation, and none of its
    frames may need a frame after the span. The copy starts at the keyframe of the span's first GOP, and hides
    the frames that are not in the span. Hiding is allowed in three cases:

    * the caller passes ``may_hide``;
    * the span starts at the keyframe, so that only the leading pictures of an open GOP are hidden;
    * the span starts where one of the originals did, which may itself have begun after a keyframe.

    Even then, at most ``_MAX_HIDDEN_FRAMES`` frames are hidden, and no hidden packet may come more than
    ``_MAX_REORDER_FRAMES`` packets after the packet of the span's first frame.
    """
    container, span = stored
    positions = _packet_positions(stored)
    # With both limits at the span's length, the search only tests whether a copy can end exactly there.
    # Only the result's truth matters. It is also false if there are no positions to search.
    ends_at_cut_point = positions and _first_cut_point(positions, min_length=len(span), max_length=len(span))
    if not ends_at_cut_point:
        return None
    positions = positions[: len(span)]
    first = positions[0]

    shown = {position.packet: position for position in positions}
    needed = range(first.gop_start, max(shown) + 1)
    # The range may be huge. This much of it is enough to tell whether too many frames would be hidden.
    hidden = [number for number in needed[: _MAX_HIDDEN_FRAMES + len(span) + 1] if number not in shown]
    # Add the second and third cases in which hiding is allowed.
    may_hide |= first.packet == first.gop_start or _starts_an_original(stored)
    if hidden:
        are_all_near_start = hidden[-1] <= first.packet + _MAX_REORDER_FRAMES
        if not (may_hide and len(hidden) <= _MAX_HIDDEN_FRAMES and are_all_near_start):
            return None
    if len({(position.coding.codec, position.coding.orientation) for position in positions}) > 1:
        return None

    tick = container.header.clip.tick
    coding_by_gop_start = {position.gop_start: position.coding for position in positions}
    slots = []
    for number in needed:
        if number in shown:
            time = (shown[number].time - first.time) * tick
            duration = shown[number].duration * tick
        else:  # Hidden frames get the times just before 0, and each lasts as long as the first that is shown.
            duration = first.duration * tick
            time = (bisect.bisect_left(hidden, number) - len(hidden)) * duration
        slots.append(PacketSlot(time, duration, coding_by_gop_start.get(number)))

    entries = _chunks_overlapping(container, span)
    try:
        earlier_packets = list(StoredAdjacentPackets(container, entries[0]).before(max(-needed.start, 0)))
    except DamagedFileError:
        return None
    packets = chain(earlier_packets, _read_camera_packets(container, entries))
    skipped = max(needed.start, 0)
    return StreamCopy(slots, islice(packets, skipped, skipped + len(needed)))


def plan_stream_copy_for_output(path: Path, stored: StoredSpan) -> StreamCopy | None:
    """Return a span's stream copy, if any. An MKV gets none that needs hidden frames or a rotation."""
    copy = plan_stream_copy(stored)
    return copy if copy and (path.suffix.lower() != ".mkv" or copy.fits_matroska) else None


def extend_to_cut_point(stored: StoredSpan) -> StoredSpan:
    """Lengthen a span by a few frames if need be, so that none of its frames needs a frame after it.

    A stream copy can end only at such a *cut point*. The span is returned unchanged if it is not all the
    camera's packets, or if no cut point is near.
    """
    container, span = stored
    positions = _packet_positions(stored)
    length = _first_cut_point(positions, len(span), len(span) + _MAX_REORDER_FRAMES) if positions else None
    return StoredSpan(container, range(span.start, span.start + length)) if length else stored


def _packet_positions(stored: StoredSpan) -> list[_FramePacketPosition]:
    """Return the positions of a span's frames and a few more, in the order in which they are shown.

    The list ends early at the first chunk that is lost, damaged or not the camera's packets.
    """
    container, span = stored
    # A cut point may lie up to _MAX_REORDER_FRAMES after the span, and checking it takes as many frames more.
    wanted = range(span.start, span.stop + 2 * _MAX_REORDER_FRAMES)
    entries = _chunks_overlapping(container, wanted)
    if not container.totals.layer_sizes.camera_frames or not entries or entries[0].first_frame > span.start:
        return []

    positions: list[_FramePacketPosition] = []
    packet_count = 0
    for entry in entries:
        try:
            chunk = container.read_chunk(entry)
            runs = unpack_runs(chunk.camera_runs, chunk.frames) if chunk.kind is ChunkKind.CAMERA else []
        except DamagedFileError:  # If it is in the span, decoding will name it.
            break
        if not runs or entry.first_frame != entries[0].first_frame + len(positions):
            break

        timing = iter(chunk.timing)
        for run in runs:  # A run is the frames that a chunk has of one GOP.
            # The run's *preroll* is the packets just before its own that must be decoded first, as when its
            # GOP began in an earlier chunk. Packet 0 is the first in the span's first chunk, so a GOP that
            # began 5 packets before that chunk starts at -5. ``run.positions`` has each frame's packet,
            # counted from the GOP's start.
            gop_start = packet_count - run.preroll_packets
            packet_count += len(run.packets)
            for packet_in_gop in run.positions:
                time, duration = next(timing)
                positions.append(
                    _FramePacketPosition(
                        packet=gop_start + packet_in_gop,
                        gop_start=gop_start,
                        coding=run.coding,
                        time=time,
                        duration=duration,
                    )
                )
    return positions[span.start - entries[0].first_frame :][: len(wanted)]


def _first_cut_point(positions: list[_FramePacketPosition], min_length: int, max_length: int) -> int | None:
    """Return the shortest length within these limits at which a stream copy can end, or None.

    It can end after so many frames if all their packets come before the packets of the frames that follow.
    """
    last_packet = max(
        (position.packet for position in positions[: min_length - 1]), default=positions[0].packet
    )
    for length in range(min_length, min(max_length, len(positions)) + 1):
        last_packet = max(last_packet, positions[length - 1].packet)
        if all(later.packet > last_packet for later in positions[length : length + _MAX_REORDER_FRAMES]):
            return length
    return None


def _starts_an_original(stored: StoredSpan) -> bool:
    """Whether a span starts at the first frame of a segment, and so where one of the originals started."""
    container, span = stored
    return any(segment.first_frame == span.start for segment in segments_overlapping(container, span))


def _read_camera_packets(container: Container, entries: list[ChunkEntry]) -> Iterator[NalUnits]:
    for chunk in map(container.read_chunk, entries):
        yield from packets_of(unpack_runs(chunk.camera_runs, chunk.frames))


def frames_for_video(player: Player, span: range, region: Region) -> Iterator[Frame]:
    """Decode frames in the form that is best for encoding them again.

    A clip that came from YCbCr video is given as its stored planes, unless the region's corner falls between
    chroma samples. Otherwise the frames are grey or RGB.
    """
    has_even_corner = region.x % 2 == 0 and region.y % 2 == 0
    as_planes = player.clip.colour.matrix != RGB and has_even_corner
    return player.frames(span, region, as_planes)


def write_span(
    path: Path, video: Iterable[Frame] | StreamCopy, stored: StoredSpan, side_tracks: SideTracks | None = None
) -> None:
    """Write one span as an MP4 or an MKV, and log any conversion of its sound.

    ``video`` is the span's stream copy, or its decoded frames with the times that they have in their file.
    Frames are encoded as H.264 in an MP4, and as lossless FFV1 in an MKV. ``side_tracks`` replaces the sound,
    subtitles and tags that would go with the span.
    """
    timing = span_timing(stored)
    clip = stored.container.header.clip
    side_tracks = side_tracks or side_tracks_for_span(stored, timing.start, timing.end)
    if not isinstance(video, StreamCopy):
        video = retimed(video, timing.start)
    converted_codecs = copy_or_encode(path, video, clip, side_tracks, timing.longest_gap, VIEWING_CRF)

    new_codec = "FLAC" if path.suffix.lower() == ".mkv" else "AAC"
    for codec in converted_codecs:
        # A spliced track is one that had to be decoded and cut where two segments join.
        if side_tracks.spliced_tracks:
            log.info(
                "The sound is converted to %s, and cut where segments overlap; --split copies it whole.",
                new_codec,
            )
        else:
            log.info("The %s sound is converted to %s, which this kind of file needs.", codec, new_codec)


def copy_or_encode(
    path: Path,
    video: Iterable[Frame] | StreamCopy,
    clip: ClipFormat,
    side_tracks: SideTracks,
    longest_gap: int,
    crf: int,
) -> list[str]:
    """Write a video whose times start at 0, and return the sound codecs that had to be converted.

    ``longest_gap`` is in ticks. ``crf`` matters only for frames that are encoded into an MP4.
    """
    if isinstance(video, StreamCopy):
        return write_stream_copy(path, video, clip, side_tracks, longest_gap)
    return write_video(path, video, clip, crf, side_tracks, longest_gap)


def retimed(
    frames: Iterable[Frame], start: int, scale: Fraction | int = 1, new_start: int = 0
) -> Iterator[Frame]:
    """Yield frames with the time ``start`` moved to ``new_start``. An old tick is ``scale`` new ones."""
    for frame in frames:
        time = new_start + round((frame.time - start) * scale)
        yield Frame(frame.planes, time, max(round(frame.duration * scale), 1))
