"""Write frames of .lrat files as a video, with the sound, subtitles and tags that go with them."""

import bisect
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain
from pathlib import Path

import numpy as np

from ..base.clip import RGB, Frame, Region, TrackPacket, ranges_overlap
from ..base.errors import DamagedFileError, InputError
from ..base.times import Period, format_iso_time
from ..base.workers import Workers
from ..codec.container.reader import Container
from ..codec.decode.player import Player
from ..media.copying import StreamCopy
from ..media.track_writer import SideTracks
from ..media.writer import write_stream_copy, write_video
from .accompaniment import StoredSpan, side_tracks_for_span
from .copying import concatenate_stream_copies, plan_stream_copy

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
