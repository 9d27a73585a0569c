"""Find the places where two passes of footage are interleaved in one series of names.

A *segment* is one file of a recorder's stream, and ``member`` is the segment that is asked about. ``series``
is the ``SeriesIndex`` that knows all segments, and the stored *tails* that stand in for deleted segments. A
*step* is the seconds between the times in two names.

If a recorder's clock is set back, the clock passes the same times twice. For example, segments of 10 s that
start at 0, 10 and 20 are followed by 9, 19 and 29, and sort as 0, 9, 10, 19, 20, 29. Two cameras that write
into one folder look the same. The order of the names then says nothing about which segment continues which.

Whatever the offset between the two passes, some step is at most half as long as its segment. This module
looks for such a step. Around it, ``lead_ins.py`` decodes no segment after another unless the timestamps of
their packets join them, and ``dependencies.py`` keeps the originals. The decoded pictures cannot choose
there: after a segment from a few seconds later, they often look no worse than after the right one.
"""

from itertools import islice, pairwise
from typing import NamedTuple

from ...recorders.records import MAX_JITTER_SECONDS
from .contiguity import LONG_PAUSE
from .names import name_step, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label, name_order

# This many files on either side of a segment, in the order of their names, are its neighbours.
_NEIGHBOURS_EACH_SIDE = 3
# A segment is used to judge the frame rate if it is at least this share of the longest one nearby.
_MIN_LENGTH_SHARE = 0.75


def interleaved_neighbours(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return the segments and tails around ``member`` if two passes are interleaved there, or else none."""
    if time_in(member.name) is None:
        return []
    neighbours = _neighbours(series, member)
    return neighbours if _has_a_short_step(series, sorted([member, *neighbours], key=name_order)) else []


def _neighbours(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return the nearest tails, and the nearest files by name that were written about when ``member`` was.

    Files that were written long apart are left out. They may be two passes, as in the hour that repeats in
    autumn, but then the modification times tell the passes apart.
    """
    end = series.stream_end(member)
    max_seconds_apart = LONG_PAUSE + _NEIGHBOURS_EACH_SIDE * (end.seconds if end else 0.0)
    nearest_files = [
        *islice(series.earlier_by_name(member), _NEIGHBOURS_EACH_SIDE),
        *islice(series.later_by_name(member), _NEIGHBOURS_EACH_SIDE),
    ]
    files = [other for other in nearest_files if abs(other.modified - member.modified) <= max_seconds_apart]
    tails = [tail for tail in series.tails_near(member) if not differ_in_label(tail, member)]
    return [*files, *tails]


class _Step(NamedTuple):
    """Two segments that are next to each other by name.

    Attributes:
        seconds: The seconds between the times in their names.
        length: The seconds that the first segment lasts. For a raw stream, that may be at a guessed rate.
        is_raw: Whether the first segment has no timestamps.
        may_be_a_pause: Whether the second segment starts at a keyframe, as it does after a pause.
    """

    seconds: float
    length: float
    is_raw: bool
    may_be_a_pause: bool


def _has_a_short_step(series: SeriesIndex, members: list[SeriesMember]) -> bool:
    """Whether one of ``members``, which are sorted by name, lasts much longer than the step to the next."""
    steps = []
    for first, second in pairwise(members):
        seconds = name_step(first.name, second.name)
        end = series.stream_end(first)
        start = series.stream_start(second)
        if seconds and end and end.seconds:
            may_be_a_pause = not (start and start.lacks_pictures)
            steps.append(_Step(seconds, end.seconds, end.time is None, may_be_a_pause))

    stretch = _stretch(steps)
    return any(_is_short(step.seconds, stretch * step.length) for step in steps)


def _is_short(step: float, length: float) -> bool:
    """Whether a step is at most half of its segment's length, allowing for whole seconds in the names.

    The step must also fall short by more than a recorder's jitter, so segments of two seconds never count.
    """
    return step <= (length + 1) / 2 and step < length - MAX_JITTER_SECONDS


def _stretch(steps: list[_Step]) -> float:
    """Return how many times longer the segments really last than they seem to, which is at least 1.

    Only a raw stream can differ, because its frame rate may be a guess. The steps then show the real length.
    """
    # Names are rounded to whole seconds, so the steps after short segments say too little.
    longest = max((step.length for step in steps), default=0.0)
    ratios = sorted(
        step.seconds / step.length
        for step in steps
        if step.is_raw and not step.may_be_a_pause and step.length >= _MIN_LENGTH_SHARE * longest
    )
    # A single long step may be due to a missing segment, so the second largest ratio is taken.
    return max(ratios[-2], 1.0) if len(ratios) > 1 else 1.0
