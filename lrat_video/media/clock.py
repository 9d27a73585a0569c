"""The times of a video's frames."""

from collections.abc import Sequence
from itertools import pairwise

import av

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
