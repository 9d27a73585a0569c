"""Decode what is asked for, and no more: a few seconds of video, one picture, or a range to save.

A stretch of a recording's sound as AAC, with silence where there is none, so that playing never waits.
"""

import io
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, TypedDict

import av
import cv2
import numpy as np

from ..base.clip import ClipFormat, Frame, Region
from ..base.errors import DamagedFileError, InputError, LratError
from ..base.planes import Planes
from ..base.workers import Workers
from ..codec.container.header import ChunkEntry
from ..codec.container.reader import Container
from ..codec.container.tracks import unpack_tags
from ..codec.decode.player import DecoderCache, Player
from ..jobs.decompression.side_tracks import (
    StoredSpan,
    segment_start_times,
    side_packets_between,
    side_tracks_for_span,
)
from ..jobs.decompression.video_output import (
    frame_at,
    frames_for_video,
    span_between,
    write_joined_spans,
)
from ..media.sound import SoundSamples, SoundSplicer
from ..media.write.side_tracks import AAC_OPTIONS, SideTracks
from ..media.write.video import FRAGMENTED_MP4_OPTIONS, write_video
from .library import ViewerRecording, escape_non_utf8
from .timeline import MIN_GAP_SECONDS

_CRF, _PRESET, _SAVED_CRF, _MOST_SAVED = 20, "ultrafast", 18, 3600
_MOST_SAMPLES, _TICK = 160_000_000, Fraction(1, 90_000)
"""The luma samples in one segment, which bounds memory; the unit of a segment's times."""


class PlaybackSegmentFacts(TypedDict):
    file: str
    name: str
    first: int
    start: float
    size: list[int]
    times: list[float]


class PlaybackSegment(NamedTuple):
    """An MP4, fragmented or whole with its sound, and what the page must know of it."""

    data: bytes
    facts: PlaybackSegmentFacts


class Transcoder:
    """Does one thing at a time, and keeps nothing but its place in the last file."""

    def __init__(self, workers: Workers) -> None:
        self.workers, self._lock = workers, threading.Lock()
        self._last: tuple[ViewerRecording, DecoderCache] | None = None

    def _frames(
        self,
        recording: ViewerRecording,
        container: Container,
        span: range,
        as_pixels: bool,
        region: Region | None = None,
    ) -> list[Frame]:
        """Empty, if their chunk is damaged."""
        if not self._last or self._last[0] is not recording:
            self._last = recording, DecoderCache()
        player = Player(container, self.workers, True, self._last[1])
        region = region or Region(0, 0, player.clip.width, player.clip.height)
        return list(player.frames(span, region) if as_pixels else frames_for_video(player, span, region))

    def transcode_segment(
        self, recordings: list[ViewerRecording], first: int | float, seconds: float, is_whole: bool
    ) -> PlaybackSegment | None:
        """The first pictures that decode from ``first`` on: a frame of the first recording, or a time."""
        with self._lock:
            for recording in recordings:
                try:
                    container = recording.open()
                except (InputError, DamagedFileError):
                    recording.damaged_intervals, first = {(0, recording.duration)}, 0
                    continue
                frame = first if isinstance(first, int) else frame_at(container, first - recording.start)
                for entry in (one for one in container.entries if frame < one.span.stop):
                    span = _span(container, entry, max(frame, entry.first_frame), seconds)
                    if frames := self._frames(recording, container, span, False):
                        return _encoded(recording, StoredSpan(container, span), frames, is_whole)
                    recording.add_damaged_frames(container, entry.span)
                first = 0
        return None

    def decode_picture(
        self, recording: ViewerRecording, frame: int, region: Region | None = None
    ) -> np.ndarray:
        with self._lock:
            if frames := self._frames(recording, recording.open(), range(frame, frame + 1), True, region):
                return frames[0].planes[0]
        raise InputError(f"Frame {frame} of {recording.path} is missing or damaged; choose another.")

    def save_clip(self, path: Path, recordings: list[ViewerRecording], start: float, end: float) -> None:
        """An MP4 of what decodes between two times."""
        if sum(min(one.end, end) - max(one.start, start) for one in recordings) > _MOST_SAVED:
            raise InputError(
                "That is more than an hour; save less, or use lrat-video decompress --from --to."
            )
        pieces = []
        for one in recordings:
            container = one.open()
            span = span_between(container, start - one.start, end - one.start)
            if any(
                max(entry.first_frame, span.start) < min(entry.span.stop, span.stop)
                for entry in container.entries
            ):
                pieces.append(StoredSpan(container, span))
        if not pieces:
            raise InputError("Nothing was recorded in that range; mark another.")
        if len({(one.container.header.clip.width, one.container.header.clip.height) for one in pieces}) > 1:
            raise InputError("The picture changes size in that range; save each part by itself.")
        with self._lock:
            write_joined_spans(path, pieces, self.workers, _SAVED_CRF)


