"""Write several *spans* (runs of frames) of .lrat files, one after another, as one video.

``decompress --camera``, the clips of ``search`` and the viewer's saved ranges use this. The files may differ
in their picture's size and colour, and in their sound. ``video_output.py`` explains a *stream copy*. A *side
track* is one of sound or of subtitles, and a time in *ticks* is in its clip's or its track's own unit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, chain
from pathlib import Path
from typing import NamedTuple

import cv2

from ...base.clip import ClipFormat, Frame, Region, SideTrack, TrackPacket
from ...base.progress import Progress, no_progress
from ...base.workers import Workers
from ...codec.container.tracks import unpack_tags
from ...codec.decode.player import Player
from ...media.sound import tracks_needing_splice
from ...media.write.drawing import as_rgb
from ...media.write.side_tracks import SideTracks
from ...media.write.stream_copy import StreamCopy
from .side_tracks import StoredSpan, side_packets_between, side_tracks_for_span
from .video_output import (
    SpanTiming,
    copy_or_encode,
    frames_for_video,
    plan_stream_copy,
    retimed,
    span_timing,
)


class JoinedVideo(NamedTuple):
    """A video that has been written.

    Attributes:
        offsets: The seconds into it at which each span starts, and then at which the last one ends.
        is_copied: It is a stream copy.
        notes: A sentence for each way in which the spans had to be made to fit together.
    """

    clip: ClipFormat
    offsets: list[Fraction]
    is_copied: bool
    notes: list[str]


class _PlacedSpan(NamedTuple):
    """A span, its times in its own file, and the seconds into the video at which it starts."""

    stored: StoredSpan
    timing: SpanTiming
    offset: Fraction

    @property
    def clip(self) -> ClipFormat:
        """The format of its file."""
        return self.stored.container.header.clip

    @property
    def tracks(self) -> list[SideTrack]:
        """The side tracks of its file."""
        return unpack_tags(self.stored.container.header.metadata.tags)[1]


def write_joined_spans(
    path: Path,
    spans: list[StoredSpan],
    workers: Workers,
    crf: int,
    may_hide: bool = False,
    progress: Progress = no_progress,
) -> JoinedVideo:
    """Write spans one after another as an MP4 or an MKV, with no pause between them.

    The result is a stream copy if every span can be copied, all have the same size, codec and orientation,
    and none but the first needs hidden frames. Otherwise all are encoded, in an MP4 at x264's rate factor
    ``crf``. With ``may_hide``, the first span can be copied even if it does not start at a keyframe.

    The first span gives the tags and the *extras*, which are the other data of its original.
    """
    timings = list(map(span_timing, spans))
    lengths = [
        ((timing.end or container.totals.end_time) - timing.start) * container.header.clip.tick
        for (container, _), timing in zip(spans, timings, strict=True)
    ]
    offsets = list(accumulate(lengths, initial=Fraction(0)))
    placed = list(map(_PlacedSpan, spans, timings, offsets))

    # The largest picture and the finest tick lose nothing of any span.
    clip = max((span.clip for span in placed), key=lambda clip: (clip.width * clip.height, not clip.gray))
    clip = replace(
        clip, tick=min(span.clip.tick for span in placed), gray=all(span.clip.gray for span in placed)
    )
    are_alike = len({_picture_format(span.clip) for span in placed}) == 1
    side_tracks = _joined_side_tracks(placed)

    stream_copy = _joined_stream_copy(placed, may_hide) if are_alike else None
    if stream_copy and path.suffix.lower() == ".mkv" and not stream_copy.fits_matroska:
        stream_copy = None
    longest_gap = max(round(span.timing.longest_gap * span.clip.tick / clip.tick) for span in placed)
    frames = _joined_frames(placed, clip, are_alike, workers, progress)
    copy_or_encode(path, stream_copy or frames, clip, side_tracks, longest_gap, crf)

    notes = []
    if len({(span.clip.width, span.clip.height) for span in placed}) > 1:
        notes.append(
            f"The picture changes its size, so some of it is enlarged to {clip.width}x{clip.height}."
        )
    if len(side_tracks.tracks) > max(len(span.tracks) for span in placed):
        notes.append(
            "The sound changes its kind, so each kind has a track of its own; a player starts with one."
        )
    return JoinedVideo(clip, offsets, bool(stream_copy), notes)


def _picture_format(clip: ClipFormat) -> tuple[object, ...]:
    """Return what clips must share for their planes to go into one video as they are."""
    return clip.width, clip.height, clip.gray, clip.colour


def _joined_stream_copy(placed: Sequence[_PlacedSpan], may_hide: bool) -> StreamCopy | None:
    """Return the camera's packets of all the spans, or None if they cannot be copied into one stream."""
    copies: list[StreamCopy] = []
    for span in placed:
        copy = plan_stream_copy(span.stored, may_hide)
        if not copy or (copies and copy.has_hidden_frames):
            return None
        copies.append(copy)
    if len({(copy.coding.codec, copy.coding.orientation) for copy in copies}) > 1:
        return None

    slots = [
        slot._replace(time=slot.time + span.offset)
        for copy, span in zip(copies, placed, strict=True)
        for slot in copy.slots
    ]
    return StreamCopy(slots, chain.from_iterable(copy.packets for copy in copies))


