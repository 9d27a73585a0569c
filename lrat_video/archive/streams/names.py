"""Read from a segment's name which stream the segment is part of, and where in that stream it lies.

A *segment* is one file of a recorder's stream, and its *name* is its path under the recorder's folder. A
*counter* is a serial number in a name. A *series* is the files whose names differ only in their times and
counters, such as door/seg7.ts and door/seg8.ts. ``series.py`` uses this module to sort files into series.
"""

import functools
import math
import os
import re
from typing import NamedTuple

from ...base.times import as_if_utc
from ...recorders.path_parser import parse_path, time_from_name

# This many names are kept parsed. The search for the segment before another reads the same names many times.
_CACHED_NAMES = 10_000
# Seconds by which the clocks are changed when summer time starts or ends.
CLOCK_CHANGE = 3600
# The last run of digits in a name, which may be a counter.
_LAST_NUMBER = re.compile(r"[0-9]{1,18}(?=[^0-9]*$)")


class SeriesKey(NamedTuple):
    """What the names of one series share.

    Attributes:
        camera: The name with its suffix, but without its times and counters, and without the label.
        label: The words in the name that are too common to name a camera, such as "motion" or "clips".
    """

    camera: str
    label: str


@functools.lru_cache(_CACHED_NAMES)
def series_of(name: str) -> SeriesKey:
    """Return the key of a name's series, which is the name without its times and counters.

    If the name has no time of day, its last number is taken for a counter.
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
    """Return the time in a name, or None if the name has no time of day.

    The result is in seconds since 1970, with the recorder's local time read as if it were UTC.
    """
    path_time = time_from_name(name)
    if not path_time or not path_time.has_time_of_day:
        return None
    likeliest = next(iter(path_time.wall_times.values()))
    return as_if_utc(likeliest)


def name_step(earlier: str, later: str) -> float | None:
    """Return the time in ``later`` minus the time in ``earlier``, in seconds, or None if either has none."""
    earlier_time = time_in(earlier)
    later_time = time_in(later)
    return None if earlier_time is None or later_time is None else later_time - earlier_time


def seconds_elapsed(earlier: str, later: str) -> float | None:
    """Return the fewest seconds that may really have passed from the time in one name to the time in another.

    Unlike ``name_step``, this allows for the clocks being changed by an hour between the two. For example,
    01:59 to 03:00 gives 60 seconds, and so does 02:59 to 02:00. The result is infinite if even a change of
    the clocks cannot put ``later`` after ``earlier``. The result is None if either name has no time, or if
    both names have the same time.
    """
    step = name_step(earlier, later)
    if not step:
        return None
    possible_steps = (step - CLOCK_CHANGE, step, step + CLOCK_CHANGE)
    return min((seconds for seconds in possible_steps if seconds > 0), default=math.inf)


def last_number(name: str) -> int | None:
    """Return the last number in a name, which may be a counter, or None if it has none."""
    match = _LAST_NUMBER.search(os.path.splitext(name)[0])
    return int(match[0]) if match else None


def is_first_hls_name(name: str) -> bool:
    """Whether a name is like stream0.ts, which HLS recorders give their first segment."""
    return name.lower().endswith(".ts") and time_in(name) is None and last_number(name) == 0
