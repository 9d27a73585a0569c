"""Find the camera's own packets for some frames, so that a video is written without encoding.

Write frames of .lrat files as a video, with the sound, subtitles and tags that go with them.
"""

import bisect
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.clip import RGB, Frame, Region, TrackPacket, ranges_overlap
from ...base.errors import DamagedFileError, InputError
from ...base.h26x.packets import DecoderConfig, NalUnits
from ...base.times import Period, format_iso_time
from ...base.workers import Workers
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

_REORDERED = 16
"""No frame is decoded more than this many before it is shown."""
_MOST_HIDDEN = 1000


class _FramePacketPosition(NamedTuple):
    """A frame's packet and its GOP's first, counted from the first packet of some chunk."""

    packet: int
    gop: int
    coding: DecoderConfig
    time: int
    duration: int


def _places(piece: StoredSpan) -> list[_FramePacketPosition]:
    """Of the piece's frames and a few more, for as long as they are the camera's."""
    (container, span), places, count = piece, list[_FramePacketPosition](), 0
    wanted = range(span.start, span.stop + 2 * _REORDERED)
    entries = [one for one in container.entries if ranges_overlap(one.span, wanted)]
    if not container.totals.layer_sizes.camera_frames or not entries or entries[0].first_frame > span.start:
        return []
    for entry in entries:
        try:
            chunk = container.read_chunk(entry)
            runs = unpack_runs(chunk.camera_runs, chunk.frames) if chunk.kind is ChunkKind.CAMERA else []
        except DamagedFileError:  # If it is in the piece, decoding will name it.
            break
        if not runs or entry.first_frame != entries[0].first_frame + len(places):
            break
        timing = iter(chunk.timing.tolist())
        for run in runs:
            gop, count = count - run.preroll_packets, count + len(run.packets)
            places += [
                _FramePacketPosition(gop + position, gop, run.coding, *next(timing))
                for position in run.positions
            ]
    return places[span.start - entries[0].first_frame :][: len(wanted)]


def _clean_end(places: list[_FramePacketPosition], length: int, most: int) -> int | None:
    """The fewest frames, from ``length`` to ``most``, that need no packet of a later one."""
    last = max((one.packet for one in places[: length - 1]), default=places[0].packet)
    for count in range(length, min(most, len(places)) + 1):
        last = max(last, places[count - 1].packet)
        if all(one.packet > last for one in places[count : count + _REORDERED]):
            return count
    return None


def extend_to_cut_point(piece: StoredSpan) -> StoredSpan:
    """With the few frames more after which its packets can be cut off, if it is all the camera's."""
    container, span = piece
    places = _places(piece)
    count = _clean_end(places, len(span), len(span) + _REORDERED) if places else None
    return StoredSpan(container, range(span.start, span.start + count)) if count else piece


def plan_stream_copy(piece: StoredSpan, may_hide: bool = False) -> StreamCopy | None:
    """None unless the piece is all the camera's, starts at a keyframe, and needs no later frame.

    With ``may_hide``, or where the original did so, it may start later: the frames before are then hidden.
    """
    (container, span), places = piece, _places(piece)
    if not places or not _clean_end(places, len(span), len(span)):
        return None
    places, first = places[: len(span)], places[0]
    shown, tick = {one.packet: one for one in places}, container.header.clip.tick
    needed = range(first.gop, max(shown) + 1)
    hidden = [number for number in needed[: _MOST_HIDDEN + len(span) + 1] if number not in shown]
    may_hide |= first.packet == first.gop or any(
        one.first_frame == span.start for one in segments_overlapping(container, span)
    )
    if hidden and not (may_hide and len(hidden) <= _MOST_HIDDEN and hidden[-1] <= first.packet + _REORDERED):
        return None
    if len({(one.coding.codec, one.coding.orientation) for one in places}) > 1:
        return None
    keys, step = {one.gop: one.coding for one in places}, first.duration * tick
    slots = [
        PacketSlot((shown[at].time - first.time) * tick, shown[at].duration * tick, keys.get(at))
        if at in shown
        else PacketSlot((bisect.bisect_left(hidden, at) - len(hidden)) * step, step, keys.get(at))
        for at in needed
    ]
    entries = [one for one in container.entries if ranges_overlap(one.span, span)]
    try:
        lead = list(StoredAdjacentPackets(container, entries[0]).before(max(-needed.start, 0)))
    except DamagedFileError:
        return None
    skipped = max(needed.start, 0)
    return StreamCopy(
        slots, islice(chain(lead, _packets(container, entries)), skipped, skipped + len(needed))
    )


