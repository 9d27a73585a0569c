"""Read a camera's consecutive recordings as one clip.

``archive/plan.py`` decides which recordings go into one .lrat file, using ``join_key_of`` and
``joined_start``. The compressor reads them, or a single input, through a ``JoinedSource``, and makes one
checksum from the CRC-32s of their bytes with ``combine_checksums``. Each recording is a *part*, and is read
by a ``Source`` whose times start at 0. A *tick* is a clip's or a track's unit of time.
"""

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

# A gap between parts of fewer seconds than this is closed, as the times in names are only exact to a second.
_MIN_GAP = 1.0
# The most seconds by which a video may overlap the part before it. It is more than a recorder's jitter,
# because joins are planned from packets, which give a recording's length only roughly.
_MAX_OVERLAP = MAX_JITTER_SECONDS + 0.5
# The shortest tick, in seconds, that is made up to suit all parts.
_MIN_COMMON_TICK = Fraction(1, 1_000_000)

Seconds = TypeVar("Seconds", float, Fraction)


class JoinKey(NamedTuple):
    """What recordings must have in common to be joined, since one header describes them all."""

    clip: ClipFormat
    tracks: tuple[SideTrack, ...]


def join_key_of(source: Source) -> JoinKey:
    """Return a recording's format and tracks. Its tick is left out, as the parts' ticks may differ."""
    return JoinKey(replace(source.format, tick=Fraction(1)), tuple(source.tracks))


class JoinedSource:
    """One or more ``Source``s that read as one.

    A part starts at its recorded time. It follows the part before directly if that time is unknown, if the
    two would overlap, or if the gap between them would be under a second. There are two exceptions, in
    ``_start_seconds``: a single picture keeps even a short gap, and a video that overlaps by much is an
    error. The name, region, start time, tracks, title and ``attribution``, which names the camera, are those
    of the first part.

    Attributes:
        frame_counts: After a reading, the number of frames in each part.
        packet_counts: After a reading with a sink, the number of packets in each part, by track.
    """

    def __init__(self, parts: list[Source]) -> None:
        self.parts = parts
        first = parts[0]
        self.name = first.name
        self.region = first.region
        self.recorded = first.recorded
        self.format = replace(first.format, tick=_common_tick([part.format.tick for part in parts]))
        self.tracks = first.tracks
        self.title = first.title
        self.attribution = first.attribution
        self.frame_counts: list[int] = []
        self.packet_counts: list[list[int]] = []

    @property
    def files(self) -> list[Path]:
        """The files of all the parts, in order."""
        return [path for part in self.parts for path in part.files]

    @property
    def notes(self) -> list[str]:
        """The warnings about all the parts, each once."""
        return list(dict.fromkeys(note for part in self.parts for note in part.notes))

    @property
    def count_hint(self) -> int | None:
        """About how many frames there are, for progress bars only."""
        return sum(part.count_hint or 0 for part in self.parts) or None

    def note(self, text: str) -> None:
        """Warn the user, once."""
        self.parts[0].note(text)

    def __iter__(self) -> Iterator[Frame]:
        return self.read()

    def read(self, sink: PacketSink | None = None) -> Iterator[Frame]:
        """Yield the frames of all the parts, and give ``sink`` their tracks' packets, on one clock.

        A frame's ``coded``, the camera's own packets for it, is passed on unchanged.
        """
        tick = self.format.tick
        end = 0
        self.frame_counts = []
        self.packet_counts = []
        for part in self.parts:
            start_seconds = self._start_seconds(part, end * tick)
            tick_ratio = part.format.tick / tick
            self.frame_counts.append(0)
            self.packet_counts.append([0] * len(self.tracks))

            def shift_packet(packet: TrackPacket, start_seconds: Fraction = start_seconds) -> None:
                self.packet_counts[-1][packet.track] += 1
                if sink:
                    shift = round(start_seconds / self.tracks[packet.track].tick)
                    sink(packet._replace(time=packet.time + shift))

            offset = round(start_seconds / tick)
            joined_time = end - 1
            for planes, time, duration, coded in _read_part(part, shift_packet if sink else None):
                joined_time = max(offset + round(time * tick_ratio), joined_time + 1)
                duration = max(round(duration * tick_ratio), 1)
                end = joined_time + duration
                self.frame_counts[-1] += 1
                yield Frame(planes, joined_time, duration, coded)

    def _start_seconds(self, part: Source, previous_end: Fraction) -> Fraction:
        """Return where a part is put in the clip, given the seconds at which the part before it ends.

        A single picture keeps even a short gap. A video that overlaps by over ``_MAX_OVERLAP`` raises
        InputError, unless only a counter in its name orders it.
        """
        if not part.recorded or not self.recorded:
            return previous_end
        start = Fraction(round(1000 * (part.recorded.seconds - self.recorded.seconds)), 1000)
        if part.is_one_picture:
            return max(start, previous_end)
        if previous_end - start > _MAX_OVERLAP and not part.attribution.is_ordered_by_counter_only:
            # The error is marked with this part's name, so that the archive writes the file without the part.
            # The next run then finds the other parts stored, and puts this one in another file.
            with errors_blaming_input(part.name):
                raise InputError(
                    f"{part.name} overlaps the recording before it; run again to store it apart."
                )
        return joined_start(start, previous_end)


def joined_start(start: Seconds, previous_end: Seconds) -> Seconds:
    """Return where a part is put: at its ``start`` after a real gap, and otherwise at ``previous_end``."""
    return start if start - previous_end >= _MIN_GAP else previous_end


def _common_tick(ticks: list[Fraction]) -> Fraction:
    """Return the longest tick that divides all of these, or if that is very short, the shortest of them."""
    common = Fraction(
        math.gcd(*(tick.numerator for tick in ticks)), math.lcm(*(tick.denominator for tick in ticks))
    )
    return common if common >= _MIN_COMMON_TICK else min(ticks)


def _read_part(part: Source, sink: PacketSink | None) -> Iterator[Frame]:
    """Yield a part's frames. Any error is marked as coming from that part."""
    with errors_blaming_input(part.name):
        yield from part.read(sink)


def combine_checksums(checksums: list[int]) -> int:
    """Return one CRC-32 of some 32-bit numbers, such as the parts' checksums, or the number if only one."""
    if len(checksums) == 1:
        return checksums[0]
    return zlib.crc32(b"".join(checksum.to_bytes(4, "little") for checksum in checksums))
