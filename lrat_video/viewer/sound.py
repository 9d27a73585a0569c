"""A stretch of a recording's sound as AAC, with silence where there is none, so that playing never waits."""

import io
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import av
import numpy as np

from ..base.errors import LratError
from ..codec.container.tracks import unpack_tags
from ..jobs.accompaniment import StoredSpan, segment_start_times, side_packets_between
from ..jobs.restoring import span_between
from ..media.splicing import SoundSamples, SoundSplicer
from ..media.track_writer import AAC_OPTIONS
from ..media.writer import FRAGMENTED_MP4_OPTIONS
from .recording import ViewerRecording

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
