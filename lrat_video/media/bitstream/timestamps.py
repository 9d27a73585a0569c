"""Turn a file's timestamps into times that rise, even where its clock is set back.

This takes two steps. ``demux.py`` passes each packet through a ``TimestampFixer`` before it is decoded, and
``read/video.py`` passes each decoded frame through a ``FrameClock``. The functions at the end measure a
video from its packets alone. A *tick* is the stream's unit of time. A jump forward stays as a gap, unless the
caller asks with ``max_step`` for the gap to be *closed*, which is to move all later packets back by it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import av

from ...base.times import MPEG_WRAP_SECONDS

# MPEG timestamps wrap to 0 after 26.5 hours, and FFmpeg then counts on beyond that time. So a real wrap looks
# like a small step forward. If a step lands beyond 26.5 hours and is longer than these seconds, it is taken
# for a clock that was set back.
_MAX_STEP_ACROSS_WRAP = 3600.0
# The most frames by which H.264 and HEVC decode out of order.
_MAX_REORDERED_FRAMES = 16
# A frame's stated duration of one tick is believed only if frames are at most this many ticks apart.
_MAX_STEP_FOR_ONE_TICK = 4


class TimestampFixer:
    """Takes the packets of the streams that are being read, in file order, and shifts their times in place.

    FFmpeg takes an MPEG timestamp that is over a minute before the file's first for a wrap, and adds 26.5
    hours. That is undone here, and ``FrameClock`` then carries on across the step.

    With ``max_step``, a jump ahead by more than these seconds is closed too, and a packet of video or sound
    that lasts longer than that gets a duration of one tick. The video reader sets ``max_step`` for a
    recording whose jumps are judged to be false.

    Attributes:
        has_shifted: Some packet's timestamps have been changed, so the length in the header may not hold.
    """

    def __init__(self, is_mpeg: bool, max_step: float | None) -> None:
        self.has_shifted = False
        self._is_mpeg = is_mpeg
        self._max_step = max_step
        self._last_unwrapped: float | None = None
        self._last_end: float | None = None
        # The seconds to add to a packet from before the last jump, and to one from after it. Both are kept,
        # since one stream's packets from before the jump may follow another stream's from after it.
        self._shifts = [0.0]

    def fix(self, packet: Any) -> None:
        """Correct the timestamps of the next PyAV packet."""
        ticks = packet.dts if packet.dts is not None else packet.pts
        if ticks is None or not (self._is_mpeg or self._max_step):
            return
        tick = packet.time_base.numerator / packet.time_base.denominator
        stated_seconds = ticks * tick
        seconds = self._undo_false_wrap(stated_seconds)
        if self._max_step:
            seconds = self._close_jump(seconds, packet, tick, self._max_step)

        if shift := round((seconds - stated_seconds) / tick):
            self.has_shifted = True
            packet.pts = None if packet.pts is None else packet.pts + shift
            packet.dts = None if packet.dts is None else packet.dts + shift

    def _undo_false_wrap(self, seconds: float) -> float:
        """Return a packet's time without the 26.5 hours that FFmpeg added for a clock that was set back."""
        last = seconds if self._last_unwrapped is None else self._last_unwrapped
        if self._is_mpeg and seconds >= MPEG_WRAP_SECONDS and seconds - last > _MAX_STEP_ACROSS_WRAP:
            seconds -= MPEG_WRAP_SECONDS
        self._last_unwrapped = seconds
        return seconds

    def _close_jump(self, seconds: float, packet: Any, tick: float, max_step: float) -> float:
        """Return a packet's time with all jumps so far taken out. Only video and sound can start a jump."""
        last_end = seconds if self._last_end is None else self._last_end
        # Take the shift that puts this packet nearest to the end of the last one.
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


class _ClockState(NamedTuple):
    """A frame's timestamp, and the ticks that a ``FrameClock`` added to it."""

    timestamp: int
    offset: int