def _joined_frames(
    placed: Sequence[_PlacedSpan], clip: ClipFormat, are_alike: bool, workers: Workers, progress: Progress
) -> Iterator[Frame]:
    """Decode the spans in turn, and yield their frames with the video's size and times."""
    total = sum(len(span.stored.span) for span in placed)
    count = 0
    for span in placed:
        container, numbers = span.stored
        player = Player(container, workers, container.salvage)
        whole_picture = Region(0, 0, span.clip.width, span.clip.height)
        if are_alike:
            frames = frames_for_video(player, numbers, whole_picture)
        else:
            frames = (_fitted(frame, clip) for frame in player.frames(numbers, whole_picture))
        for frame in retimed(
            frames, span.timing.start, span.clip.tick / clip.tick, round(span.offset / clip.tick)
        ):
            progress("Writing the video", count, total)
            count += 1
            yield frame


def _fitted(frame: Frame, clip: ClipFormat) -> Frame:
    """Return a grey or RGB frame at a clip's size. It keeps its shape, between black bars if need be."""
    pixels = frame.pixels if clip.gray else as_rgb(frame.pixels)
    height, width = pixels.shape[:2]
    scale = min(clip.width / width, clip.height / height)
    width = max(round(scale * width), 1)
    height = max(round(scale * height), 1)
    left = (clip.width - width) // 2
    top = (clip.height - height) // 2
    scaled = cv2.resize(pixels, (width, height), interpolation=cv2.INTER_CUBIC)
    bars = top, clip.height - height - top, left, clip.width - width - left
    return frame.with_pixels(cv2.copyMakeBorder(scaled, *bars, cv2.BORDER_CONSTANT))


def _joined_side_tracks(placed: Sequence[_PlacedSpan]) -> SideTracks:
    """Return the sound and the subtitles of all the spans. Tracks that are alike become one."""
    # A file may have two tracks that are alike, so a track's key also counts those before it.
    keys_by_span = [
        [(track, span.tracks[:number].count(track)) for number, track in enumerate(span.tracks)]
        for span in placed
    ]
    keys = list(dict.fromkeys(chain.from_iterable(keys_by_span)))
    tracks = [track for track, _ in keys]

    def packets() -> Iterator[TrackPacket]:
        for span, span_keys in zip(placed, keys_by_span, strict=True):
            start = span.timing.start * span.clip.tick
            end = span.timing.end and span.timing.end * span.clip.tick
            for packet in side_packets_between(span.stored, span.tracks, start, end or None):
                number = keys.index(span_keys[packet.track])
                yield packet._replace(
                    track=number, time=packet.time + round(span.offset / tracks[number].tick)
                )

    by_span = [side_tracks_for_span(span.stored, span.timing.start, span.timing.end) for span in placed]
    # Sound is joined where one span follows another, and where one of the recorder's files does within a
    # span.
    stops = [*(span.offset for span in placed[1:]), None]
    joins = {span.offset for span in placed[1:]}
    for span, side_tracks, stop in zip(placed, by_span, stops, strict=True):
        times = (span.offset + seconds for seconds in side_tracks.segment_starts if seconds >= 0)
        joins.update(seconds for seconds in times if stop is None or seconds < stop)
    segment_starts = sorted(joins)
    return by_span[0]._replace(
        tracks=tracks,
        packets=packets(),
        segment_starts=segment_starts,
        spliced_tracks=tracks_needing_splice(packets(), tracks, segment_starts) if segment_starts else (),
    )
