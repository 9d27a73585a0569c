"""A camera's consecutive recordings as one clip."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, TypeVar

from ...base.clip import ClipFormat, Frame, SideTrack, TrackPacket
from ...base.errors import InputError, errors_blaming_input
from ...recorders.records import MAX_JITTER_SECONDS
from .reader import PacketSink
from .source import Source

_LEAST_GAP = 1.0
"""A shorter gap is closed, as names are only exact to a second."""
_MOST_MOVED = MAX_JITTER_SECONDS + 0.5
"""Joins are planned from packets, by which a recording's length is known only about."""
_LEAST_TICK = Fraction(1, 1_000_000)

Seconds = TypeVar("Seconds", float, Fraction)


class JoinKey(NamedTuple):
    """Recordings of one kind can be joined, as one header describes them all."""

    clip: ClipFormat
    tracks: tuple[SideTrack, ...]


def join_key_of(source: Source) -> JoinKey:
    return JoinKey(replace(source.format, tick=Fraction(1)), tuple(source.tracks))


class JoinedSource:
    """Reads as a Source does. A part starts at its own time, give or take a recorder's jitter.

    After a reading, ``counts`` holds each part's frames, and ``packet_counts`` its packets of each track.
    """

    def __init__(self, parts: list[Source]) -> None:
        self.parts, first = parts, parts[0]
        self.name, self.region, self.recorded = first.name, first.region, first.recorded
        self.format = replace(first.format, tick=_common_tick([part.format.tick for part in parts]))
        self.tracks, self.title, self.placing = first.tracks, first.title, first.placing
        self.frame_counts: list[int] = []
        self.packet_counts: list[list[int]] = []

    @property
    def files(self) -> list[Path]:
        return [path for part in self.parts for path in part.files]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for part in self.parts for note in part.notes))

    @property
    def count_hint(self) -> int | None:
        return sum(part.count_hint or 0 for part in self.parts) or None

    def note(self, text: str) -> None:
        self.parts[0].note(text)

    def __iter__(self) -> Iterator[Frame]:
        return self.read()

    def read(self, sink: PacketSink | None = None) -> Iterator[Frame]:
        tick, end, self.frame_counts, self.packet_counts = self.format.tick, 0, [], []
        for part in self.parts:
            start, scale = self._start(part, end * tick), part.format.tick / tick
            self.frame_counts.append(0)
            self.packet_counts.append([0] * len(self.tracks))

            def moved(packet: TrackPacket, start: Fraction = start) -> None:
                self.packet_counts[-1][packet.track] += 1
                if sink:
                    sink(packet._replace(time=packet.time + round(start / self.tracks[packet.track].tick)))

            offset, last = round(start / tick), end - 1
            for planes, time, duration, coded in _blamed(part, moved if sink else None):
                last = max(offset + round(time * scale), last + 1)
                duration = max(round(duration * scale), 1)
                end, self.frame_counts[-1] = last + duration, self.frame_counts[-1] + 1
                yield Frame(planes, last, duration, coded)

    def _start(self, part: Source, end: Fraction) -> Fraction:
        if not part.recorded or not self.recorded:
            return end
        start = Fraction(round(1000 * (part.recorded.seconds - self.recorded.seconds)), 1000)
        if part.is_one_picture:
            return max(start, end)
        if end - start > _MOST_MOVED and not part.placing.is_ordered_by_counter_only:
            with errors_blaming_input(part.name):
                raise InputError(
                    f"{part.name} overlaps the recording before it; run again to store it apart."
                )
        return joined_start(start, end)


def joined_start(start: Seconds, end: Seconds) -> Seconds:
    """Where a part with this ``start`` is put, after one with this ``end``."""
    return start if start - end >= _LEAST_GAP else end


def _common_tick(ticks: list[Fraction]) -> Fraction:
    """One in which the times of all are whole, or if that would be very short, the shortest of them."""
    common = Fraction(
        math.gcd(*(one.numerator for one in ticks)), math.lcm(*(one.denominator for one in ticks))
    )
    return common if common >= _LEAST_TICK else min(ticks)


def _blamed(part: Source, sink: PacketSink | None) -> Iterator[Frame]:
    with errors_blaming_input(part.name):
        yield from part.read(sink)


def combine_checksums(checksums: list[int]) -> int:
    return (
        checksums[0]
        if len(checksums) == 1
        else zlib.crc32(b"".join(one.to_bytes(4, "little") for one in checksums))
    )
