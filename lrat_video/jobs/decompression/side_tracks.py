"""Read what goes with a *span* (a run of frames) of a .lrat file: sound, subtitles, tags and extras.

Sound and subtitles are the *side tracks*. Their packets are stored in the *chunk* (the file's unit of coded
frames) during which they start, or soon after. A file may be joined from several *originals*, each recorded
as a *segment*, and their sound can overlap where they join. *Extras* are an original's bytes that are neither
pictures nor tracks.

``side_tracks_for_span`` gathers all of it for the writers in ``media/write/``, and picks packets by their
times. ``side_packets_by_segment`` picks them by the original that they came from, for ``decompress --split``.
The viewer and the archive's verifier also read the packets.

A time that is a whole number counts *ticks*: the clip's ticks for a frame, and its own track's for a packet.
"""

import bisect
import heapq
import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator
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

# Seconds by which the time of an extra may have been rounded.
_EXTRA_TIME_ROUNDING = 0.001


class StoredSpan(NamedTuple):
    """A run of frames of one open .lrat file."""

    container: Container
    span: range


def side_tracks_for_span(stored: StoredSpan, start: int, end: int | None) -> SideTracks:
    """Return the sound, subtitles, tags and extras for a video of this span, with times from ``start``.

    ``start`` and ``end`` are the span's times in the clip's ticks. An ``end`` of None is the end of the file.
    """
    metadata = stored.container.header.metadata
    tick = stored.container.header.clip.tick
    title, tracks = unpack_tags(metadata.tags)
    start_seconds = start * tick
    end_seconds = None if end is None else end * tick

    join_times = [time - start_seconds for time in _sound_join_times(stored, tracks)]
    spliced_tracks: Collection[int] = ()
    if join_times:
        packets = side_packets_between(stored, tracks, start_seconds, end_seconds)
        spliced_tracks = tracks_needing_splice(packets, tracks, join_times)

    return SideTracks(
        tracks=tracks,
        packets=side_packets_between(stored, tracks, start_seconds, end_seconds),
        title=title,
        recorded=metadata.recorded.seconds + float(start_seconds) if metadata.recorded else None,
        segment_starts=join_times,
        spliced_tracks=spliced_tracks,
        extras=extras_between(stored, start_seconds, end_seconds),
    )


def with_original_date_and_packets(
    side_tracks: SideTracks, segment: Segment, packets: list[TrackPacket] | None, start: Fraction
) -> SideTracks:
    """Return the side tracks of one whole segment, with the date and all the packets that its original had.

    The segment starts ``start`` seconds into its file. If its ``packets`` are not known, only the date is
    replaced.
    """
    side_tracks = side_tracks._replace(recorded=segment.recorded.seconds if segment.recorded else None)
    if packets is None:
        return side_tracks
    tracks = side_tracks.tracks
    retimed = (
        packet._replace(time=packet.time - round(start / tracks[packet.track].tick)) for packet in packets
    )
    return side_tracks._replace(packets=retimed, segment_starts=(), spliced_tracks=())


def segments_overlapping(container: Container, span: range) -> list[Segment]:
    """Return a segment for each original file with frames in a span, or none if their record is damaged."""
    with suppress(DamagedFileError):  # Decoding does not need the record, and --verify names the damage.
        return [segment for segment in container.origins.files if ranges_overlap(segment.span, span)]
    return []


def original_start_times(stored: StoredSpan) -> dict[int, Fraction]:
    """Return the time in seconds of each original that starts in or near a span, by its first frame's number.

    One that starts in a damaged chunk is left out.
    """
    container = stored.container
    entries = _chunks_around(stored)
    if not entries:
        return {}
    segments = segments_overlapping(container, range(entries[0].first_frame, entries[-1].span.stop))
    first_frames = sorted(segment.first_frame for segment in segments)

    start_times: dict[int, Fraction] = {}
    for entry in entries:
        low = bisect.bisect_left(first_frames, entry.first_frame)
        high = bisect.bisect_left(first_frames, entry.span.stop)
        if low == high:
            continue
        with suppress(DamagedFileError):
            times = container.read_chunk(entry).timing.times.tolist()
            for frame in first_frames[low:high]:
                start_times[frame] = times[frame - entry.first_frame] * container.header.clip.tick
    return start_times


def _chunks_around(stored: StoredSpan) -> list[ChunkEntry]:
    """Return the chunks of a span, and one more on each side."""
    entries = stored.container.entries
    first = bisect.bisect_right(entries, stored.span.start, key=lambda entry: entry.span.stop)
    stop = bisect.bisect_left(entries, stored.span.stop, key=lambda entry: entry.first_frame)
    return entries[max(first - 1, 0) : stop + 1]


def _sound_join_times(stored: StoredSpan, tracks: list[SideTrack]) -> list[Fraction]:
    """Return the seconds at which one segment follows another, in or near a span, if there is sound."""
    if not any(track.is_sound for track in tracks):
        return []
    return [time for first_frame, time in original_start_times(stored).items() if first_frame != 0]


