"""Times as users and recorders write them. Those without a zone are this machine's local time."""

import datetime as dt
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import NamedTuple

from .errors import InputError

SOURCES = "tags", "path", "modification time"
LATEST = 32_503_680_000
"""The year 3000, in seconds since 1970."""
Bound = float | dt.time | dt.date | dt.datetime
"""Seconds from a clip's start, a time of day, a whole day, or a moment."""

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_DATE = r"(?<![0-9])((?:19|20)[0-9]{2})[-_./]?(0[1-9]|1[0-2])[-_./]?(0[1-9]|[12][0-9]|3[01])"
_TIME = r"([01][0-9]|2[0-3])[-_.:/h]?([0-5][0-9])(?:[-_.:/m]?([0-5][0-9]))?"
_FRIGATE = re.compile(rf"{_DATE}/([01][0-9]|2[0-3])/[^/]+/([0-5][0-9])\.([0-5][0-9])$")
_TOGETHER = re.compile(rf"{_DATE}(?:[-_ T./]|_-_| at )?{_TIME}(?:[-_.]?[0-9]{{3}})?(Z)?(?![0-9])")
_APART = re.compile(
    rf"{_DATE}/(?:.*/)?(?:[^/0-9]*)([01][0-9]|2[0-3])[-_.:]?([0-5][0-9])[-_.:]?([0-5][0-9])(?![0-9])[^/]*$"
)
_DAY = re.compile(rf"{_DATE}(?![0-9])")
_EPOCH = re.compile(r"(?<![0-9])(1[2-9][0-9]{8})(?:[0-9]{3})?(?![0-9])[^/]*$")


class Recorded(NamedTuple):
    """When a clip starts, in seconds since 1970, and which of ``SOURCES`` told."""

    seconds: float
    source: str


def iso(seconds: float) -> str:
    moment = dt.datetime.fromtimestamp(round(min(max(seconds, 86400), LATEST), 3)).astimezone()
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


def _bare(path: PurePath) -> str:
    return re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,4}|\.26[45])+$", "", path.as_posix())


def time_in_path(path: PurePath) -> tuple[float, bool] | None:
    """The moment that a recorder wrote into a path, and whether it has a time of day. Frigate's are UTC."""
    text = _bare(path)
    last = list(_TOGETHER.finditer(text))[-1:]
    in_name = [match for match in last if "/" not in text[match.end() :]]
    day = list(_DAY.finditer(text))[-1:]
    for match in filter(None, [_FRIGATE.search(text), *in_name, _APART.search(text), *last]):
        is_utc = match.re is _FRIGATE or match.groups()[-1] == "Z"
        with suppress(ValueError):
            year, month, date, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
            return dt.datetime(
                year, month, date, hour, minute, second, tzinfo=dt.UTC if is_utc else None
            ).timestamp(), True
    if epoch := _EPOCH.search(text):
        return float(epoch[1]), True
    with suppress(ValueError, IndexError):
        return dt.datetime(int(day[0][1]), int(day[0][2]), int(day[0][3])).timestamp(), False
    return None


def camera_of(path: PurePath) -> str:
    """A path without its dates, hours and numbers: what the recordings of one camera have in common."""
    *folders, name = _bare(path).split("/")
    kept, is_dated = [], False
    for folder in folders:
        is_dated |= bool(_DAY.search(folder) or re.fullmatch(r"20[0-9]{2}(-[01][0-9])?", folder))
        if not (is_dated and re.fullmatch(r"[-_.0-9]+", folder)):
            kept.append(_DAY.sub("", _TOGETHER.sub("", folder)))
    stamp = _TOGETHER.search(name) or _DAY.search(name) or _EPOCH.search(name)
    kept.append(name[: stamp.start()] + re.sub(r"^[-_.0-9]*", "", name[stamp.end() :]) if stamp else "")
    return "/".join(filter(None, (part.strip("-_. ") for part in kept)))
