"""Tell whether one segment of a recorder's stream ends just where another segment starts.

The terms used here are:

* A *segment* is one file of a stream. A *tail* is the last packets of a segment, which the archive keeps so
  that they can stand in for the segment once it is deleted.
* ``series`` is the ``SeriesIndex`` that knows all segments and tails. ``member`` is the segment that is asked
  about, and ``previous`` is a segment or tail that may come just before ``member``.
* *Timestamps* are the times of the packets inside a file. A raw H.264 or HEVC stream has none, so its length
  rests on a guessed frame rate.
* The *clocks* are the times outside the packets: the time in a file's name, which tells when the segment
  started, or else the file's modification time, which tells when the segment ended.
* A *counter* is a serial number in a name, such as the 7 of seg7.ts. A *label* is a word in a name, such as
  "motion", that does not name the camera. A *step* is the seconds between the times in two names.
* A segment *abuts*, or *fits before*, another segment if it seems to end just where the other starts.
* *Rivals* are several segments that all fit before one segment, when the evidence disagrees on the best.

The best evidence that two segments abut is their timestamps, and the next best is the times or counters in
their names. Modification times help to rank the segments that fit, and are enough by themselves only where a
counter starts again. ``predecessors.py`` chooses among the segments that fit.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ...media.bitstream.continuity import StreamEnd
from ...recorders.records import MAX_JITTER_SECONDS, timestamps_meet
from .lengths import estimate_length
from .names import last_number, name_step, seconds_elapsed, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label

# If more seconds than this lie between two segments, the recorder may have restarted between them.
LONG_PAUSE = 600.0
# A step of more than this many usual steps is nearer to two steps than to one, so a segment may be missing.
HOLE_STEP_RATIO = 1.5
# This many files on either side of a segment, in the order of their names, are tried as its neighbour.
_MAX_TRIED = 3
# A segment is taken to last at most this many times as long as its timestamps, or else the steps, show.
_MAX_STRETCH = 1.25
# A raw segment with no neighbours may last up to this many times as long as its guessed frame rate says.
_MAX_GUESSED_STRETCH = 6.0
# Some recorders start the timestamps afresh in each segment. A segment is taken to start afresh if its first
# timestamp is at most this many seconds, or is this near to the first timestamp of the segment before.
_MAX_FRESH_START = 2.0


class _SignsAgainst(NamedTuple):
    """The signs that a segment which fits before another is nevertheless the wrong one.

    Segments are ranked by sorting these tuples, so the weightiest sign is the first field.
    """

    has_another_label: bool
    may_skip_a_segment: bool
    is_written_long_apart: bool
    names_show_an_overlap: bool


def abutting_before(series: SeriesIndex, member: SeriesMember) -> Iterator[SeriesMember]:
    """Yield the segments and tails that seem to end where ``member`` starts, likeliest first.

    Those that fit by timestamps come first, then those that fit by names, and then those that fit because a
    counter started again. Within each group they are ranked by the signs against them. A segment that fits in
    several ways is yielded several times.
    """
    for signs_by_segment in _fitting_with_signs(series, member):
        yield from sorted(signs_by_segment, key=signs_by_segment.__getitem__)


def rivals_before(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return all the segments that fit before ``member`` if the evidence disagrees on them, or else none.

    Only the best kind of evidence by which any segment fits is used. The evidence disagrees if the segment
    that is nearest by name has a sign against it, and some other segment is free of that sign.

    For example, when the clocks go back in autumn, an hour is recorded twice, and the names of the two passes
    are interleaved. The nearest name may then belong to a file that was written an hour apart. The same
    happens when a recorder restarts and its new names overlap its old ones. But a file that was uploaded late
    looks no different, so only the pictures can tell which rival is right.
    """
    signs_by_segment = next(filter(None, _fitting_with_signs(series, member)), {})
    # Each item is one sign's values for all the segments, starting with the segment that is nearest by name.
    each_sign = zip(*signs_by_segment.values(), strict=True)
    disagrees = any(of_nearest and not all(of_others) for of_nearest, *of_others in each_sign)
    return list(signs_by_segment) if disagrees else []


def _fitting_with_signs(
    series: SeriesIndex, member: SeriesMember
) -> Iterator[dict[SeriesMember, _SignsAgainst]]:
    """Yield the segments that fit before ``member``, in one dict for each kind of evidence.

    The three kinds are, in order: timestamps, names, and a counter that has started again. Each dict maps a
    segment to the signs against it, and has the order of ``candidates_before``.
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
    """Return the segments and tails that are worth testing for whether they fit before ``member``.

    The candidates are the files just before ``member`` by name and by modification time, and the nearest
    tails. They are sorted by how near the time in their name is to the time in the name of ``member``.
    Because a recorder may change a stream's label midway, the same camera's segments with another label are
    candidates too, but come last.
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
    """Return the file just after ``member`` by modification time, and then the next few files by name."""
    return [*islice(series.later_by_time(member), 1), *islice(series.later_by_name(member), _MAX_TRIED)]


