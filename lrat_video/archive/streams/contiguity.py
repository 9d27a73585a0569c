"""Tell whether one segment of a recorder's stream ends just where another starts.

A *segment* is one file of a stream, and ``series`` is the ``SeriesIndex`` that knows all of them, and the
*tails* (last packets) that the archive keeps of deleted ones. The best evidence is the timestamps in the two
files, and then the times or counters in their names. Modification times rank the segments that fit, and are
enough by themselves only where a counter starts again. A *label* is a word in a name, such as "motion", that
does not name the camera. ``predecessors.py`` chooses among the segments that fit.
"""

import statistics
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ...recorders.records import MAX_JITTER_SECONDS, timestamps_meet
from .names import last_number, name_step, seconds_elapsed, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label

# A recorder may have restarted between two segments, if more seconds than this lie between them.
LONG_PAUSE = 600.0
# A step between two names that is over this many usual steps is nearer to two of them than to one.
HOLE_STEP_RATIO = 1.5
# So many files on either side of a segment by name are tried as its neighbour.
_MAX_TRIED = 3
# A segment with timestamps lasts at most this many times as long as its packets say.
_MAX_STRETCH = 1.25
# The same for one without timestamps, whose frame rate is a guess.
_MAX_GUESSED_STRETCH = 6.0
# Some recorders start the timestamps afresh in each segment. A first timestamp is taken for that if it is
# within these seconds of zero, or of the first timestamp of the segment before.
_MAX_FRESH_START = 2.0


class _SignsAgainst(NamedTuple):
    """What speaks against a segment that fits before another. The weightiest comes first, for sorting."""

    has_another_label: bool
    may_skip_a_segment: bool
    is_written_long_apart: bool
    names_show_an_overlap: bool


def abutting_before(series: SeriesIndex, member: SeriesMember) -> Iterator[SeriesMember]:
    """Yield the segments that end where this one starts, by the best evidence and likeliest first."""
    for signs_by_segment in _fitting_with_signs(series, member):
        yield from sorted(signs_by_segment, key=signs_by_segment.__getitem__)


