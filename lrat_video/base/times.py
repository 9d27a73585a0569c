"""Time zones, and the times, durations and periods that users and recorders write.

* *Epoch seconds* count from the start of 1970 in UTC.
* A *wall time* is what a clock shows. One that names no zone is in the camera's local time.
* A *UTC offset* is in seconds east of UTC.

A camera's zone is kept as a table of offsets, so that a .lrat file can hold it, and any machine can read
it without a zone database. ``StartTime`` dates a clip, and ``Period`` turns ``--from`` and ``--to`` into
parts of it.
"""

import bisect
import datetime as dt
import functools
import math
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from .errors import InputError

SECONDS_PER_DAY = 86400
# Where the start time of a clip can come from. A .lrat file stores the index, so the order is fixed.
START_TIME_SOURCES = "tags", "path", "modification time"
# Dates before this year are not believed: a recorder whose clock was never set writes 1904, 1970 or 1980.
EARLIEST_YEAR = 1990
# The year 3000, in epoch seconds.
MAX_EPOCH_SECONDS = 32_503_680_000
# Seconds by which a recorder's clock can be ahead of ours, if one of them has the wrong zone.
MAX_CLOCK_LEAD = 26 * 3600
# The seconds after which MPEG's timestamps wrap: 33 bits at 90 kHz, or 26.5 hours.
MPEG_WRAP_SECONDS = (1 << 33) / 90_000

_EPOCH = dt.datetime(1970, 1, 1)
# The epoch seconds at which a zone's offset is looked up to build its table: every five days from 1970 to
# 2100. Clocks that change and change back between two of these are not noticed.
_PROBE_TIMES = range(SECONDS_PER_DAY, 4_102_444_800, 5 * SECONDS_PER_DAY)
_SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
# Times of day are matched only in a clip's first so many seconds (12 years), to bound the list of days.
_MAX_RECURRING_SECONDS = 4e8

# One end of a period: seconds from a clip's start, a time of day, a whole day, or a moment.
TimeBound = float | dt.time | dt.date | dt.datetime


class TimeZone(NamedTuple):
    """A time zone, as a table of its UTC offsets. The methods take times in epoch seconds.

    Attributes:
        changes: The epoch seconds at which the offset changes, in order.
        offsets: The offset before the first change, and then that after each change.
        name: Such as "Europe/Berlin". It may be empty.
    """

    changes: tuple[int, ...]
    offsets: tuple[int, ...]
    name: str = ""

    def offset_at(self, seconds: float) -> int:
        """Return the UTC offset at this time."""
        return self.offsets[bisect.bisect(self.changes, seconds)]

    def datetime_at(self, seconds: float) -> dt.datetime:
        """Return the wall time at this time, with its UTC offset attached."""
        offset = dt.timedelta(seconds=self.offset_at(seconds))
        return (_EPOCH + dt.timedelta(seconds=seconds) + offset).replace(tzinfo=dt.timezone(offset))

    def label_at(self, seconds: float) -> str:
        """Return the zone's name, or else its offset at this time, such as "UTC+01:00"."""
        return self.name or self.datetime_at(seconds).tzname() or ""

    def epoch_candidates(self, wall: dt.datetime) -> list[float]:
        """Return the epoch seconds at which the zone's clocks show this wall time.

        There are two in the hour that is repeated in autumn. A time that the clocks skip in spring is read
        with the offset from before the change. A time that has its own offset is read with that.
        """
        if wall.tzinfo:
            return [wall.timestamp()]
        wall_seconds = as_if_utc(wall)
        # The distinct offsets of the day before and the day after, in that order.
        offsets = list(
            dict.fromkeys(self.offset_at(wall_seconds + days * SECONDS_PER_DAY) for days in (-1, 1))
        )
        valid = [offset for offset in offsets if self.offset_at(wall_seconds - offset) == offset]
        return [wall_seconds - offset for offset in valid or offsets[:1]]

    def trimmed_to(self, first: float, last: float) -> "TimeZone":
        """Return the zone with only as much of its table as the times from ``first`` to ``last`` need."""
        low = bisect.bisect(self.changes, first)
        high = bisect.bisect(self.changes, last)
        return TimeZone(self.changes[low:high], self.offsets[low : high + 1], self.name)

    def constant_offset_spans(self, first: float, last: float) -> Iterator[tuple[float, float, int]]:
        """Cut the times from ``first`` to ``last`` at each change, and yield each start, end and offset."""
        zone = self.trimmed_to(first, last)
        for (start, end), offset in zip(pairwise([first, *zone.changes, last]), zone.offsets, strict=True):
            yield start, end, offset


def as_if_utc(wall: dt.datetime) -> float:
    """Return the epoch seconds at which a clock in UTC shows this wall time."""
    return wall.replace(tzinfo=dt.UTC).timestamp()


def fixed_zone(offset: int) -> TimeZone:
    """Return a zone without a name that always has this UTC offset."""
    return TimeZone((), (offset,))


