"""Mend the timestamps of a file's packets, so that a clock which is reset or jumps invents no time.

The times of a video's frames.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import av

from ...base.times import MPEG_WRAP_SECONDS

# A step of more than these seconds across the wrap is taken for a clock that was set back.
_MAX_STEP_ACROSS_WRAP = 3600.0


class TimestampFixer:
    """Takes every packet of a file in turn, and shifts its timestamps in place.

    FFmpeg takes an MPEG timestamp that steps back by over a minute for a wrap, and adds 26.5 hours.
    That is undone here, and ``Clock`` then carries on across the step. With ``max_step``, a jump ahead by
    more than these seconds is closed too.
    """

    def __init__(self, is_mpeg: bool, max_step: float | None) -> None:
        self.has_shifted = False
        self._is_mpeg = is_mpeg
        self._max_step = max_step
        self._last_unwrapped: float | None = None
        self._last_end: float | None = None
        self._shifts = [0.0]
        """In seconds: that before the last jump, and that after. The streams do not all jump at once."""

    def fix(self, packet: Any) -> None:
        ticks = packet.dts if packet.dts is not None else packet.pts
        if ticks is None or not (self._is_mpeg or self._max_step):
            return
        tick = packet.time_base.numerator / packet.time_base.denominator
        stated = ticks * tick
        seconds = self._unwrapped(stated)
        if self._max_step:
            seconds = self._closed_up(seconds, packet, tick, self._max_step)
        if shift := round((seconds - stated) / tick):
            self.has_shifted = True
            packet.pts = None if packet.pts is None else packet.pts + shift
            packet.dts = None if packet.dts is None else packet.dts + shift

    def _unwrapped(self, seconds: float) -> float:
        last = seconds if self._last_unwrapped is None else self._last_unwrapped
        if self._is_mpeg and seconds >= MPEG_WRAP_SECONDS and seconds - last > _MAX_STEP_ACROSS_WRAP:
            seconds -= MPEG_WRAP_SECONDS
        self._last_unwrapped = seconds
        return seconds

    def _closed_up(self, seconds: float, packet: Any, tick: float, max_step: float) -> float:
        last_end = seconds if self._last_end is None else self._last_end
        shifted = min((seconds + shift for shift in self._shifts), key=lambda time: abs(time - last_end))
        if packet.stream.type not in ("video", "audio"):
            return shifted
        if shifted - last_end > max_step:
            self._shifts = [self._shifts[-1], last_end - seconds]
            shifted = last_end
        # An MP4 gives the packet before a jump all of that jump as its duration.
        if (packet.duration or 0) * tick > max_step:
            packet.duration = 1
        self._last_end = shifted + (packet.duration or 0) * tick
        return shifted


_REORDERED = 16
"""The most frames by which H.264 and HEVC decode out of order."""


class FrameClock:
    """Rising times from 0, whether the file's own are missing, repeat or jump back."""

    def __init__(self, usual: int) -> None:
        self.usual_duration = usual
        self.offset: int | None = None
        self.time, self.duration = -usual, usual

    def next_timing(self, frame: av.VideoFrame | None) -> tuple[int, int]:
        given = None if frame is None else frame.best_effort_timestamp
        expected, before = self.time + self.duration, self.time
        if given is not None and (self.offset is None or given + self.offset <= self.time):
            self.offset = expected - given
        self.time = expected if given is None or self.offset is None else given + self.offset
        # Some formats give every frame one tick, however far apart they are.
        is_believable = frame is not None and frame.duration > (
            min(self.usual_duration, self.time - before) > 4
        )
        self.duration = frame.duration if frame is not None and is_believable else self.usual_duration
        return self.time, self.duration


def ticks_spanned(packets: Sequence[tuple[int | None, int]], usual: int) -> int:
    """About where a ``FrameClock`` ends, from each packet's time and duration in the order of decoding."""
    total, first, last = 0, None, 0
    for time, _ in packets:
        if time is None:
            last += usual
        elif first is None or time < last - _REORDERED * usual:  # The file's clock starts, or jumps back.
            total += 0 if first is None else last - first + usual
            first = last = time
        else:
            first, last = min(first, time), max(last, time)
    final = packets[-1][1] if packets and packets[-1][1] > 1 else usual
    return total + last - first + final if first is not None else last


def ticks_jumped(packets: Sequence[tuple[int | None, int]], max_step: float) -> int:
    """Return the ticks in all jumps ahead by more than ``max_step``, from each packet's time and duration."""
    times = [time for time, _ in packets if time is not None]
    return sum(later - earlier for earlier, later in pairwise(times) if later - earlier > max_step)