def _span(container: Container, entry: ChunkEntry, first: int, seconds: float) -> range:
    """Within one chunk. A short rest of it is taken along."""
    clip = container.header.clip
    try:
        times = container.read_chunk(entry).timing[first - entry.first_frame :, 0] * float(clip.tick)
    except DamagedFileError:
        return range(first, first + 1)
    count = len(times) if times[-1] - times[0] < 1.3 * seconds else int((times < times[0] + seconds).sum())
    gaps = np.flatnonzero(np.diff(times) > MIN_GAP_SECONDS) + 1
    return range(
        first, first + max(min(count, *gaps[:1], _MOST_SAMPLES // (clip.width * clip.height), 300), 1)
    )


def _encoded(
    recording: ViewerRecording, piece: StoredSpan, frames: list[Frame], is_whole: bool
) -> PlaybackSegment:
    clip = piece.container.header.clip
    times = [round((frame.time - frames[0].time) * clip.tick / _TICK) for frame in frames]
    times.append(
        times[-1] + max(round(min(frames[-1].duration * clip.tick, Fraction(MIN_GAP_SECONDS)) / _TICK), 1)
    )
    timed = (Frame(_even(one.planes), a, b - a) for one, a, b in zip(frames, times, times[1:], strict=False))
    if is_whole:
        others = side_tracks_for_span(piece, frames[0].time, frames[-1].time + frames[-1].duration)
        data = _plain_mp4(timed, replace(clip, tick=_TICK), others._replace(extras=()))
    else:
        write_video(file := io.BytesIO(), timed, replace(clip, tick=_TICK), _CRF, preset=_PRESET)
        data = file.getvalue()
    facts: PlaybackSegmentFacts = {
        "file": recording.key,
        "name": escape_non_utf8(recording.path.name),
        "first": piece.span.start,
        "start": recording.start + float(frames[0].time * clip.tick),
        "size": [clip.width, clip.height],
        "times": [round(float(time * _TICK), 5) for time in times],
    }
    return PlaybackSegment(data, facts)


def _plain_mp4(frames: Iterator[Frame], clip: ClipFormat, others: SideTracks) -> bytes:
    with tempfile.TemporaryDirectory(prefix="lrat-video-") as folder:
        write_video(path := Path(folder, "piece.mp4"), frames, clip, _CRF, others, preset=_PRESET)
        return path.read_bytes()


def _even(planes: Planes) -> Planes:
    """Browsers play 4:2:0, which has no odd row or column."""
    height, width = planes[0].shape[:2]
    if not (height | width) & 1:
        return planes
    padded = cv2.copyMakeBorder(
        np.ascontiguousarray(planes[0]), 0, height & 1, 0, width & 1, cv2.BORDER_REPLICATE
    )
    return [padded, *planes[1:]]


_RATE, _PRIMING = 48_000, 1024
SOUND_PADDING_SECONDS = 0.25
"""Seconds of sound before and after the stretch. The page cuts them off, and the codecs' run-in with them."""


def transcode_sound(recording: ViewerRecording, start: float, seconds: float) -> bytes:
    """``start`` is in seconds from the recording's."""
    samples = np.zeros((1, round((seconds + 2 * SOUND_PADDING_SECONDS) * _RATE)), np.float32)
    with suppress(LratError):
        for at, (part,) in _decoded(
            recording, max(start - SOUND_PADDING_SECONDS, 0), start + seconds + SOUND_PADDING_SECONDS
        ):
            at += round(max(SOUND_PADDING_SECONDS - start, 0) * _RATE)
            room = samples[0, max(at, 0) : max(at + len(part), 0)]
            room[:] = part[max(-at, 0) :][: len(room)]
    data = io.BytesIO()
    with av.open(data, "w", format="mp4", options=FRAGMENTED_MP4_OPTIONS) as container:
        stream = container.add_stream("aac", _RATE, AAC_OPTIONS, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[:, _PRIMING:], "fltp", "mono")
        frame.sample_rate, frame.pts, frame.time_base = _RATE, _PRIMING, Fraction(1, _RATE)
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return data.getvalue()


def _decoded(recording: ViewerRecording, start: float, end: float) -> Iterator[SoundSamples]:
    """Runs of the first sound track's samples, each with its place from ``start``."""
    container = recording.open()
    tracks = unpack_tags(container.header.metadata.tags)[1]
    number = next((number for number, track in enumerate(tracks) if track.is_sound), None)
    if number is None:
        return
    piece = StoredSpan(container, span_between(container, start, end))
    starts = [time - Fraction(start) for time in segment_start_times(piece).values()]
    splicer = SoundSplicer(tracks[number], starts, _RATE, "mono")
    for packet in side_packets_between(piece, tracks, Fraction(start), Fraction(end)):
        if packet.track == number:
            yield from splicer.add(packet)
    yield from splicer.flush()