def parse_utc_offset(text: str) -> int | None:
    """Return the UTC offset in text such as Z, +01:00, -0500 or GMT+1, or None if it is not one."""
    match = re.fullmatch(r"(?:Z|UTC|GMT)? ?(?:([+-])(0?[0-9]|1[0-4])(?:[-:_.]?([0-5][0-9]))?)?", text.upper())
    if not match or not text.strip():
        return None
    sign, hours, minutes = match.groups()
    seconds = 3600 * int(hours or 0) + 60 * int(minutes or 0)
    return -seconds if sign == "-" else seconds


def local_zone() -> TimeZone:
    """Return the zone in which this machine keeps time. It need not have a name."""
    return _local_zone(os.environ.get("TZ"), time.tzname, time.timezone)


@functools.cache
def _local_zone(tz_variable: str | None, *_cache_key: object) -> TimeZone:
    """Tabulate the machine's zone. ``_cache_key`` only makes the cache miss if that zone has changed."""
    name = (tz_variable or os.path.realpath("/etc/localtime")).removeprefix(":").rpartition("zoneinfo/")[2]
    is_zone_name = re.fullmatch(r"UTC|[A-Z][A-Za-z]+(/[A-Za-z][\w+-]*)+", name)
    return _tabulate_zone(lambda seconds: time.localtime(seconds).tm_gmtoff, name if is_zone_name else "")


def parse_zone(value: object) -> TimeZone:
    """Return the zone that ``--zone`` gives by name or as a UTC offset, or raise InputError."""
    import zoneinfo

    if isinstance(value, str):
        offset = parse_utc_offset(value)
        if offset is not None:
            return fixed_zone(offset)._replace(name="" if offset else "UTC")
        with suppress(KeyError, ValueError, OSError):
            return _zone_from_tzinfo(zoneinfo.ZoneInfo(value), value)
    raise InputError(f"{value!r} is not a zone; write such as Europe/Berlin, UTC or +01:00.")


@functools.cache
def _zone_from_tzinfo(tzinfo: dt.tzinfo, name: str) -> TimeZone:
    def offset_at(seconds: int) -> int:
        offset = dt.datetime.fromtimestamp(seconds, tzinfo).utcoffset() or dt.timedelta()
        return int(offset.total_seconds())

    return _tabulate_zone(offset_at, name)


def _tabulate_zone(offset_at: Callable[[int], int], name: str) -> TimeZone:
    """Build a zone's table by probing its offset, and finding the second of each change by bisection."""
    changes = []
    offsets = [offset_at(_PROBE_TIMES[0])]
    for before, after in pairwise(_PROBE_TIMES):
        if offset_at(after) != offsets[-1]:
            span = range(before, after + 1)
            first_changed = bisect.bisect(span, False, key=lambda seconds: offset_at(seconds) != offsets[-1])
            changes.append(span[first_changed])
            offsets.append(offset_at(after))
    return TimeZone(tuple(changes), tuple(offsets), name)


class StartTime(NamedTuple):
    """When a clip starts, in epoch seconds, and which of ``START_TIME_SOURCES`` that was taken from."""

    seconds: float
    source: str


def format_iso_time(seconds: float, zone: TimeZone) -> str:
    """Return epoch seconds as ISO 8601 in this zone, with milliseconds only if there are any.

    Times outside the years 1970 to 3000 are clamped.
    """
    moment = zone.datetime_at(round(min(max(seconds, 0), MAX_EPOCH_SECONDS), 3))
    text = moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
    return text.replace("+00:00", "Z")


def parse_duration(text: str) -> float:
    """Return the seconds in text such as 90, 10s, 1h30m or 7d. Other text raises ValueError."""
    text = text.strip().lower()
    parts = re.findall(r"([0-9.]+) *(min|[smhdw]?) *", text)
    if not re.fullmatch(r"([0-9.]+ *(min|[smhdw]) *)+|[0-9.]+", text):
        raise ValueError(text)
    return sum(float(number) * _SECONDS_PER_UNIT[unit] for number, unit in parts)


def parse_time_bound(value: object) -> TimeBound:
    """Parse a value of ``--from`` or ``--to``, or raise InputError. Date and time objects pass through."""
    if isinstance(value, dt.date | dt.time):
        return value
    text = str(value).strip()
    try:
        if re.fullmatch(r"[0-9]{1,2}:[0-9:.]+", text):
            return dt.time.fromisoformat(text if text[2] == ":" else f"0{text}")
        if re.match(r"[0-9]{4}-", text):
            is_date_alone = len(text) == len("2024-03-05")
            return dt.date.fromisoformat(text) if is_date_alone else dt.datetime.fromisoformat(text)
        return parse_duration(text)
    except ValueError:
        raise InputError(
            f"{text!r} is not a time; write 14:07, 2024-03-05, 2024-03-05T14:07:30 or 90s."
        ) from None


