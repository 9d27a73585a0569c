"""Mend the timestamps of a file's packets, so that a clock which is reset or jumps invents no time."""

from typing import Any

from ..base.times import MPEG_WRAP_SECONDS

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