def read_side_packets(stored: StoredSpan, tracks: list[SideTrack]) -> Iterator[TrackPacket]:
    """Yield the sound and subtitle packets in and near a span, roughly in time order.

    The packets of one track keep the order in which they are stored. A damaged chunk inside the span is an
    error, unless the file was opened for salvage.
    """
    if not tracks:
        return
    container, span = stored
    time_fixer = AviSoundTimeFixer(tracks)
    for entry in _chunks_around(stored):
        try:
            chunk = container.read_chunk(entry)
            packets = unpack_packets(chunk.sound, len(tracks)) + unpack_packets(chunk.subtitles, len(tracks))
        except DamagedFileError as error:
            if container.salvage or not ranges_overlap(entry.span, span):
                continue
            raise container.damage_error(str(error), entry.span) from error

        by_track = [
            [time_fixer.fix_time(packet) for packet in packets if packet.track == number]
            for number in range(len(tracks))
        ]
        yield from _interleave(by_track, tracks)


def _interleave(by_track: list[list[TrackPacket]], tracks: list[SideTrack]) -> Iterable[TrackPacket]:
    """Merge the packets of several tracks by their times, keeping the order within each track."""
    return heapq.merge(*by_track, key=lambda packet: packet.time * tracks[packet.track].tick)


def side_packets_by_segment(
    container: Container, tracks: list[SideTrack]
) -> Iterator[list[TrackPacket] | None]:
    """Yield, for each of a file's segments, the packets that its original had, in time order.

    Each segment records how many of each track's packets are its own, and they follow those of the segment
    before. Version 2 of the .lrat format has no such counts, so its segments get None.
    """
    all_packets = read_side_packets(StoredSpan(container, range(container.frame_count)), tracks)
    queues: list[deque[TrackPacket]] = [deque() for _ in tracks]
    for segment in container.origins.segments:
        counts = segment.track_packet_counts
        if len(counts) != len(tracks):
            yield None
            continue

        while any(len(queue) < count for queue, count in zip(queues, counts, strict=True)):
            packet = next(all_packets, None)
            if packet is None:
                raise container.damage_error("it has fewer packets than its segments had")
            queues[packet.track].append(packet)
        by_track = [
            [queue.popleft() for _ in range(count)] for queue, count in zip(queues, counts, strict=True)
        ]
        yield list(_interleave(by_track, tracks))


def side_packets_between(
    stored: StoredSpan, tracks: list[SideTrack], start: Fraction, end: Fraction | None
) -> Iterator[TrackPacket]:
    """Yield the packets that sound or show between two times in seconds, with their times from ``start``.

    A sound packet is yielded if it starts between the two times. A *priming* packet, which a sound
    encoder puts before the start of a segment, counts as starting with that segment. A subtitle that is on
    show at ``start`` is cut to begin there. With a ``start`` of 0, packets with negative times are yielded
    too.
    """
    join_times = _sound_join_times(stored, tracks)
    join_detectors = [SoundJoinDetector(track, join_times) for track in tracks]
    for packet in read_side_packets(stored, tracks):
        track = tracks[packet.track]
        start_ticks = round(start / track.tick)
        if track.is_sound:
            detector = join_detectors[packet.track]
            detector.detect_join(packet)
            due_time = packet.time if detector.start is None else max(packet.time, detector.start)
            is_after_start = due_time >= start_ticks
            ticks_cut = 0
        else:
            due_time = packet.time
            is_after_start = packet.time + packet.duration > start_ticks
            ticks_cut = max(start_ticks - packet.time, 0)

        is_before_end = end is None or due_time < round(end / track.tick)
        if (start == 0 or is_after_start) and is_before_end:
            yield packet._replace(
                time=packet.time - start_ticks + ticks_cut, duration=packet.duration - ticks_cut
            )


def extras_between(stored: StoredSpan, start: Fraction, end: Fraction | None) -> Iterator[ExtraData]:
    """Yield the extras of a span's segments that lie between two times in seconds, or that have no time.

    They come segment by segment in time order, with their times from ``start``. Damaged ones are left out.
    """
    container = stored.container
    segments = [segment for segment in segments_overlapping(container, stored.span) if segment.extras_offset]
    if not segments:
        return
    frames_of_segments = range(segments[0].first_frame, segments[-1].span.stop)
    start_times = original_start_times(StoredSpan(container, frames_of_segments))
    time_limit = math.inf if end is None else end - start - _EXTRA_TIME_ROUNDING

    for segment in segments:
        with suppress(DamagedFileError):
            # An extra's time counts from its original's first frame, which may be stored in another file.
            offset = float(start_times.get(segment.first_frame, 0) - start) - (segment.skipped_seconds or 0)
            for extra in sorted(container.read_extras(segment), key=lambda extra: extra.time or 0):
                if extra.time is None:
                    yield extra
                elif -_EXTRA_TIME_ROUNDING <= offset + extra.time < time_limit:
                    yield extra._replace(time=offset + extra.time)
