"""A camera's zone as a table, which a file can hold and any machine can read.

Times as users and recorders write them. Those without a zone are the camera's local time.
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
_PROBES = range(SECONDS_PER_DAY, 4_102_444_800, 5 * SECONDS_PER_DAY)
"""From 1970 to 2100. Clocks that change and change back between two of these are not noticed."""
_EPOCH = dt.datetime(1970, 1, 1)


class TimeZone(NamedTuple):
    """``offsets`` are seconds east of UTC: before the first of ``changes``, and after each."""

    changes: tuple[int, ...]
    offsets: tuple[int, ...]
    name: str = ""

    def offset_at(self, seconds: float) -> int:
        return self.offsets[bisect.bisect(self.changes, seconds)]

    def datetime_at(self, seconds: float) -> dt.datetime:
        offset = dt.timedelta(seconds=self.offset_at(seconds))
        return (_EPOCH + dt.timedelta(seconds=seconds) + offset).replace(tzinfo=dt.timezone(offset))

    def label_at(self, seconds: float) -> str:
        return self.name or self.datetime_at(seconds).tzname() or ""

    def epoch_candidates(self, wall: dt.datetime) -> list[float]:
        """When its clocks show this: twice in autumn. What they skip is read as before they changed."""
        if wall.tzinfo:
            return [wall.timestamp()]
        shown = as_if_utc(wall)
        offsets = dict.fromkeys(self.offset_at(shown + days * SECONDS_PER_DAY) for days in (-1, 1))
        found = [shown - offset for offset in offsets]
        return [
            one for one, offset in zip(found, offsets, strict=True) if self.offset_at(one) == offset
        ] or found[:1]

    def trimmed_to(self, first: float, last: float) -> "TimeZone":
        """Only as much of the table as these times need."""
        low, high = bisect.bisect(self.changes, first), bisect.bisect(self.changes, last)
        return TimeZone(self.changes[low:high], self.offsets[low : high + 1], self.name)

    def constant_offset_spans(self, first: float, last: float) -> Iterator[tuple[float, float, int]]:
        """The start, end and offset of each part of these times in which the clocks do not change."""
        own = self.trimmed_to(first, last)
        for (start, end), offset in zip(pairwise([first, *own.changes, last]), own.offsets, strict=True):
            yield start, end, offset


def as_if_utc(wall: dt.datetime) -> float:
    return wall.replace(tzinfo=dt.UTC).timestamp()


def fixed_zone(offset: int) -> TimeZone:
    return TimeZone((), (offset,))


def parse_utc_offset(text: str) -> int | None:
    """Seconds east of UTC, from such as Z, +01:00, -0500 or GMT+1."""
    found = re.fullmatch(r"(?:Z|UTC|GMT)? ?(?:([+-])(0?[0-9]|1[0-4])(?:[-:_.]?([0-5][0-9]))?)?", text.upper())
    if not found or not text.strip():
        return None
    return (3600 * int(found[2] or 0) + 60 * int(found[3] or 0)) * (-1 if found[1] == "-" else 1)


def local_zone() -> TimeZone:
    """As this machine keeps time. Its zone need not have a name."""
    return _local_zone(os.environ.get("TZ"), time.tzname, time.timezone)


@functools.cache
def _local_zone(setting: str | None, *_: object) -> TimeZone:
    name = (setting or os.path.realpath("/etc/localtime")).removeprefix(":").rpartition("zoneinfo/")[2]
    is_a_name = re.fullmatch(r"UTC|[A-Z][A-Za-z]+(/[A-Za-z][\w+-]*)+", name)
    return _probed(lambda seconds: time.localtime(seconds).tm_gmtoff, name if is_a_name else "")


def parse_zone(given: object) -> TimeZone:
    """For ``--zone``."""
    import zoneinfo

    if isinstance(given, str):
        if (offset := parse_utc_offset(given)) is not None:
            return fixed_zone(offset)._replace(name="" if offset else "UTC")
        with suppress(KeyError, ValueError, OSError):
            return _of_rules(zoneinfo.ZoneInfo(given), given)
    raise InputError(f"{given!r} is not a zone; write such as Europe/Berlin, UTC or +01:00.")


@functools.cache
def _of_rules(rules: dt.tzinfo, name: str) -> TimeZone:
    def offset(seconds: int) -> int:
        return int((dt.datetime.fromtimestamp(seconds, rules).utcoffset() or dt.timedelta()).total_seconds())

    return _probed(offset, name)


def _probed(offset: Callable[[int], int], name: str) -> TimeZone:
    changes, offsets = [], [offset(_PROBES[0])]
    for before, after in pairwise(_PROBES):
        if offset(after) != offsets[-1]:
            span = range(before, after + 1)
            changes.append(span[bisect.bisect(span, False, key=lambda at: offset(at) != offsets[-1])])
            offsets.append(offset(after))
    return TimeZone(tuple(changes), tuple(offsets), name)


START_TIME_SOURCES = "tags", "path", "modification time"
EARLIEST_YEAR = 1990
"""A recorder whose clock was never set writes 1904, 1970 or 1980."""
MAX_EPOCH_SECONDS = 32_503_680_000
"""The year 3000, in seconds since 1970."""
MPEG_WRAP_SECONDS = (1 << 33) / 90_000
"""The seconds after which MPEG's timestamps wrap: 33 bits at 90 kHz, or 26.5 hours."""
TimeBound = float | dt.time | dt.date | dt.datetime
"""Seconds from a clip's start, a time of day, a whole day, or a moment."""

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


