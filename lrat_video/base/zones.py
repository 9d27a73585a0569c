"""A camera's zone as a table, which a file can hold and any machine can read."""

import bisect
import datetime as dt
import functools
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
