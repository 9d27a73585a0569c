"""Sound across the joins of segments.

An encoder that starts afresh in each segment puts a packet before the start and pads the last. Played one
after another, such packets make the sound later at every join.
"""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np

from ..base.clip import SideTrack, TrackPacket
from .sound import SoundDecoder

_NEAR = 1.0
"""Seconds from a segment's first picture within which its sound starts."""
_ROUNDING, _GAP, _MOST_LATE = 0.002, 0.05, 0.1
"""Seconds: by which times are rounded; that make a gap; by which sound may fall behind before it shows."""
_SILENCE = 0.5
"""Seconds of silence at each side of a longer gap, so that no packet has sound from both sides."""


class SoundJoinDetector:
    """Follows one track's packets in their order. ``starts`` are the segments', in seconds."""

    def __init__(self, track: SideTrack, starts: Sequence[Fraction]) -> None:
        self._starts = [round(start / track.tick) for start in starts]
        self._near, self._rounding = _NEAR / track.tick, _ROUNDING / track.tick
        self._is_padded, self._duration = not track.codec.startswith(("pcm_", "adpcm_")), 0
        self.end: int | None = None
        """When the last packet ends, with its padding."""
        self.start: int | None = None
        """That of the segment at the last join."""

    def detect_join(self, packet: TrackPacket) -> bool:
        """Whether this packet is a segment's first, and starts before the one before it ends."""
        is_early = self.end is not None and packet.time < self.end - self._rounding
        self.end = packet.time + max(packet.duration, self._duration * self._is_padded)
        self._duration = packet.duration
        at = bisect.bisect_left(self._starts, packet.time)
        start = min(
            self._starts[max(at - 1, 0) : at + 1], key=lambda one: abs(one - packet.time), default=None
        )
        if not is_early or start is None or start == self.start or abs(start - packet.time) > self._near:
            return False
        self.start = start
        return True


def tracks_needing_splice(
    packets: Iterable[TrackPacket], tracks: Sequence[SideTrack], starts: Sequence[Fraction]
) -> set[int]:
    """The sound tracks whose packets cannot be copied, as their joins would put them out of step."""
    joins = {
        number: SoundJoinDetector(track, starts) for number, track in enumerate(tracks) if track.is_sound
    }
    late, found = dict.fromkeys(joins, 0), set()
    for packet in packets:
        if own := joins.get(packet.track):
            before, is_join = own.end, own.detect_join(packet)
            if before is not None and (is_join or packet.time > before):
                late[packet.track] = max(late[packet.track] + before - packet.time, 0)
            if late[packet.track] * tracks[packet.track].tick > _MOST_LATE:
                found.add(packet.track)
    return found


class SoundSamples(NamedTuple):
    """float32, shaped (channels, count). ``at`` counts samples from time 0."""

    start: int
    values: np.ndarray

    @property
    def end(self) -> int:
        return self.start + self.values.shape[1]


class SoundSplicer:
    """Decodes one track to runs of samples that never overlap. At a join, each side is cut at the join."""

    def __init__(self, track: SideTrack, starts: Sequence[Fraction], rate: int, layout: str) -> None:
        self._decoder, self._joins = SoundDecoder(track), SoundJoinDetector(track, starts)
        self.rate, self.layout, self._scale = rate, layout, track.tick * rate
        self._resampler: av.AudioResampler | None = None
        self._kind = "", "", 0
        self._waiting: list[SoundSamples] = []
        self._at: int | None = None
        self._from: int | None = None

    def add(self, packet: TrackPacket) -> Iterator[SoundSamples]:
        """The samples that no later join can cut."""
        stamped = round(packet.time * self._scale)
        if self._joins.detect_join(packet):
            self._cut(max(round((self._joins.start or 0) * self._scale), stamped))
        elif self._at is not None and stamped - self._at > _GAP * self.rate:
            self._fill(self._at, stamped)
        self._at = stamped if self._at is None else self._at
        for frame in self._decoder.decode(packet):
            self._resample(frame)
        while self._waiting and self._waiting[0].end < stamped - 2 * _NEAR * self.rate:
            yield self._waiting.pop(0)

    def flush(self) -> list[SoundSamples]:
        self._resample(None)
        return self._waiting

    def _resample(self, frame: av.AudioFrame | None) -> None:
        if frame and (kind := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._kind:
            self._resampler, self._kind = av.AudioResampler("fltp", self.layout, self.rate), kind
        with suppress(av.FFmpegError, ValueError):
            for part in self._resampler.resample(frame) if self._resampler else ():
                self._append(part.to_ndarray())

    def _append(self, values: np.ndarray) -> None:
        at = self._at or 0
        self._at, early = at + values.shape[1], 0 if self._from is None else max(self._from - at, 0)
        if early < values.shape[1]:
            self._waiting.append(SoundSamples(at + early, values[:, early:]))

    def _cut(self, join: int) -> None:
        self._resample(None)
        if self._at is not None and self._at < join:
            self._fill(self._at, join)
        self._waiting = [
            SoundSamples(at, values[:, : join - at]) for at, values in self._waiting if at < join
        ]
        self._decoder.restart()
        self._kind, self._resampler, self._at, self._from = ("", "", 0), None, None, join

    def _fill(self, start: int, stop: int) -> None:
        side, channels = round(_SILENCE * self.rate), av.AudioLayout(self.layout).nb_channels
        for a, b in (
            [(start, stop)] if stop - start <= 4 * side else [(start, start + side), (stop - side, stop)]
        ):
            self._at = a
            self._append(np.zeros((channels, b - a), np.float32))
