"""Times as users and recorders write them. Those without a zone are the camera's local time."""

import datetime as dt
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from .errors import InputError
from .zones import SECONDS_PER_DAY, TimeZone, as_if_utc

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
