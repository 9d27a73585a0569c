"""Turn parts of .lrat files into what a browser can play, on demand.

The routes of ``app.py`` ask for a playback *segment*, which is a few seconds of H.264 in an MP4; for the
sound that goes with one, as AAC; for one picture; or for a range to save as a file.

A recording is one .lrat file, a chunk is a run of frames that it stores together, and a span is a range of
frame numbers. A file's frame times are in ticks, whose length in seconds is its ``clip.tick``.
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

from ..base.activity import MIN_GAP_SECONDS
from ..base.clip import ClipFormat, Frame, Region
from ..base.errors import DamagedFileError, InputError, LratError
from ..base.planes import Planes
from ..base.workers import Workers
from ..codec.container.header import ChunkEntry
from ..codec.container.reader import Container
from ..codec.container.tracks import unpack_tags
from ..codec.decode.player import DecoderCache, Player
from ..jobs.decompression.joined_video import write_joined_spans
from ..jobs.decompression.side_tracks import (
    StoredSpan,
    original_start_times,
    side_packets_between,
    side_tracks_for_span,
)
from ..jobs.decompression.video_output import (
    frame_at,
    frames_for_video,
    span_between,
)
from ..media.sound import SoundSamples, SoundSplicer
from ..media.write.side_tracks import AAC_OPTIONS, SideTracks
from ..media.write.video import FRAGMENTED_MP4_OPTIONS, write_video
from .library import ViewerRecording, escape_non_utf8

# This many seconds of the sound before and after the stretch that is asked for are sent with it. The page
# cuts them off again, which also removes the artefacts that the audio codecs make at both ends.
SOUND_PADDING_SECONDS = 0.25

# x264's quality for playback. A larger value gives fewer bytes and a worse picture.
_PLAYBACK_CRF = 20
# x264's fastest preset, since a segment is encoded while the page waits.
_PLAYBACK_PRESET = "ultrafast"
# x264's quality for a range that is saved, unless the camera's own packets can be copied.
_SAVED_CRF = 18
# The most footage that may be saved at once, in seconds.
_MAX_SAVED_SECONDS = 3600
# The most luma samples in one segment, which bounds the memory that its decoded frames take.
_MAX_SEGMENT_SAMPLES = 160_000_000
# The most frames in one segment, however small they are.
_MAX_SEGMENT_FRAMES = 300
# To leave no tiny remainder, a segment takes the rest of its chunk if that is under this many times the
# length asked for. The two limits above still hold.
_MAX_SEGMENT_STRETCH = 1.3
# The unit of the times inside a segment, in seconds.
_SEGMENT_TICK = Fraction(1, 90_000)
# The sample rate of the sound that is sent, in Hz.
_SAMPLE_RATE = 48_000
# The samples that the AAC encoder puts before its input.
_AAC_PRIMING_SAMPLES = 1024


class PlaybackSegmentFacts(TypedDict):
    """What the page must know of a segment, to map the player's time to frames and times of day.

    Attributes:
        file: The recording's key.
        name: Its file's name, for display.
        first: The number in that file of the segment's first frame.
        start: That frame's time, in seconds since 1970.
        size: The picture's width and height, before any padding to even numbers.
        times: Each frame's seconds from ``start``, and then the end of the last frame.
    """

    file: str
    name: str
    first: int
    start: float
    size: list[int]
    times: list[float]


class PlaybackSegment(NamedTuple):
    """A few seconds of video: a fragmented MP4 without sound, or a plain MP4 with it."""

    data: bytes
    facts: PlaybackSegmentFacts


class Transcoder:
    """Decodes recordings for the viewer, one request at a time.

    Between requests it keeps only the decoder's cache for the last recording, so that playing can go on
    from where it was.
    """

    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self._lock = threading.Lock()
        self._cached_recording: ViewerRecording | None = None
        self._cache: DecoderCache | None = None

    def transcode_segment(
        self, recordings: list[ViewerRecording], position: int | float, seconds: float, is_plain_mp4: bool
    ) -> PlaybackSegment | None:
        """Return a segment that starts at a position, or None if nothing from there on can be decoded.

        Damaged chunks and files are added to their recordings' ``damaged_intervals`` and skipped, so the
        segment may start later.

        Args:
            recordings: The recordings to try, in time order.
            position: Where to start in the first recording. An int is a frame's number, and a float is a
                time in seconds since 1970.
            seconds: About how long the segment should be. It never goes past the end of a chunk.
            is_plain_mp4: Whether to make an MP4 that plays by itself, for browsers without MediaSource.
        """
        with self._lock:
            for recording in recordings:
                segment = self._first_intact_segment(recording, position, seconds, is_plain_mp4)
                if segment is not None:
                    return segment
                position = 0  # Later recordings are played from their first frame.
        return None

    def decode_picture(
        self, recording: ViewerRecording, frame: int, region: Region | None = None
    ) -> np.ndarray:
        """Return one frame, or a region of it, as uint8: (H, W) grey or (H, W, 3) RGB."""
        span = range(frame, frame + 1)
        with self._lock:
            if frames := self._decode(recording, recording.open(), span, as_pixels=True, region=region):
                return frames[0].planes[0]
        raise InputError(f"Frame {frame} of {recording.path} is missing or damaged; choose another.")

    def save_clip(self, path: Path, recordings: list[ViewerRecording], start: float, end: float) -> None:
        """Write one MP4 of the undamaged footage between two times, which are in seconds since 1970.

        The gaps between recordings are closed up. Raises InputError if there is no footage or over an hour of
        it, or if the picture changes size.
        """
        footage_seconds = sum(
            min(recording.end, end) - max(recording.start, start) for recording in recordings
        )
        if footage_seconds > _MAX_SAVED_SECONDS:
            raise InputError(
                "That is more than an hour; save less, or use lrat-video decompress --from --to."
            )

        stored_spans = []
        for recording in recordings:
            container = recording.open()
            span = span_between(container, start - recording.start, end - recording.start)
            if _has_frames_in(container, span):
                stored_spans.append(StoredSpan(container, span))
        if not stored_spans:
            raise InputError("Nothing was recorded in that range; mark another.")

        formats = [stored.container.header.clip for stored in stored_spans]
        if len({(clip.width, clip.height) for clip in formats}) > 1:
            raise InputError("The picture changes size in that range; save each part by itself.")
        with self._lock:
            write_joined_spans(path, stored_spans, self.workers, _SAVED_CRF)

    def _first_intact_segment(
        self, recording: ViewerRecording, position: int | float, seconds: float, is_plain_mp4: bool
    ) -> PlaybackSegment | None:
        """Do what ``transcode_segment`` does, within one recording."""
        try:
            container = recording.open()
        except (InputError, DamagedFileError):
            recording.damaged_intervals = {(0, recording.duration)}
            return None

        frame = position if isinstance(position, int) else frame_at(container, position - recording.start)
        for entry in container.entries:
            if entry.span.stop <= frame:
                continue
            span = _segment_span(container, entry, max(frame, entry.first_frame), seconds)
            if frames := self._decode(recording, container, span, as_pixels=False):
                return _encode_segment(recording, StoredSpan(container, span), frames, is_plain_mp4)
            recording.add_damaged_frames(container, entry.span)
        return None

    def _decode(
        self,
        recording: ViewerRecording,
        container: Container,
        span: range,
        as_pixels: bool,
        region: Region | None = None,
    ) -> list[Frame]:
        """Return these frames of one chunk, or none if it is damaged. The caller holds the lock.

        They are grey or RGB with ``as_pixels``, and otherwise in the form that suits the video encoder.
        """
        if self._cached_recording is not recording:
            self._cached_recording = recording
            self._cache = DecoderCache()

        # With salvage, a damaged chunk gives no frames, in place of an error.
        player = Player(container, self.workers, salvage=True, cache=self._cache)
        region = region or Region(0, 0, player.clip.width, player.clip.height)
        return list(player.frames(span, region) if as_pixels else frames_for_video(player, span, region))


def _has_frames_in(container: Container, span: range) -> bool:
    """Whether any of a file's chunks has a frame of this span."""
    return any(
        max(entry.first_frame, span.start) < min(entry.span.stop, span.stop) for entry in container.entries
    )