def _packets(container: Container, entries: list[ChunkEntry]) -> Iterator[NalUnits]:
    for chunk in map(container.read_chunk, entries):
        yield from packets_of(unpack_runs(chunk.camera_runs, chunk.frames))


def concatenate_stream_copies(
    copies: Sequence[StreamCopy | None], offsets: Sequence[Fraction]
) -> StreamCopy | None:
    """One after another, each from its time in seconds. Only the first may hide frames."""
    whole = [one for one in copies if one]
    kinds = {(key.codec, key.orientation) for one in whole if (key := one.slots[0].keyframe_coding)}
    if len(whole) < len(copies) or len(kinds) > 1 or any(one.has_hidden_frames for one in whole[1:]):
        return None
    slots = [
        slot._replace(time=slot.time + offset)
        for one, offset in zip(whole, offsets, strict=True)
        for slot in one.slots
    ]
    return StreamCopy(slots, chain.from_iterable(one.packets for one in whole))


log = logging.getLogger(__name__)


def frame_at(container: Container, seconds: float) -> int:
    """The first frame that has not ended by this time; past the end, the clip's length."""
    ticks, entries = seconds / float(container.header.clip.tick), container.entries
    if ticks <= 0:
        return 0
    entry = entries[max(bisect.bisect_right(entries, ticks, key=lambda one: one.time) - 1, 0)]
    with suppress(DamagedFileError):
        times, durations = container.read_chunk(entry).timing.T
        ends = np.minimum(times + durations, np.append(times[1:], np.inf))
        return entry.first_frame + int(np.searchsorted(ends, ticks * (1 + 1e-12), "right"))
    return entry.first_frame


def span_between(container: Container, start: float, end: float) -> range:
    """The frames on show between two times."""
    first, last = frame_at(container, start), frame_at(container, end - 1e-6)
    return range(first, min(last + 1, container.frame_count))


def span_for_period(container: Container, period: Period) -> range:
    """For ``--from`` and ``--to``."""
    about, duration = container.header.metadata, float(container.totals.end_time * container.header.clip.tick)
    windows = period.windows_or_offsets(
        about.recorded.seconds if about.recorded else None, duration, about.display_zone
    )
    if not windows or not (span := span_between(container, windows[0][0], windows[-1][1])):
        start = (
            f"starts at {format_iso_time(about.recorded.seconds, about.display_zone)}"
            if about.recorded
            else "has no date"
        )
        raise InputError(
            f"{container.path} {start} and lasts {duration:.1f} s; choose --from and --to within that."
        )
    return span


def span_timing(piece: StoredSpan) -> tuple[int, int | None, int]:
    """In ticks: when a piece starts; when it ends, unless the file does too; and the longest gap in it."""
    container, span = piece
    entries = [one for one in container.entries if ranges_overlap(one.span, span)]
    is_long, rows = container.totals.end_time * container.header.clip.tick > 3600, []
    for entry in entries if is_long or container.salvage else {entries[0], entries[-1]}:
        with suppress(DamagedFileError):
            rows.append(
                container.read_chunk(entry).timing[
                    max(span.start - entry.first_frame, 0) : span.stop - entry.first_frame
                ]
            )
    if not rows:
        return entries[0].time, None, 0
    timing = np.concatenate(sorted(rows, key=lambda one: one[0, 0]))
    end = None if span.stop >= container.frame_count else int(timing[-1].sum())
    return int(timing[0, 0]), end, int(np.diff(timing[:, 0]).max(initial=timing[-1, 1]))


