"""Read from a segment's name which stream it is part of, and where in that stream it lies.

A *segment* is one file of a recorder's stream, and a *series* is the files whose names differ only in their
times and counters. ``series.py`` sorts a tree's files by this.
"""

import functools
import math
import os
import re
from typing import NamedTuple

from ...base.times import as_if_utc
from ...recorders.path_parser import parse_path, time_from_name

# So many names are kept parsed. That covers the search for a predecessor, which passes the same ones often.
_CACHED_NAMES = 10_000
# Seconds by which the clocks are changed when summer time starts or ends.
_CLOCK_CHANGE = 3600
# The last run of digits in a name, which may be a counter.
_LAST_NUMBER = re.compile(r"[0-9]{1,18}(?=[^0-9]*$)")


class SeriesKey(NamedTuple):
    """What the names of one series share.

    Attributes:
        camera: The name with its suffix, but without its times and counters, and without the label.
        label: Its words that are too common to name a camera, such as "motion" or "clips".
    """

    camera: str
    label: str


@functools.lru_cache(_CACHED_NAMES)
def series_of(name: str) -> SeriesKey:
    """Return what is equal for the segments of one stream: their name without times and counters.

    Where a name has no time, its last number is taken for a counter.
    """
    parsed = parse_path(name)
    counters = parsed.likely_counter_slots
    has_a_time = parsed.path_time is not None and parsed.path_time.has_time_of_day
    if parsed.slots and not has_a_time:
        counters.append(len(parsed.slots) - 1)
    suffix = os.path.splitext(name)[1].lower()
    return SeriesKey(
        camera=f"{parsed.camera(counters, with_title=True)} {suffix}", label=parsed.ignored_words
    )


def time_in(name: str) -> float | None:
    """Return the time in a name, in seconds since 1970 by its own clock, or None if it has no time of day."""
    path_time = time_from_name(name)
    if not path_time or not path_time.has_time_of_day:
        return None
    likeliest = next(iter(path_time.wall_times.values()))
    return as_if_utc(likeliest)


def name_step(earlier: str, later: str) -> float | None:
    """Return the seconds from the time in one name to that in another, or None if either has no time."""
    earlier_time = time_in(earlier)
    later_time = time_in(later)
    return None if earlier_time is None or later_time is None else later_time - earlier_time


def seconds_elapsed(earlier: str, later: str) -> float | None:
    """Return the fewest seconds that may have passed from the time in one name to that in another.

    The clocks may have changed by an hour on the way. The result is infinite if even that does not put the
    second name after the first. It is None if the names do not tell, as either has no time or both the same.
    """
    step = name_step(earlier, later)
    if not step:
        return None
    possible_steps = (step - _CLOCK_CHANGE, step, step + _CLOCK_CHANGE)
    return min((seconds for seconds in possible_steps if seconds > 0), default=math.inf)


def last_number(name: str) -> int | None:
    """Return the last number in a name, which may be a counter, or None if it has none."""
    match = _LAST_NUMBER.search(os.path.splitext(name)[0])
    return int(match[0]) if match else None


def is_first_hls_name(name: str) -> bool:
    """Whether a name is like stream0.ts, which HLS recorders give their first segment."""
    return name.lower().endswith(".ts") and time_in(name) is None and last_number(name) == 0
