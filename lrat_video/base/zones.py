"""The zone in which times without one are read. A task that runs on another machine takes its own along."""

import bisect
import datetime as dt
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import NamedTuple, Self

_PROBES = range(86400, 4_102_444_800, 5 * 86400)
"""From 1970 to 2100. Clocks that change and change back between two of these are not noticed."""


class Zone(NamedTuple):
    """``offsets`` are seconds east of UTC: before the first of ``changes``, and after each."""

    changes: list[int]
    offsets: list[int]

    @classmethod
    def here(cls) -> Self:
        """As this machine keeps time. Its zone need not have a name, nor one that another machine knows."""
        changes, offsets = [], [_offset(_PROBES[0])]
        for before, after in pairwise(_PROBES):
            if _offset(after) != offsets[-1]:
                span = range(before, after + 1)
                changes.append(span[bisect.bisect(span, False, key=lambda at: _offset(at) != offsets[-1])])
                offsets.append(_offset(after))
        return cls(changes, offsets)

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """For this thread, and any ``thread_pool`` that it makes."""
        token = _in_force.set(self)
        try:
            yield
        finally:
            _in_force.reset(token)


_in_force: ContextVar[Zone | None] = ContextVar("zone", default=None)


def _offset(seconds: int) -> int:
    return time.localtime(seconds).tm_gmtoff


def seconds_of(moment: dt.datetime) -> float:
    """Since 1970. A time that the clocks skip or repeat is read as before they changed."""
    if moment.tzinfo or not (zone := _in_force.get()):
        return moment.timestamp()
    wall = moment.replace(tzinfo=dt.UTC).timestamp()
    ends = [at + max(pair) for at, pair in zip(zone.changes, pairwise(zone.offsets), strict=True)]
    return wall - zone.offsets[bisect.bisect(ends, wall)]


def moment_at(seconds: float) -> dt.datetime:
    moment = dt.datetime.fromtimestamp(seconds, dt.UTC)
    if not (zone := _in_force.get()):
        return moment.astimezone()
    offset = zone.offsets[bisect.bisect(zone.changes, seconds)]
    return moment.astimezone(dt.timezone(dt.timedelta(seconds=offset)))
