"""Find the places where two passes of footage are interleaved in one series of names.

A *segment* is one file of a recorder's stream, and ``member`` is the segment that is asked about. ``series``
is the ``SeriesIndex`` that knows all segments, and the stored *tails* that stand in for deleted segments. A
*step* is the seconds between the times in two names.

If a recorder's clock is set back by more than a segment, the clock passes the same times twice. For example,
segments of 10 s that start at 0, 10 and 20 are followed by 19 and 29, and sort as 0, 10, 19, 20, 29. Two
cameras that write into one folder look the same. The order of the names then says nothing about which segment
continues which.

The sign is a segment that is *wedged* between two others, which leave no time for it. In the example, 19 is
wedged between 10 and 20. ``lead_ins.py`` joins none of those three to an earlier segment, unless the
timestamps of their packets meet, and ``dependencies.py`` keeps the originals. The decoded pictures cannot
choose there: after a segment from a few seconds later, they often look no worse than after the right one.
"""

from itertools import islice

from ...recorders.records import MAX_JITTER_SECONDS
from .contiguity import LONG_PAUSE
from .lengths import estimate_length
from .names import name_step, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label, name_order

# This many files on either side of a segment, in the order of their names, are its neighbours.
_NEIGHBOURS_EACH_SIDE = 3
# A file that was written more seconds before or after a segment is never its neighbour. This is well under
# the hour that lies between the two passes in autumn.
_MAX_SECONDS_APART = 1800.0


def interleaved_neighbours(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return the segments and tails that are interleaved with ``member``, which are usually none.

    Each run of three consecutive names that includes ``member`` is tested. If its middle segment is wedged,
    the two that are not ``member`` go into the result.
    """
    end = series.stream_end(member)
    if time_in(member.name) is None or end is None:
        return []
    members = sorted([member, *_neighbours(series, member, end.seconds)], key=name_order)
    lengths = {other: _longest_length(series, other, member) for other in members}

    interleaved = []
    for first, middle, last in zip(members, members[1:], members[2:], strict=False):
        step = name_step(first.name, last.name)
        # Names that put the day before the month, for example, do not always sort by their times.
        if step is None or step <= 0:
            continue
        if member in (first, middle, last) and _is_wedged(lengths[middle], step - lengths[first]):
            interleaved += [first, middle, last]
    return [other for other in dict.fromkeys(interleaved) if other != member]


def _is_wedged(length: float, free_seconds: float) -> bool:
    """Whether a segment has next to no room in the seconds that its two neighbours leave between them.

    Names are exact only to a second, so a shortfall within a recorder's jitter does not count.
    """
    return free_seconds <= min(length / 2, MAX_JITTER_SECONDS) and length - free_seconds > MAX_JITTER_SECONDS


def _neighbours(series: SeriesIndex, member: SeriesMember, length: float) -> list[SeriesMember]:
    """Return the nearest tails, and the nearest files by name that were written about when ``member`` was.

    Files that were written long apart are left out. They may be two passes, as in the hour that repeats in
    autumn, but then the modification times tell the passes apart. Also left out are unreadable files, and a
    tail whose file is still there. ``length`` is the seconds that ``member`` lasts.
    """
    max_seconds_apart = min(LONG_PAUSE + _NEIGHBOURS_EACH_SIDE * length, _MAX_SECONDS_APART)
    nearest_files = [
        *islice(series.earlier_by_name(member), _NEIGHBOURS_EACH_SIDE),
        *islice(series.later_by_name(member), _NEIGHBOURS_EACH_SIDE),
    ]
    files = [other for other in nearest_files if abs(other.modified - member.modified) <= max_seconds_apart]
    tails = [tail for tail in series.tails_near(member) if not differ_in_label(tail, member)]
    by_name = {other.name: other for other in (*tails, *files)}
    return [other for name, other in by_name.items() if name != member.name and series.stream_end(other)]


def _longest_length(series: SeriesIndex, segment: SeriesMember, member: SeriesMember) -> float:
    """Return the most seconds that a neighbour of ``member`` may last. Its timestamps tell, if it has any."""
    end = series.stream_end(segment)
    if end and end.time is not None:
        return end.seconds
    return estimate_length(series, segment, member).longest
