"""Tell whether a recorder started again between two segments that seem to follow each other.

A *segment* is one file of a stream, and ``series`` is the ``SeriesIndex`` that knows all of them, and the
*tails* (last packets) that the archive keeps of deleted ones. A *run* lasts until the recorder restarts. A
new run may use the old names and timestamps again. A segment that is decoded after one of another run gives
wrong pictures, so ``predecessors.py`` asks ``is_one_run`` of each pair that seems to meet.

For example, a recorder writes seg0 to seg5 on Monday. It restarts on Tuesday, and writes over seg0 to seg3.

* Tuesday's seg3 seems to end where Monday's seg4 starts. But it was written later, so it is of a later run.
* If Tuesday's seg5 then arrives before its seg4, it seems to follow Monday's seg4. But the file written just
  before it is Tuesday's seg3, which is newer than that seg4 and further back in the stream.

Files that were copied or uploaded late are out of order too. They are told from a new run by the archive,
which may know a name with other content, and by ``is_after_recorder_restart``. Here *previous* goes by the
stream's order, and *newer* and *older* by modification times.
"""

from itertools import islice

from ...recorders.records import MAX_JITTER_SECONDS
from ...recorders.start_corrections import is_after_recorder_restart
from .contiguity import abutting_before, names_are_contiguous
from .names import series_of, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label, name_order

# A stream is followed back through so many segments, to see whether they were uploaded late into a hole.
_MAX_LATE_SEGMENTS = 20


def is_one_run(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the recorder wrote two segments that seem to meet without starting again in between.

    A new run has the old names and timestamps. So ``previous`` may be of a later run than ``member``, or
    it may be left from an earlier one, where the segment before ``member`` is missing.
    """
    has_timed_name = time_in(member.name) is not None
    if not has_timed_name and _is_of_a_later_run(series, previous, member):
        return False

    # If the file written just before ``member`` is further back in the stream, a new run may have begun.
    # Usually that file is ``previous`` itself, which is never of a later run than itself.
    latest = _written_last_before(series, member)
    if latest is None:
        return True
    if has_timed_name:
        names_leave_a_gap = not names_are_contiguous(series, previous, member)
        has_gone_back = names_leave_a_gap and _ends_sooner(series, latest, previous)
    else:
        has_gone_back = name_order(latest) <= name_order(previous)
    return not (has_gone_back and _is_of_a_later_run(series, latest, previous))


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