def are_written_long_apart(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the modification times show a long pause between two segments, or a clearly wrong order.

    The order is clearly wrong if ``previous`` was modified more than ``LONG_PAUSE`` seconds after ``member``.
    """
    end = series.stream_end(member)
    # A file is last modified when it ends, so the two times normally differ by the length of ``member``.
    # Copying files without their times makes the times nearly equal, and that must not count as a pause.
    max_step = (end.seconds if end else 0.0) + LONG_PAUSE
    return not -LONG_PAUSE <= member.modified - previous.modified <= max_step


def _may_skip_a_segment(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the step between the times in two segments' names is much longer than usual."""
    elapsed = seconds_elapsed(previous.name, member.name)
    if elapsed is None:
        return False
    length = estimate_length(series, previous, member)
    return elapsed > HOLE_STEP_RATIO * (length.longest_step or length.longest)


def names_show_an_overlap(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether, by the times in the names, ``member`` starts after ``previous`` starts but before it ends.

    The answer is no if ``previous`` has no timestamps, because its length is then a guess.
    """
    end = series.stream_end(previous)
    step = name_step(previous.name, member.name)
    if not end or end.time is None or step is None:
        return False
    return 0 < step < end.seconds - MAX_JITTER_SECONDS


def names_meet(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether ``previous`` has timestamps, and its length equals the step between the two names."""
    end = series.stream_end(previous)
    step = name_step(previous.name, member.name)
    if not end or end.time is None or step is None:
        return False
    return abs(step - end.seconds) <= MAX_JITTER_SECONDS


def timestamps_are_contiguous(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether both segments have timestamps, and ``member`` starts at the time when ``previous`` ends."""
    start = series.stream_start(member)
    end = series.stream_end(previous)
    if start is None or start.time is None or end is None or end.time is None:
        return False
    # An MP4 file with B-frames starts a little below zero, and a very short one may end there too.
    if start.time <= 0 and not start.is_cuttable:
        return False
    # If a recorder starts every segment at zero, a very short segment also ends near zero, and would seem to
    # meet the next. So ``member`` must start nearer to the end of ``previous`` than to its start.
    starts_again = end.seconds / 2 < end.time - start.time <= MAX_JITTER_SECONDS
    return timestamps_meet(end.time, start.time) and not starts_again


def clocks_are_contiguous(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the clocks leave no gap between two segments. The packets' timestamps are not compared.

    The names decide if the name of ``member`` has a time. Otherwise the modification times decide.
    """
    if time_in(member.name) is not None:
        return names_are_contiguous(series, previous, member)
    return modification_times_are_contiguous(series, previous, member)


def modification_times_are_contiguous(
    series: SeriesIndex, previous: SeriesMember, member: SeriesMember
) -> bool:
    """Whether the modification times show that ``member`` was written straight after ``previous``."""
    # A file is last modified when it ends, so the two times should differ by the length of ``member``.
    end = series.stream_end(member)
    return end is not None and abs(member.modified - previous.modified - end.seconds) <= end.seconds / 2


def names_are_contiguous(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the names of two segments leave no room for another segment between them.

    If the names have different times, the step must not be much longer than ``previous`` lasts, allowing for
    an hour's change of the clocks. Otherwise the counter must go up by one, as from seg7.ts to seg8.ts.
    """
    end = series.stream_end(previous)
    if end is None:
        return False
    elapsed = seconds_elapsed(previous.name, member.name)
    if elapsed is not None:
        return elapsed <= _max_step(series, previous, member, end) + MAX_JITTER_SECONDS
    previous_number = last_number(previous.name)
    return previous_number is not None and last_number(member.name) == previous_number + 1


def _max_step(series: SeriesIndex, previous: SeriesMember, member: SeriesMember, end: StreamEnd) -> float:
    """Return the most seconds that may lie between the names of two segments if none is missing between them.

    ``end`` describes ``previous``.
    """
    if end.time is not None:
        return _MAX_STRETCH * end.seconds
    longest_step = estimate_length(series, previous, member).longest_step
    return _MAX_STRETCH * longest_step if longest_step else _MAX_GUESSED_STRETCH * end.seconds


def _fits_by_name(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the names leave no room between two segments, and the timestamps do not contradict that."""
    return names_are_contiguous(series, previous, member) and not _timestamps_overrule(
        series, previous, member
    )


def _counter_wraps(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the counter of ``member`` is back at 0 or 1, and the clocks leave no gap after ``previous``.

    An example is seg999.ts followed by seg000.ts. The timestamps must not contradict the fit.
    """
    return (
        last_number(member.name) in (0, 1)
        and clocks_are_contiguous(series, previous, member)
        and not _timestamps_overrule(series, previous, member)
    )


def _timestamps_overrule(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the timestamps show that ``member`` does not follow ``previous``, whatever the counters say.

    That is so if the timestamps of ``member`` neither go on from about where ``previous`` ends, nor start
    afresh. Timestamps overrule only a counter, so the answer is no if the name of ``member`` has a time.
    """
    if time_in(member.name) is not None:
        return False
    start = series.stream_start(member)
    end = series.stream_end(previous)
    if not start or not end or start.time is None or end.time is None:
        return False
    # Timestamps may skip ahead between two segments, if the modification times show an equally long pause.
    member_end = series.end_time(member)
    pause = member.modified - previous.modified
    has_paused = (
        member_end is not None and pause > 0 and abs(member_end - end.time - pause) <= end.seconds / 2
    )
    goes_on = has_paused or abs(start.time - end.time) <= end.seconds / 2
    previous_start = end.time - end.seconds
    starts_afresh = start.time <= _MAX_FRESH_START or abs(start.time - previous_start) <= _MAX_FRESH_START
    return not goes_on and not starts_afresh