def _segment_span(container: Container, entry: ChunkEntry, first_frame: int, seconds: float) -> range:
    """Return the frames of a segment that starts at ``first_frame`` and lasts about ``seconds``.

    It has at least one frame. It ends with the chunk ``entry`` at the latest, and before any gap in time.
    """
    clip = container.header.clip
    try:
        timing = container.read_chunk(entry).timing
    except DamagedFileError:
        return range(first_frame, first_frame + 1)  # Decoding will fail too, and the caller goes on.
    times = timing.times[first_frame - entry.first_frame :] * float(clip.tick)

    if times[-1] - times[0] < _MAX_SEGMENT_STRETCH * seconds:
        frame_count = len(times)
    else:
        frame_count = int((times < times[0] + seconds).sum())

    frames_after_gaps = np.flatnonzero(np.diff(times) > MIN_GAP_SECONDS) + 1
    if len(frames_after_gaps):
        frame_count = min(frame_count, frames_after_gaps[0])
    frame_count = min(frame_count, _MAX_SEGMENT_SAMPLES // (clip.width * clip.height), _MAX_SEGMENT_FRAMES)
    return range(first_frame, first_frame + max(frame_count, 1))


def _encode_segment(
    recording: ViewerRecording, stored: StoredSpan, frames: list[Frame], is_plain_mp4: bool
) -> PlaybackSegment:
    """Encode the decoded ``frames`` of a span as an MP4 whose times start at 0."""
    clip = stored.container.header.clip
    segment_format = replace(clip, tick=_SEGMENT_TICK)

    # Each frame's start and then the last one's end, in segment ticks. The last frame's duration is capped,
    # as it may include a gap in the recording.
    times = [round((frame.time - frames[0].time) * clip.tick / _SEGMENT_TICK) for frame in frames]
    last_frame_seconds = min(frames[-1].duration * clip.tick, Fraction(MIN_GAP_SECONDS))
    times.append(times[-1] + max(round(last_frame_seconds / _SEGMENT_TICK), 1))
    retimed_frames = (
        Frame(_pad_to_even_size(frame.planes), time=start, duration=end - start)
        for frame, start, end in zip(frames, times, times[1:], strict=False)
    )

    if is_plain_mp4:
        side_tracks = side_tracks_for_span(stored, frames[0].time, frames[-1].time + frames[-1].duration)
        data = _encode_plain_mp4(retimed_frames, segment_format, side_tracks._replace(extras=()))
    else:
        buffer = io.BytesIO()  # What is written to a file object is fragmented.
        write_video(buffer, retimed_frames, segment_format, _PLAYBACK_CRF, preset=_PLAYBACK_PRESET)
        data = buffer.getvalue()

    facts: PlaybackSegmentFacts = {
        "file": recording.key,
        "name": escape_non_utf8(recording.path.name),
        "first": stored.span.start,
        "start": recording.start + float(frames[0].time * clip.tick),
        "size": [clip.width, clip.height],
        "times": [round(float(time * _SEGMENT_TICK), 5) for time in times],
    }
    return PlaybackSegment(data, facts)


def _encode_plain_mp4(frames: Iterator[Frame], clip: ClipFormat, side_tracks: SideTracks) -> bytes:
    """Return an MP4 that is not fragmented, of these frames with their sound and subtitles."""
    with tempfile.TemporaryDirectory(prefix="lrat-video-") as folder:
        path = Path(folder, "segment.mp4")
        write_video(path, frames, clip, _PLAYBACK_CRF, side_tracks, preset=_PLAYBACK_PRESET)
        return path.read_bytes()


def _pad_to_even_size(planes: Planes) -> Planes:
    """Repeat the first plane's last row or column to make its size even, as a browser's 4:2:0 requires."""
    height, width = planes[0].shape[:2]
    if height % 2 == 0 and width % 2 == 0:
        return planes
    padded = cv2.copyMakeBorder(
        np.ascontiguousarray(planes[0]), 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE
    )
    return [padded, *planes[1:]]


def transcode_sound(recording: ViewerRecording, start: float, seconds: float) -> bytes:
    """Return a stretch of a recording's first sound track, as mono AAC in a fragmented MP4.

    ``start`` is in seconds from the recording's start. ``SOUND_PADDING_SECONDS`` more are included at each
    end. Wherever the sound is missing or damaged there is silence, so that playing never waits for it.
    """
    samples = np.zeros((1, round((seconds + 2 * SOUND_PADDING_SECONDS) * _SAMPLE_RATE)), np.float32)
    decode_from = max(start - SOUND_PADDING_SECONDS, 0)
    decode_until = start + seconds + SOUND_PADDING_SECONDS
    # Padding that would lie before the recording stays silent.
    leading_silence = round(max(SOUND_PADDING_SECONDS - start, 0) * _SAMPLE_RATE)

    with suppress(LratError):
        for run in _decode_sound(recording, decode_from, decode_until):
            (mono,) = run.values
            offset = run.start + leading_silence
            # A run may reach beyond either end of ``samples``.
            target = samples[0, max(offset, 0) : max(offset + len(mono), 0)]
            target[:] = mono[max(-offset, 0) :][: len(target)]

    buffer = io.BytesIO()
    with av.open(buffer, "w", format="mp4", options=FRAGMENTED_MP4_OPTIONS) as container:
        stream = container.add_stream("aac", _SAMPLE_RATE, AAC_OPTIONS, layout="mono")
        # The encoder's priming takes the place of the first samples, so that the rest keep their times.
        frame = av.AudioFrame.from_ndarray(samples[:, _AAC_PRIMING_SAMPLES:], "fltp", "mono")
        frame.sample_rate = _SAMPLE_RATE
        frame.pts = _AAC_PRIMING_SAMPLES
        frame.time_base = Fraction(1, _SAMPLE_RATE)
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return buffer.getvalue()


def _decode_sound(recording: ViewerRecording, start: float, end: float) -> Iterator[SoundSamples]:
    """Yield runs of mono samples from the first sound track, if there is one.

    The times are in seconds from the recording's start. Each run's position counts samples from ``start``.
    """
    container = recording.open()
    _, tracks = unpack_tags(container.header.metadata.tags)
    track_number = next((number for number, track in enumerate(tracks) if track.is_sound), None)
    if track_number is None:
        return

    stored = StoredSpan(container, span_between(container, start, end))
    # A file may be joined from several of the camera's, and the sound is spliced where each of those starts.
    join_times = [time - Fraction(start) for time in original_start_times(stored).values()]
    splicer = SoundSplicer(tracks[track_number], join_times, _SAMPLE_RATE, "mono")
    for packet in side_packets_between(stored, tracks, Fraction(start), Fraction(end)):
        if packet.track == track_number:
            yield from splicer.add(packet)
    yield from splicer.flush()