def frames_for_video(player: Player, span: range, region: Region) -> Iterator[Frame]:
    """A video's planes go back as they are, unless the region's corner falls between chroma samples."""
    return player.frames(span, region, player.clip.colour.matrix != RGB and not (region.x | region.y) & 1)


def plan_stream_copy_for_output(path: Path, piece: StoredSpan) -> StreamCopy | None:
    """The camera's own packets, if this kind of file can show just the piece with them."""
    copy = plan_stream_copy(piece)
    return copy if copy and (path.suffix.lower() != ".mkv" or copy.fits_matroska) else None


def write_span(
    path: Path, frames: Iterable[Frame] | StreamCopy, piece: StoredSpan, others: SideTracks | None = None
) -> None:
    """``frames`` are those of the piece, with their own times. ``others`` overrules what goes with them."""
    (start, end, gap), clip = span_timing(piece), piece.container.header.clip
    others, into = (
        others or side_tracks_for_span(piece, start, end),
        "FLAC" if path.suffix.lower() == ".mkv" else "AAC",
    )
    if isinstance(frames, StreamCopy):
        converted = write_stream_copy(path, frames, clip, others, gap)
    else:
        moved = (frame._replace(time=frame.time - start) for frame in frames)
        converted = write_video(path, moved, clip, others=others, longest_gap=gap)
    for codec in converted:
        if others.spliced_tracks:
            log.info(
                "The sound is converted to %s, and cut where segments overlap; --split copies it whole.", into
            )
        else:
            log.info("The %s sound is converted to %s, which this kind of file needs.", codec, into)


def write_joined_spans(
    path: Path, pieces: list[StoredSpan], workers: Workers, crf: int, may_hide: bool = False
) -> None:
    """One MP4 of pieces that follow each other. Their files have pictures of one size.

    With ``may_hide``, the camera's packets are copied even if the first frame is no keyframe.
    """
    clip, offsets = pieces[0].container.header.clip, [Fraction(0)]
    times = [span_timing(piece) for piece in pieces]
    first, longest_gap = side_tracks_for_span(pieces[0], *times[0][:2]), max(gap for *_, gap in times)
    frames, packets = [], []
    for piece, (start, end, _) in zip(pieces, times, strict=True):
        tick = piece.container.header.clip.tick
        others, player = (
            side_tracks_for_span(piece, start, end),
            Player(piece.container, workers, piece.container.salvage),
        )
        own = frames_for_video(player, piece.span, Region(0, 0, clip.width, clip.height))
        frames.append(_moved_frames(own, start, tick / clip.tick, round(offsets[-1] / clip.tick)))
        packets.append(_moved_packets(others, offsets[-1]) if others.tracks == first.tracks else iter(()))
        offsets.append(offsets[-1] + ((end or piece.container.totals.end_time) - start) * tick)
    others = first._replace(packets=chain(*packets))
    if copy := concatenate_stream_copies(
        [plan_stream_copy(piece, may_hide) for piece in pieces], offsets[:-1]
    ):
        write_stream_copy(path, copy, clip, others, longest_gap)
    else:
        write_video(path, chain(*frames), clip, crf, others, longest_gap)


def _moved_frames(frames: Iterable[Frame], start: int, scale: Fraction, offset: int) -> Iterator[Frame]:
    for planes, time, duration, _ in frames:
        yield Frame(planes, offset + round((time - start) * scale), max(round(duration * scale), 1))


def _moved_packets(others: SideTracks, seconds: Fraction) -> Iterator[TrackPacket]:
    for packet in others.packets:
        yield packet._replace(time=packet.time + round(seconds / others.tracks[packet.track].tick))
