"""The sound, subtitles, tags and extras that go with some frames of a .lrat file."""

import bisect
import heapq
import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

from ...base.clip import ExtraData, SideTrack, TrackPacket, ranges_overlap
from ...base.errors import DamagedFileError
from ...codec.container.header import ChunkEntry
from ...codec.container.origins import Segment
from ...codec.container.reader import Container
from ...codec.container.tracks import unpack_packets, unpack_tags
from ...media.sound import AviSoundTimeFixer, SoundJoinDetector, tracks_needing_splice
from ...media.write.side_tracks import SideTracks

_SLACK = 0.001
"""Seconds by which the time of an extra is rounded."""


class StoredSpan(NamedTuple):
    """Some frames of one file."""

    container: Container
    span: range


def _near(piece: StoredSpan) -> list[ChunkEntry]:
    """The chunks of a piece, and one more on each side."""
    entries = piece.container.entries
    first = bisect.bisect_right(entries, piece.span.start, key=lambda one: one.span.stop)
    last = bisect.bisect_left(entries, piece.span.stop, key=lambda one: one.first_frame)
    return entries[max(first - 1, 0) : last + 1]


def segments_overlapping(container: Container, span: range) -> list[Segment]:
    """One for each original file."""
    with suppress(DamagedFileError):  # Pictures and sound can do without, and --verify names the damage.
        return [one for one in container.origins.files if ranges_overlap(one.span, span)]
    return []


def segment_start_times(piece: StoredSpan) -> dict[int, Fraction]:
    """For each segment that starts in or near a piece: its first frame's number, and its time in seconds."""
    container, starts = piece.container, dict[int, Fraction]()
    entries = _near(piece)
    segments = (
        segments_overlapping(container, range(entries[0].first_frame, entries[-1].span.stop))
        if entries
        else []
    )
    all_firsts = sorted(one.first_frame for one in segments)
    for entry in entries:
        firsts = all_firsts[
            bisect.bisect_left(all_firsts, entry.first_frame) : bisect.bisect_left(
                all_firsts, entry.span.stop
            )
        ]
        with suppress(DamagedFileError):
            times = container.read_chunk(entry).timing[:, 0].tolist() if firsts else []
            starts |= {
                first: times[first - entry.first_frame] * container.header.clip.tick for first in firsts
            }
    return starts


def read_side_packets(piece: StoredSpan, tracks: list[SideTrack]) -> Iterator[TrackPacket]:
    """Those in and near a piece: roughly in time order, and each track's in its own."""
    (container, span), pace = piece, AviSoundTimeFixer(tracks)
    for entry in _near(piece) if tracks else []:
        try:
            chunk = container.read_chunk(entry)
            packets = unpack_packets(chunk.sound, len(tracks)) + unpack_packets(chunk.subtitles, len(tracks))
        except DamagedFileError as error:
            if container.salvage or not ranges_overlap(entry.span, span):
                continue
            raise container.damage_error(str(error), entry.span) from error
        by_track = (
            [pace.fix_time(one) for one in packets if one.track == number] for number in range(len(tracks))
        )
        yield from heapq.merge(*by_track, key=lambda one: one.time * tracks[one.track].tick)


def side_packets_by_segment(
    container: Container, tracks: list[SideTrack]
) -> Iterator[list[TrackPacket] | None]:
    """For each of the file's segments, its own packets in time order. Format 2 does not tell them apart."""
    stored, waiting = (
        read_side_packets(StoredSpan(container, range(container.frame_count)), tracks),
        [deque[TrackPacket]() for _ in tracks],
    )
    for segment in container.origins.segments:
        if len(segment.track_packet_counts) != len(tracks):
            yield None
            continue
        while any(
            len(queue) < count for queue, count in zip(waiting, segment.track_packet_counts, strict=True)
        ):
            if (packet := next(stored, None)) is None:
                raise container.damage_error("it has fewer packets than its segments had")
            waiting[packet.track].append(packet)
        own = [
            [queue.popleft() for _ in range(count)]
            for queue, count in zip(waiting, segment.track_packet_counts, strict=True)
        ]
        yield list(heapq.merge(*own, key=lambda one: one.time * tracks[one.track].tick))


def _joins_of(piece: StoredSpan, tracks: list[SideTrack]) -> list[Fraction]:
    has_sound = any(track.is_sound for track in tracks)
    return [time for first, time in segment_start_times(piece).items() if first] if has_sound else []


def side_packets_between(
    piece: StoredSpan, tracks: list[SideTrack], start: Fraction, end: Fraction | None
) -> Iterator[TrackPacket]:
    """Those that sound or show between two times in seconds, with times from ``start``."""
    starts = _joins_of(piece, tracks)
    joins = [SoundJoinDetector(track, starts) for track in tracks]
    for packet in read_side_packets(piece, tracks):
        track, own = tracks[packet.track], joins[packet.track]
        zero, due = round(start / track.tick), packet.time
        if track.is_sound:  # It belongs to the piece in which it starts, or which it primes.
            own.detect_join(packet)
            due = due if own.start is None else max(due, own.start)
        has_begun = not start or (due >= zero if track.is_sound else due + packet.duration > zero)
        if has_begun and (end is None or due < round(end / track.tick)):
            shift = 0 if track.is_sound else max(zero - packet.time, 0)
            yield packet._replace(time=packet.time - zero + shift, duration=packet.duration - shift)


def extras_between(piece: StoredSpan, start: Fraction, end: Fraction | None) -> Iterator[ExtraData]:
    """Those of the piece's segments, in time order. Times are counted from ``start``."""
    segments = [one for one in segments_overlapping(piece.container, piece.span) if one.extras_offset]
    span = range(segments[0].first_frame, segments[-1].span.stop) if segments else range(0)
    starts = segment_start_times(StoredSpan(piece.container, span)) if segments else {}
    for segment in segments:
        with suppress(DamagedFileError):
            origin = float(starts.get(segment.first_frame, 0) - start) - (segment.skipped_seconds or 0)
            for extra in sorted(piece.container.read_extras(segment), key=lambda one: one.time or 0):
                if extra.time is None:
                    yield extra
                elif -_SLACK <= origin + extra.time < (math.inf if end is None else end - start - _SLACK):
                    yield extra._replace(time=origin + extra.time)


def with_original_date_and_packets(
    others: SideTracks, segment: Segment, packets: list[TrackPacket] | None, start: Fraction
) -> SideTracks:
    """For one whole segment, which starts at this time in its file: its own date, and all its own packets."""
    others = others._replace(recorded=segment.recorded.seconds if segment.recorded else None)
    if packets is None:
        return others
    moved = (one._replace(time=one.time - round(start / others.tracks[one.track].tick)) for one in packets)
    return others._replace(packets=moved, segment_starts=(), spliced_tracks=())


def side_tracks_for_span(piece: StoredSpan, start: int, end: int | None) -> SideTracks:
    """``start`` and ``end`` are in ticks."""
    about, tick = piece.container.header.metadata, piece.container.header.clip.tick
    title, tracks = unpack_tags(about.tags)
    between = start * tick, None if end is None else end * tick
    starts = [time - start * tick for time in _joins_of(piece, tracks)]
    return SideTracks(
        tracks=tracks,
        packets=side_packets_between(piece, tracks, *between),
        title=title,
        recorded=about.recorded.seconds + float(start * tick) if about.recorded else None,
        segment_starts=starts,
        spliced_tracks=tracks_needing_splice(side_packets_between(piece, tracks, *between), tracks, starts)
        if starts
        else (),
        extras=extras_between(piece, *between),
    )