class Period(NamedTuple):
    """The time that ``--from`` and ``--to`` select. None leaves that end open.

    A date as ``until`` includes that day. Times of day recur every day, and may span midnight.
    """

    since: TimeBound | None = None
    until: TimeBound | None = None

    def ending_on_first_day(self) -> "Period":
        """Return a period from a date to a time of day as one range, which ends when that time comes."""
        if not (isinstance(self.since, dt.date) and isinstance(self.until, dt.time)):
            return self
        start = (
            self.since if isinstance(self.since, dt.datetime) else dt.datetime.combine(self.since, dt.time())
        )
        end = dt.datetime.combine(start.date(), self.until, self.until.tzinfo or start.tzinfo)
        if as_if_utc(end) < as_if_utc(start) and end.date() < dt.date.max:
            end += dt.timedelta(days=1)
        return Period(start, end)

    def windows(
        self, clip_start: float | None, duration: float, zone: TimeZone
    ) -> Iterator[tuple[float, float]]:
        """Yield the start and end of each part of the period that touches a clip, in seconds from its start.

        A window is not cut to the clip, so it may start below 0 or end at infinity. If the UTC offset changes
        within the clip, a window that spans the change is yielded as two.

        Args:
            clip_start: In epoch seconds. With None, the clip starts at 00:00, and no date selects it.
            duration: The clip's length in seconds.
            zone: The camera's zone.
        """
        origin = clip_start or 0
        # Wall times shift when the clocks change, so each span between changes is taken by itself.
        spans: list[tuple[float, float, int]]
        if clip_start is None:
            spans = [(0, duration, 0)]
        else:
            spans = list(zone.constant_offset_spans(origin, origin + duration))

        for index, (span_start, span_end, utc_offset) in enumerate(spans):
            low = _seconds_into_clip(self.since, clip_start, utc_offset, is_end=False)
            if index > 0:
                low = max(low, span_start - origin)
            high = _seconds_into_clip(self.until, clip_start, utc_offset, is_end=True)
            if index + 1 < len(spans):
                high = min(high, span_end - origin)

            since_midnight = (origin + utc_offset) % SECONDS_PER_DAY
            for daily_start, daily_end in self._daily_windows(since_midnight, duration):
                start = max(daily_start, low)
                end = min(daily_end, high)
                # A window that ends just as the clip starts misses it, unless it also starts then.
                ends_before_the_clip = end < 0 or (end == 0 and start < 0)
                if start <= end and not ends_before_the_clip and start < duration:
                    yield start, end

    def windows_or_offsets(
        self, clip_start: float | None, duration: float, zone: TimeZone
    ) -> list[tuple[float, float]]:
        """Return the ``windows`` of a single clip. If there are none, count times of day from its start.

        So 0:01:30 to 0:02:00 means seconds 90 to 120 of a clip that was recorded at 14:00. But "from 0:01:30"
        alone covers the rest of the day, and so all of that clip.
        """
        return list(self.windows(clip_start, duration, zone)) or list(self.windows(None, duration, zone))

    def _daily_windows(self, since_midnight: float, duration: float) -> list[tuple[float, float]]:
        """Return what the bounds that are times of day select on each day, in seconds from a clip's start.

        The clip starts ``since_midnight`` seconds into its day. With no such bound, everything is selected.
        """
        since = _seconds_of_day(self.since)
        until = _seconds_of_day(self.until)
        if since is None and until is None:
            return [(-math.inf, math.inf)]

        start = since or 0
        end = SECONDS_PER_DAY if until is None else until
        if until is not None and until < start:  # The window runs over midnight.
            end += SECONDS_PER_DAY

        # The day before the clip's first counts too, as its window may run over midnight into the clip.
        full_days = int(min(duration, _MAX_RECURRING_SECONDS) // SECONDS_PER_DAY)
        midnights = (SECONDS_PER_DAY * day - since_midnight for day in range(-1, full_days + 2))
        return [(midnight + start, midnight + end) for midnight in midnights]


def _seconds_of_day(bound: TimeBound | None) -> float | None:
    """Return the seconds since midnight of a bound that is a time of day, and None for any other."""
    if not isinstance(bound, dt.time):
        return None
    return as_if_utc(dt.datetime.combine(dt.date(1970, 1, 1), bound))


def _seconds_into_clip(
    bound: TimeBound | None, clip_start: float | None, utc_offset: int, *, is_end: bool
) -> float:
    """Return one end of a period in seconds from a clip's start.

    A time of day counts as an open end here, because ``Period._daily_windows`` applies it.
    """
    open_end = math.inf if is_end else -math.inf
    if bound is None or isinstance(bound, dt.time):
        return open_end
    if not isinstance(bound, dt.date):
        return bound  # It is in seconds from the clip's start already.
    if clip_start is None:
        return -open_end  # The clip has no date, so make the window empty.

    if not isinstance(bound, dt.datetime):
        midnight = as_if_utc(dt.datetime.combine(bound, dt.time()))
        if is_end:
            midnight += SECONDS_PER_DAY
        return midnight - utc_offset - clip_start
    epoch_seconds = bound.timestamp() if bound.tzinfo else as_if_utc(bound) - utc_offset
    return epoch_seconds - clip_start