def rivals_before(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return all the segments that fit before this one if the evidence disagrees on them, and otherwise none.

    It disagrees if the nearest by name has a sign against it that another has not. That happens in the hour
    that repeats in autumn, whose two passes have their names among each other, and where the names of two
    runs overlap. But a late upload looks the same, so only the pictures can tell.
    """
    signs_by_segment = next(filter(None, _fitting_with_signs(series, member)), {})
    each_sign = zip(*signs_by_segment.values(), strict=True)
    disagrees = any(of_nearest and not all(of_others) for of_nearest, *of_others in each_sign)
    return list(signs_by_segment) if disagrees else []


def _fitting_with_signs(
    series: SeriesIndex, member: SeriesMember
) -> Iterator[dict[SeriesMember, _SignsAgainst]]:
    """Yield the segments that fit before this one by timestamps, then by names, then by a counter's wrapping.

    Each of the three results maps those segments, nearest by name first, to what speaks against them.
    """
    candidates = candidates_before(series, member)
    for fits in (timestamps_are_contiguous, _fits_by_name, _counter_wraps):
        yield {
            other: _signs_against(series, other, member)
            for other in candidates
            if fits(series, other, member)
        }


def _signs_against(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> _SignsAgainst:
    return _SignsAgainst(
        has_another_label=differ_in_label(previous, member),
        may_skip_a_segment=_may_skip_a_segment(series, previous, member),
        is_written_long_apart=are_written_long_apart(series, previous, member),
        names_show_an_overlap=names_show_an_overlap(series, previous, member),
    )


def candidates_before(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return the files just before it by name and by time, and the nearest tails, nearest by name first.

    Those of its camera with another label come last, as a recorder may relabel a stream on the way.
    """
    candidates = [
        *islice(series.earlier_by_name(member), _MAX_TRIED),
        *islice(series.earlier_by_time(member), 1),
        *islice(series.earlier_by_name(member, any_label=True), 1),
        *(tail for tail in series.tails_near(member) if tail.name != member.name),
    ]
    time = time_in(member.name) or 0.0

    def remoteness(other: SeriesMember) -> tuple[bool, float]:
        return differ_in_label(other, member), abs(time - (time_in(other.name) or 0.0))

    return sorted(dict.fromkeys(candidates), key=remoteness)


def candidates_after(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return the file just after it by modification time, and then those just after it by name."""
    return [*islice(series.later_by_time(member), 1), *islice(series.later_by_name(member), _MAX_TRIED)]


def are_written_long_apart(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the files' times show a long pause between two segments, or put the first much later."""
    end = series.stream_end(member)
    # A file is last modified when it ends. A copy that loses the times makes them nearly equal.
    max_step = (end.seconds if end else 0.0) + LONG_PAUSE
    return not -LONG_PAUSE <= member.modified - previous.modified <= max_step


def _may_skip_a_segment(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the step between the times in two segments' names is much longer than usual."""
    elapsed = seconds_elapsed(previous.name, member.name)
    return elapsed is not None and elapsed > HOLE_STEP_RATIO * _usual_step(series, previous, member)


def names_show_an_overlap(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the times in their names have the second start before the first one's timestamps end."""
    end = series.stream_end(previous)
    step = name_step(previous.name, member.name)
    if not end or end.time is None or step is None:
        return False
    return 0 < step < end.seconds - MAX_JITTER_SECONDS


def names_meet(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the step between the times in their names is the first one's length, by its timestamps."""
    end = series.stream_end(previous)
    step = name_step(previous.name, member.name)
    if not end or end.time is None or step is None:
        return False
    return abs(step - end.seconds) <= MAX_JITTER_SECONDS


def _usual_step(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> float:
    """Return the seconds that are expected between the times in the names of two consecutive segments.

    That is the first one's length. But a length may rest on a guessed frame rate, so the median of three
    steps beside the two counts instead if it is longer. Any one of those may span a hole, or lead to the
    other pass of the hour that repeats in autumn.
    """
    pairs = [
        (next(series.earlier_by_name(previous), None), previous),
        (next(series.earlier_by_time(previous), None), previous),
        (member, next(series.later_by_time(member), None)),
    ]
    steps = [name_step(first.name, second.name) for first, second in pairs if first and second]
    forward_steps = [step for step in steps if step and step > 0]
    end = series.stream_end(previous)
    return max(end.seconds if end else 0.0, statistics.median_high(forward_steps or [0.0]))


def timestamps_are_contiguous(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether both have timestamps, and the second's start where the first's end."""
    start = series.start_time(member)
    end = series.stream_end(previous)
    if start is None or end is None or end.time is None:
        return False
    # Where every segment starts at zero, a very short one also ends about there.
    starts_again = end.seconds / 2 < end.time - start <= MAX_JITTER_SECONDS
    return timestamps_meet(end.time, start) and not starts_again


def clocks_are_contiguous(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the times in their names, or else their modification times, leave no gap between them."""
    if time_in(member.name) is not None:
        return names_are_contiguous(series, previous, member)
    return modification_times_are_contiguous(series, previous, member)


def modification_times_are_contiguous(
    series: SeriesIndex, previous: SeriesMember, member: SeriesMember
) -> bool:
    """Whether the second segment was written straight after the first, by their files' times."""
    # A file is last modified when it ends, so the two times should differ by the second one's length.
    end = series.stream_end(member)
    return end is not None and abs(member.modified - previous.modified - end.seconds) <= end.seconds / 2


def names_are_contiguous(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the times in their names, or else their counters, leave no room for a segment between."""
    end = series.stream_end(previous)
    if end is None:
        return False
    max_seconds = _MAX_STRETCH * end.seconds
    if end.time is None:  # At a very low frame rate, the guess is further off, and only the names tell.
        usual_step = _usual_step(series, previous, member)
        max_seconds = max(_MAX_GUESSED_STRETCH * end.seconds, _MAX_STRETCH * usual_step)
    elapsed = seconds_elapsed(previous.name, member.name)
    if elapsed is not None:
        return elapsed <= max_seconds + MAX_JITTER_SECONDS
    previous_number = last_number(previous.name)
    return previous_number is not None and last_number(member.name) == previous_number + 1


def _fits_by_name(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether their names leave no room between two segments, and no timestamps overrule that."""
    return names_are_contiguous(series, previous, member) and not _timestamps_overrule(
        series, previous, member
    )


def _counter_wraps(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether a member's counter has started again, and the clocks leave no gap after ``previous``."""
    return (
        last_number(member.name) in (0, 1)
        and clocks_are_contiguous(series, previous, member)
        and not _timestamps_overrule(series, previous, member)
    )


def _timestamps_overrule(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether a segment's timestamps neither go on from about where another's end, nor start afresh.

    They overrule only a counter. Where the name has a time, the answer is no.
    """
    if time_in(member.name) is not None:
        return False
    start = series.stream_start(member)
    end = series.stream_end(previous)
    if not start or not end or start.time is None or end.time is None:
        return False
    # Timestamps may skip ahead at a cut, if the files' times show that the recorder paused for as long.
    member_end = series.end_time(member)
    pause = member.modified - previous.modified
    has_paused = (
        member_end is not None and pause > 0 and abs(member_end - end.time - pause) <= end.seconds / 2
    )
    goes_on = has_paused or abs(start.time - end.time) <= end.seconds / 2
    previous_start = end.time - end.seconds
    starts_afresh = start.time <= _MAX_FRESH_START or abs(start.time - previous_start) <= _MAX_FRESH_START
    return not goes_on and not starts_afresh