class FrameClock:
    """Gives frames rising times from 0, even if the file's timestamps are missing, repeat or jump back.

    A step back is taken for a reset of the file's clock, and all later frames are moved on by it. But if the
    very next frame is back on the old clock, only one frame was stamped too early, and no others are moved.
    Nor are they if a frame's timestamp repeats the last one, and that frame is put one tick later. Recorders
    that stamp frames on arrival do both all the time, so moving all later frames would stretch the recording.

    Attributes:
        usual_duration: The ticks that a frame lasts at the nominal frame rate.
        offset: The ticks that are added to the file's timestamps. None until a frame has had one.
        time: The tick at which the last frame starts.
        duration: The ticks that the last frame lasts.
    """

    def __init__(self, usual_duration: int) -> None:
        self.usual_duration = usual_duration
        self.offset: int | None = None
        self.time = -usual_duration
        self.duration = usual_duration
        self._last_timestamp = 0
        self._has_risen = False
        # If the last frame stepped back, the clock as it was before that frame.
        self._clock_before_step: _ClockState | None = None

    def next_timing(self, frame: av.VideoFrame | None) -> tuple[int, int]:
        """Return the next frame's time and duration, in ticks. Pass None if the format has no times."""
        timestamp = None if frame is None else frame.best_effort_timestamp
        previous_time = self.time
        self.time = self.time + self.duration if timestamp is None else self._time_of(timestamp)

        # Some formats state a duration of one tick for every frame, however far apart the frames are.
        # So one tick is believed only if the frames are close together, and a duration of 0 never is.
        step = min(self.usual_duration, self.time - previous_time)
        min_believable = 2 if step > _MAX_STEP_FOR_ONE_TICK else 1
        if frame is not None and frame.duration >= min_believable:
            self.duration = frame.duration
        else:
            self.duration = self.usual_duration
        return self.time, self.duration

    def _time_of(self, timestamp: int) -> int:
        """Return the time of the next frame, which has this timestamp, and change ``offset`` at a reset."""
        last_frame_end = self.time + self.duration
        is_first = self.offset is None
        before_step = self._clock_before_step
        self._clock_before_step = None
        if self.offset is None:
            self.offset = last_frame_end - timestamp
        elif timestamp < self._last_timestamp:
            self._clock_before_step = _ClockState(self._last_timestamp, self.offset)
            self.offset = last_frame_end - timestamp
        elif before_step and timestamp > before_step.timestamp:
            self.offset = before_step.offset
        self._has_risen |= not is_first and timestamp > self._last_timestamp
        self._last_timestamp = timestamp

        # Timestamps that have never risen tell nothing, so the frames follow at the nominal rate.
        return max(timestamp + self.offset, self.time + 1) if self._has_risen else last_frame_end


class PacketTiming(NamedTuple):
    """A video packet's time and duration, in ticks. They are None and 0 if the file states none."""

    time: int | None
    duration: int


def ticks_spanned(packets: Sequence[PacketTiming], usual_duration: int) -> int:
    """Estimate where a ``FrameClock`` would end, from the packets in decoding order.

    The packets fall into runs, whose lengths are added up. A run ends where the file's clock steps back by
    more than reordering explains. A packet with no time adds ``usual_duration`` ticks.
    """
    earlier_runs = 0
    run_first = None
    run_last = 0
    for time, _ in packets:
        if time is None:
            run_last += usual_duration
        elif run_first is None or time < run_last - _MAX_REORDERED_FRAMES * usual_duration:
            earlier_runs += 0 if run_first is None else run_last - run_first + usual_duration
            run_first = time
            run_last = time
        else:
            run_first = min(run_first, time)
            run_last = max(run_last, time)

    final_duration = packets[-1].duration if packets and packets[-1].duration > 1 else usual_duration
    # If no packet has a time, ``run_last`` is already the sum of their usual durations.
    return earlier_runs + run_last - run_first + final_duration if run_first is not None else run_last


def ticks_jumped(packets: Sequence[PacketTiming], max_step: float) -> int:
    """Return the sum, in ticks, of the steps ahead that exceed ``max_step``, which is in ticks here."""
    times = [packet.time for packet in packets if packet.time is not None]
    return sum(later - earlier for earlier, later in pairwise(times) if later - earlier > max_step)
