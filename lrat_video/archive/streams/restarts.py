"""Tell whether a recorder started again between two segments that seem to follow each other.

A *segment* is one file of a stream, and ``series`` is the ``SeriesIndex`` that knows all of them, and the
*tails* (last packets) that the archive keeps of deleted ones. A *run* lasts until the recorder restarts. A
new run may use the old names and timestamps again. A segment that is decoded after one of another run gives
wrong pictures, so ``predecessors.py`` asks ``is_one_run`` of each pair that seems to meet.

For example, a recorder writes seg0 to seg5 on Monday, and restarts on Tuesday. A false join shows in one of
three ways:

1. Tuesday's run writes over seg0 to seg3. Its seg3 seems to end where Monday's seg4 starts, but was written
   after it.
2. Tuesday's seg5 then arrives before its seg4, and seems to follow Monday's seg4. But the file written just
   before it is Tuesday's seg3, which is newer than that seg4 and yet further back in the stream.
3. Tuesday's run counts on from seg6 instead, with Monday's timestamps. If its seg6 is missing, its seg7 seems
   to follow Monday's seg0. But seg1, which lies between the two by name, follows that already.

Files that were copied or uploaded late are out of order too, as in 1 and 2. They are told from a new run by
the archive, which may know a name with other content, and by ``is_after_recorder_restart``, which looks at
the pattern of modification times. Here *previous* goes by the stream's order, and *newer* and *older* by
modification times.
"""

from itertools import islice

from ...recorders.records import MAX_JITTER_SECONDS
from ...recorders.start_corrections import is_after_recorder_restart
from .contiguity import abutting_before, candidates_before, names_are_contiguous, timestamps_are_contiguous
from .names import series_of, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label, name_order

# A stream is followed back through so many segments, to see whether they were uploaded late into a hole.
_MAX_LATE_SEGMENTS = 20


def is_one_run(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the recorder wrote two segments that seem to meet without starting again in between."""
    return not (
        _was_written_by_a_later_run(series, previous, member)
        or _is_left_from_an_earlier_run(series, previous, member)
        or _has_a_nearer_successor(series, previous, member)
    )


def _was_written_by_a_later_run(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether ``previous`` is of a later run than ``member`` (case 1). Names with times rule that out."""
    return time_in(member.name) is None and _is_of_a_later_run(series, previous, member)


def _is_left_from_an_earlier_run(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether a new run began after ``previous``, by the file written last before ``member`` (case 2).

    Usually that file is ``previous`` itself, and the answer is no.
    """
    latest = _written_last_before(series, member)
    if latest is None:
        return False
    if time_in(member.name) is None:
        has_gone_back = name_order(latest) <= name_order(previous)
    else:
        names_leave_a_gap = not names_are_contiguous(series, previous, member)
        has_gone_back = names_leave_a_gap and _ends_sooner(series, latest, previous)
    return has_gone_back and _is_of_a_later_run(series, latest, previous)


def _has_a_nearer_successor(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the timestamps of ``previous`` go on in a file between the two by name (case 3)."""
    if names_are_contiguous(series, previous, member):
        return False
    return any(
        name_order(previous) < name_order(other) < name_order(member)
        and timestamps_are_contiguous(series, previous, other)
        for other in candidates_before(series, member)
    )


def _written_last_before(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the other file or stored tail of its series that was written last before this one."""
    earlier = list(islice(series.earlier_by_time(member), 1))
    for tail in series.tails_near(member):
        if tail.modified < member.modified and tail.name != member.name and not differ_in_label(tail, member):
            earlier.append(tail)
    return max(earlier, key=lambda other: other.modified, default=None)


def _ends_sooner(series: SeriesIndex, first: SeriesMember, second: SeriesMember) -> bool:
    """Whether both have timestamps, and those of the first end before those of the second."""
    first_end = series.end_time(first)
    second_end = series.end_time(second)
    return first_end is not None and second_end is not None and first_end < second_end


def _is_of_a_later_run(series: SeriesIndex, newer: SeriesMember, older: SeriesMember) -> bool:
    """Whether the recorder started again between two segments. ``older`` is further on in the stream.

    Otherwise ``newer`` was only copied or uploaded late.
    """
    if newer.modified <= older.modified + MAX_JITTER_SECONDS:
        return False
    end = series.stream_end(newer)
    if not end:
        return False
    return _took_a_name_from(series, newer, older) or is_after_recorder_restart(
        newer.modified,
        end.seconds,
        _modified_before(series, newer, older),
        older.modified,
        series.modification_times[series_of(older.name)],
    )


def _took_a_name_from(series: SeriesIndex, newer: SeriesMember, older: SeriesMember) -> bool:
    """Whether the archive shows that the run of ``older`` had another segment with the name of ``newer``.

    That is so if one was written before ``older``, and nearer to it in time than ``newer`` was.
    """
    max_age = newer.modified - older.modified
    namesakes = [
        stored
        for stored in series.catalogue.segments_with_name(newer.name)
        if -MAX_JITTER_SECONDS <= older.modified - (stored.segment.modified or 0.0) < max_age
    ]
    return bool(namesakes) and not any(newer.has_content_of(stored) for stored in namesakes)


def _modified_before(series: SeriesIndex, newer: SeriesMember, older: SeriesMember) -> float | None:
    """Follow the stream back from ``newer`` to a segment no newer than ``older``, and return its time.

    Returns None if there is none, or if that leads to ``older`` itself, as where names are reused in a ring.
    """
    passed = {older, newer}
    current = newer
    for _ in range(_MAX_LATE_SEGMENTS):
        earlier = next(abutting_before(series, current), None)
        if earlier is None or earlier in passed:
            break
        if earlier.modified <= older.modified:
            return earlier.modified
        passed.add(earlier)
        current = earlier
    return None
