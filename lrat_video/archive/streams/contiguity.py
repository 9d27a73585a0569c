"""Tell whether one segment of a recorder's stream ends just where another starts.

A *segment* is one file of a stream, and ``series`` is the ``SeriesIndex`` that knows all of them, and the
*tails* (last packets) that the archive keeps of deleted ones. The best evidence is the timestamps in the two
files, and then the times or counters in their names. Modification times rank the segments that fit, and are
enough by themselves only where a counter starts again. A *label* is a word in a name, such as "motion", that
does not name the camera. ``predecessors.py`` chooses among the segments that fit.
"""

from collections.abc import Iterator
from itertools import islice

from ...recorders.records import MAX_JITTER_SECONDS, timestamps_meet
from .names import CLOCK_CHANGE, last_number, possible_steps, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label

# A recorder may have restarted between two segments, if more seconds than this lie between them.
LONG_PAUSE = 600.0
# So many files on either side of a segment by name are tried as its neighbour.
_MAX_TRIED = 3
# A segment with timestamps lasts at most this many times as long as its packets say.
_MAX_STRETCH = 1.25
# The same for one without timestamps, whose frame rate is a guess.
_MAX_GUESSED_STRETCH = 6.0
# Some recorders start the timestamps afresh in each segment. A first timestamp is taken for that if it is
# within these seconds of zero, or of the first timestamp of the segment before.
_MAX_FRESH_START = 2.0


def abutting_before(series: SeriesIndex, member: SeriesMember) -> Iterator[SeriesMember]:
    """Yield the segments that end where this one starts, by the best evidence first."""
    candidates = candidates_before(series, member)
    # Two runs of a recorder may have the same timestamps, and names that overlap.
    same_run_first = sorted(
        candidates,
        key=lambda other: (differ_in_label(other, member), pause_between(series, other, member) > LONG_PAUSE),
    )
    yield from (other for other in same_run_first if timestamps_are_contiguous(series, other, member))

    if time_in(member.name) is None:  # A counter alone cannot overrule the timestamps.
        candidates = [other for other in candidates if not _timestamps_contradict(series, other, member)]
    else:
        # In the hour that repeats in autumn, the names of the two passes lie among each other.
        candidates.sort(
            key=lambda other: abs(pause_between(series, other, member) - CLOCK_CHANGE) < LONG_PAUSE
        )
    yield from (other for other in candidates if names_are_contiguous(series, other, member))
    yield from (other for other in candidates if _counter_wraps(series, other, member))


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


def pause_between(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> float:
    """Return the seconds between two files' modification times that the second's length does not explain."""
    end = series.stream_end(member)
    # A file is last modified when it ends. A copy that loses the times makes them nearly equal.
    return max(abs(member.modified - previous.modified) - (end.seconds if end else 0.0), 0.0)


def timestamps_are_contiguous(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether both have timestamps, and the second's start where the first's end."""
    start = series.start_time(member)
    end = series.end_time(previous)
    return start is not None and end is not None and timestamps_meet(end, start)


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
    max_seconds = end.seconds * (_MAX_GUESSED_STRETCH if end.time is None else _MAX_STRETCH)
    previous_time = time_in(previous.name)
    time = time_in(member.name)
    if previous_time is not None and time is not None and time != previous_time:
        max_step = max_seconds + MAX_JITTER_SECONDS
        return any(0 < step <= max_step for step in possible_steps(previous_time, time))
    previous_number = last_number(previous.name)
    return previous_number is not None and last_number(member.name) == previous_number + 1


def _timestamps_contradict(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether a segment's timestamps neither go on from about where another's end, nor start afresh."""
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


def _counter_wraps(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether a member's counter has started again, and the clocks leave no gap after ``previous``."""
    return last_number(member.name) in (0, 1) and clocks_are_contiguous(series, previous, member)
