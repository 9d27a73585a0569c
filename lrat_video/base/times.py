"""Times as users and recorders write them. Those without a zone are this machine's local time."""

import datetime as dt
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from .errors import InputError
from .zones import moment_at

SOURCES = "tags", "path", "modification time"
LATEST = 32_503_680_000
"""The year 3000, in seconds since 1970."""
Bound = float | dt.time | dt.date | dt.datetime
"""Seconds from a clip's start, a time of day, a whole day, or a moment."""

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


class Recorded(NamedTuple):
    """When a clip starts, in seconds since 1970, and which of ``SOURCES`` told."""

    seconds: float
    source: str


def iso(seconds: float) -> str:
    moment = moment_at(round(min(max(seconds, 86400), LATEST), 3))
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds").replace(
        "+00:00", "Z"
    )


def parse_duration(text: str) -> float:
    """Seconds in text such as 90, 10s, 1h30m or 7d."""
    parts = re.findall(r"([0-9.]+) *(min|[smhdw]?) *", text := text.strip().lower())
    if not re.fullmatch(r"([0-9.]+ *(min|[smhdw]) *)+|[0-9.]+", text):
        raise ValueError(text)
    return sum(float(number) * _UNITS[unit] for number, unit in parts)


def parse_bound(given: object) -> Bound:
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

    since: Bound | None = None
    until: Bound | None = None

    def windows(self, recorded: float | None, duration: float) -> Iterator[tuple[float, float]]:
        """Its parts that touch a clip, in seconds from its start. With no date, a clip starts at 00:00."""
        low, high = _offset(self.since, recorded, -math.inf), _offset(self.until, recorded, math.inf)
        since, until = (bound if isinstance(bound, dt.time) else None for bound in self)
        daily = [(low, high)]
        if since is not None or until is not None:
            origin = dt.datetime(2000, 1, 1).timestamp() if recorded is None else recorded
            first, since = dt.date.fromtimestamp(origin), since or dt.time()
            days = (first + dt.timedelta(n) for n in range(-1, int(min(duration, 4e8) // 86400) + 2))
            overnight = dt.timedelta(until is None or until < since)
            pairs = (
                (dt.datetime.combine(day, since), dt.datetime.combine(day + overnight, until or dt.time()))
                for day in days
            )
            daily = [(a.timestamp() - origin, b.timestamp() - origin) for a, b in pairs]
        for a, b in daily:
            if max(a, low, 0) <= min(b, high) and max(a, low) < duration and min(b, high) >= 0:
                yield max(a, low), min(b, high)

    def windows_or_offsets(self, recorded: float | None, duration: float) -> list[tuple[float, float]]:
        """For one clip. A time of day that it does not have, such as 0:01:30, is counted from its start."""
        return list(self.windows(recorded, duration)) or list(self.windows(None, duration))


def _offset(bound: Bound | None, recorded: float | None, unbounded: float) -> float:
    if bound is None or isinstance(bound, dt.time):
        return unbounded
    if not isinstance(bound, dt.date):
        return bound
    if recorded is None:
        return -unbounded
    if not isinstance(bound, dt.datetime):
        bound = dt.datetime.combine(bound + dt.timedelta(unbounded > 0), dt.time())
    return bound.timestamp() - recorded