class StartTime(NamedTuple):
    """When a clip starts, in seconds since 1970, and which of ``START_TIME_SOURCES`` told."""

    seconds: float
    source: str


def format_iso_time(seconds: float, zone: TimeZone) -> str:
    moment = zone.datetime_at(round(min(max(seconds, 0), MAX_EPOCH_SECONDS), 3))
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds").replace(
        "+00:00", "Z"
    )


def parse_duration(text: str) -> float:
    """Seconds in text such as 90, 10s, 1h30m or 7d."""
    parts = re.findall(r"([0-9.]+) *(min|[smhdw]?) *", text := text.strip().lower())
    if not re.fullmatch(r"([0-9.]+ *(min|[smhdw]) *)+|[0-9.]+", text):
        raise ValueError(text)
    return sum(float(number) * _UNITS[unit] for number, unit in parts)


def parse_time_bound(given: object) -> TimeBound:
    if isinstance(given, dt.date | dt.time):
        return given
    text = str(given).strip()
    try:
        if re.fullmatch(r"[0-9]{1,2}:[0-9:.]+", text):
            return dt.time.fromisoformat(text if text[2] == ":" else f"0{text}")
        if re.match(r"[0-9]{4}-", text):
            return dt.date.fromisoformat(text) if len(text) == 10 else dt.datetime.fromisoformat(text)
        return parse_duration(text)
    except ValueError:
        raise InputError(
            f"{text!r} is not a time; write 14:07, 2024-03-05, 2024-03-05T14:07:30 or 90s."
        ) from None


class Period(NamedTuple):
    """What ``--from`` and ``--to`` select. A date as ``until`` includes that day; times of day recur."""

    since: TimeBound | None = None
    until: TimeBound | None = None

    def windows(
        self, recorded: float | None, duration: float, zone: TimeZone
    ) -> Iterator[tuple[float, float]]:
        """Its parts that touch a clip, in seconds from its start. With no date, a clip starts at 00:00."""
        origin = recorded or 0
        parts = (
            [(0, duration, 0)]
            if recorded is None
            else list(zone.constant_offset_spans(origin, origin + duration))
        )
        for number, (first, last, offset) in enumerate(parts):
            low = max(
                _offset(self.since, recorded, offset, -math.inf), first - origin if number else -math.inf
            )
            high = _offset(self.until, recorded, offset, math.inf)
            high = min(high, last - origin) if number + 1 < len(parts) else high
            for a, b in self._daily((origin + offset) % SECONDS_PER_DAY, duration):
                if max(a, low, 0) <= min(b, high) and max(a, low) < duration:
                    yield max(a, low), min(b, high)

    def windows_or_offsets(
        self, recorded: float | None, duration: float, zone: TimeZone
    ) -> list[tuple[float, float]]:
        """For one clip. A time of day that it does not have, such as 0:01:30, is counted from its start."""
        return list(self.windows(recorded, duration, zone)) or list(self.windows(None, duration, zone))

    def _daily(self, since_midnight: float, duration: float) -> list[tuple[float, float]]:
        """What its times of day select, of a clip that starts so long after midnight."""
        since, until = (_of_the_day(bound) if isinstance(bound, dt.time) else None for bound in self)
        if since is None and until is None:
            return [(-math.inf, math.inf)]
        start, end = (
            since or 0,
            SECONDS_PER_DAY if until is None else until + SECONDS_PER_DAY * (until < (since or 0)),
        )
        midnights = (
            SECONDS_PER_DAY * day - since_midnight
            for day in range(-1, int(min(duration, 4e8) // SECONDS_PER_DAY) + 2)
        )
        return [(midnight + start, midnight + end) for midnight in midnights]


def _of_the_day(time: dt.time) -> float:
    return as_if_utc(dt.datetime.combine(dt.date(1970, 1, 1), time))


def _offset(bound: TimeBound | None, recorded: float | None, east: int, unbounded: float) -> float:
    if bound is None or isinstance(bound, dt.time):
        return unbounded
    if not isinstance(bound, dt.date):
        return bound
    if recorded is None:
        return -unbounded
    if not isinstance(bound, dt.datetime):
        return (
            as_if_utc(dt.datetime.combine(bound, dt.time()))
            + SECONDS_PER_DAY * (unbounded > 0)
            - east
            - recorded
        )
    return (bound.timestamp() if bound.tzinfo else as_if_utc(bound) - east) - recorded
