"""Tell whether one segment of a recorder's stream ends just where another starts.

A *segment* is one file of a stream, and ``series`` is the ``SeriesIndex`` that knows all of them, and the
*tails* (last packets) that the archive keeps of deleted ones. The best evidence is the timestamps in the two
files, and then the times or counters in their names. Modification times rank the segments that fit, and are
enough by themselves only where a counter starts again. A *label* is a word in a name, such as "motion", that
does not name the camera. ``predecessors.py`` chooses among the segments that fit.
"""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from ...recorders.records import MAX_JITTER_SECONDS, timestamps_meet
from .names import last_number, name_step, possible_steps, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label

# A recorder may have restarted between two segments, if more seconds than this lie between them.
LONG_PAUSE = 600.0
# So many files on either side of a segment by name are tried as its neighbour.
_MAX_TRIED = 3
# A segment with timestamps lasts at most this many times as long as its packets say.
_MAX_STRETCH = 1.25
# The same for one without timestamps, whose frame rate is a guess.
_MAX_GUESSED_STRETCH = 6.0
# A step between two names that is over this many usual steps is nearer to two of them than to one.
_MAX_STEP_RATIO = 1.5
# Names have whole seconds, so two steps between them may differ by this much in a steady recording.
_NAME_ROUNDING_SECONDS = 1.0
# Some recorders start the timestamps afresh in each segment. A first timestamp is taken for that if it is
# within these seconds of zero, or of the first timestamp of the segment before.
_MAX_FRESH_START = 2.0


def abutting_before(series: SeriesIndex, member: SeriesMember) -> Iterator[SeriesMember]:
    """Yield the segments that end where this one starts, by the best evidence and likeliest first."""
    candidates = candidates_before(series, member)
    for fitting in _fitting_by_each_evidence(series, candidates, member):
        yield from sorted(fitting, key=lambda other: _signs_against(series, other, member))


def rivals_before(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return all the segments that fit before this one if the evidence disagrees on them, and otherwise none.

    It disagrees if the nearest by name has a sign against it that another has not. That happens in the hour
    that repeats in autumn, whose two passes have their names among each other, and where the names of two
    runs overlap. But a late upload looks the same, so only the pictures can tell.
    """
    candidates = candidates_before(series, member)
    fitting = next(filter(None, _fitting_by_each_evidence(series, candidates, member)), [])
    signs = [_signs_against(series, other, member) for other in fitting]
    disagrees = any(of_nearest and not all(of_others) for of_nearest, *of_others in zip(*signs, strict=True))
    return fitting if disagrees else []


def _fitting_by_each_evidence(
    series: SeriesIndex, candidates: list[SeriesMember], member: SeriesMember
) -> Iterator[list[SeriesMember]]:
    """Yield the candidates that fit before a segment by timestamps, by names, and by a counter's wrapping."""
    yield [other for other in candidates if timestamps_are_contiguous(series, other, member)]
    if time_in(member.name) is None:  # A counter alone cannot overrule the timestamps.
        candidates = [other for other in candidates if not _timestamps_contradict(series, other, member)]
    yield [other for other in candidates if names_are_contiguous(series, other, member)]
    yield [other for other in candidates if _counter_wraps(series, other, member)]


class _SignsAgainst(NamedTuple):
    """What speaks against a segment that fits before another. The weightiest comes first, for sorting."""

    has_another_label: bool
    may_skip_a_segment: bool
    is_written_long_apart: bool
    overlaps_by_name: bool


def _signs_against(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> _SignsAgainst:
    return _SignsAgainst(
        has_another_label=differ_in_label(previous, member),
        may_skip_a_segment=_may_skip_a_segment(series, previous, member),
        is_written_long_apart=are_written_long_apart(series, previous, member),
        overlaps_by_name=_overlap_by_name(series, previous, member),
    )


def _overlap_by_name(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the times in their names have the second start before the first one's timestamps end."""
    end = series.stream_end(previous)
    step = name_step(previous.name, member.name)
    if not end or end.time is None or step is None:
        return False
    return 0 < step < end.seconds - MAX_JITTER_SECONDS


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


def fits_only_loosely(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether no timestamps join two segments, and the times in their names show a hole or an overlap.

    A segment's length may rest on a guessed frame rate. So the step between the names is held against both
    the first segment's seeming length and the shortest of the steps before it, which is least likely a hole.
    """
    end = series.stream_end(previous)
    if end is None or timestamps_are_contiguous(series, previous, member):
        return False
    earlier = [previous, *islice(series.earlier_by_name(previous), _MAX_TRIED)]
    steps_before = [_forward_name_step(first, second) for second, first in pairwise(earlier)]
    usual_step = max(round(end.seconds, 3), min(filter(None, steps_before), default=0.0))
    max_step = max(_MAX_STEP_RATIO * usual_step, usual_step + _NAME_ROUNDING_SECONDS)
    return _forward_name_step(previous, member) > max_step or _overlap_by_name(series, previous, member)


def _may_skip_a_segment(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the step between two segments' names is much longer than the steps beside it.

    This only ranks the segments that fit, so it allows nothing for rounding in the names.
    """
    end = series.stream_end(previous)
    if end is None:
        return False
    usual_step = max(end.seconds, _name_step_before(series, previous))

    # If no file was written before with an earlier name, as when the clock has just gone back, the step
    # before may be missing or from other footage. The step after then counts too.
    written_before = next(series.earlier_by_time(previous), None)
    written_after = next(series.later_by_time(member), None)
    follows_on = written_before is not None and (name_step(written_before.name, previous.name) or 0.0) > 0
    if written_after and not follows_on:
        usual_step = max(usual_step, name_step(member.name, written_after.name) or 0.0)
    return _forward_name_step(previous, member) > _MAX_STEP_RATIO * usual_step


def _forward_name_step(previous: SeriesMember, member: SeriesMember) -> float:
    """Return the fewest seconds that may have passed between two names, or 0 if either has no time."""
    previous_time = time_in(previous.name)
    time = time_in(member.name)
    if previous_time is None or time is None:
        return 0.0
    return min((step for step in possible_steps(previous_time, time) if step >= 0), default=0.0)


def _name_step_before(series: SeriesIndex, member: SeriesMember) -> float:
    """Return the seconds from the name before this one to its own, or 0 if there is no such time.

    The file before it by name may not be the one that was written before it. The longer step then counts.
    """
    earlier = [*islice(series.earlier_by_name(member), 1), *islice(series.earlier_by_time(member), 1)]
    return max((name_step(other.name, member.name) or 0.0 for other in earlier), default=0.0)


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
        max_seconds = max(
            _MAX_GUESSED_STRETCH * end.seconds, _MAX_STRETCH * _name_step_before(series, previous)
        )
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
