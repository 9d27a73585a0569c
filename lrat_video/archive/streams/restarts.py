"""Tell whether a recorder restarted between two segments that seem to follow each other.

The terms used here are:

* A *segment* is one file of a stream. A *tail* is the last packets of a segment, which the archive keeps so
  that they can stand in for the segment once it is deleted. ``series`` is the ``SeriesIndex`` that knows all
  segments and tails.
* A *run* is all that a recorder writes between two restarts.
* *Timestamps* are the times of the packets inside a file.
* A *join* is a pair of segments, ``previous`` and ``member``, in which the first *abuts* the second: it seems
  to end just where the second starts.
* *Newer* and *older* always refer to modification times, and not to the order in the stream.

A new run may use the old names and timestamps again. A segment that is decoded after a segment of another run
gives wrong pictures, so ``predecessors.py`` checks each join with ``is_one_run``.

For example, a recorder writes seg0 to seg5 on Monday, and restarts on Tuesday. A false join shows in one of
three ways:

1. Tuesday's run writes over seg0 to seg3. Tuesday's seg3 seems to end where Monday's seg4 starts, but seg3 is
   the newer of the two.
2. Tuesday's seg5 then arrives before Tuesday's seg4, and seems to follow Monday's seg4. But the file written
   just before seg5 is Tuesday's seg3, which is newer than Monday's seg4 and yet further back in the stream.
3. Tuesday's run counts on from seg6 instead, but repeats Monday's timestamps. If seg6 is missing, seg7 seems
   to follow Monday's seg0. But seg1, which lies between seg0 and seg7 by name, already follows seg0.

``is_one_run`` also refuses a join that passes over a very short segment which cannot be read.

Files that were copied or uploaded late are out of order too, as in cases 1 and 2. Two things tell a new run
from such files. The archive may hold a different file under the same name, and ``is_after_recorder_restart``
looks at the pattern of modification times.
"""

from itertools import islice

from ...recorders.records import MAX_JITTER_SECONDS
from ...recorders.start_corrections import is_after_recorder_restart
from .contiguity import abutting_before, candidates_before, names_are_contiguous, timestamps_are_contiguous
from .names import series_of, time_in
from .series import SeriesIndex, SeriesMember, differ_in_label, name_order

# A stream is followed back through at most this many segments, to see whether those segments were uploaded
# late and fill a gap between older files.
_MAX_LATE_SEGMENTS = 20


def is_one_run(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether no restart of the recorder, and no unreadable footage, lies between two segments."""
    return not (
        _was_written_by_a_later_run(series, previous, member)
        or _is_left_from_an_earlier_run(series, previous, member)
        or _has_a_nearer_successor(series, previous, member)
        or _skips_an_unreadable_segment(series, previous, member)
    )


def _skips_an_unreadable_segment(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the timestamps of the two leave a gap, and an unreadable file lies between them by name.

    A transport stream of a frame or two is too short for FFmpeg to recognise, and yet may hold the keyframe
    that ``member`` needs. The gap that it leaves is small enough to pass for jitter.
    """
    between = next(series.earlier_by_name(member), None)
    if between is None or name_order(between) <= name_order(previous) or series.stream_end(between):
        return False
    start = series.stream_start(member)
    end = series.stream_end(previous)
    if start is None or start.time is None or end is None or end.time is None:
        return False
    # A gap of under half a frame is only rounding.
    frame_seconds = end.seconds / end.packet_count if end.packet_count else 0.0
    return start.time - end.time > frame_seconds / 2


def _was_written_by_a_later_run(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether ``previous`` is of a later run than ``member`` (case 1). A time in the name rules that out."""
    return time_in(member.name) is None and _is_of_a_later_run(series, previous, member)


def _is_left_from_an_earlier_run(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether a new run began after ``previous`` was written and before ``member`` was (case 2).

    The evidence is the file that was written last before ``member``. A new run began if that file lies
    further back in the stream than ``previous``, and is of a later run. Usually that file is ``previous``
    itself, and the answer is no.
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
    """Whether a file between the two by name already continues the timestamps of ``previous`` (case 3)."""
    if names_are_contiguous(series, previous, member):
        return False
    return any(
        name_order(previous) < name_order(other) < name_order(member)
        and timestamps_are_contiguous(series, previous, other)
        for other in candidates_before(series, member)
    )


def _written_last_before(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the file or tail of the same series that was written last before ``member``, if there is one.

    A tail that has the same name as ``member`` does not count.
    """
    earlier = list(islice(series.earlier_by_time(member), 1))
    for tail in series.tails_near(member):
        if tail.modified < member.modified and tail.name != member.name and not differ_in_label(tail, member):
            earlier.append(tail)
    return max(earlier, key=lambda other: other.modified, default=None)


def _ends_sooner(series: SeriesIndex, first: SeriesMember, second: SeriesMember) -> bool:
    """Whether both segments have timestamps, and by those, ``first`` ends before ``second`` does."""
    first_end = series.end_time(first)
    second_end = series.end_time(second)
    return first_end is not None and second_end is not None and first_end < second_end


def _is_of_a_later_run(series: SeriesIndex, newer: SeriesMember, older: SeriesMember) -> bool:
    """Whether the recorder restarted after it wrote ``older`` and before it wrote ``newer``.

    The caller has found that ``older`` lies further on in the stream. If ``newer`` really was modified later,
    then either the recorder restarted, or ``newer`` was merely copied or uploaded late.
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
    """Whether the archive shows that ``newer`` took over the name of a segment from the run of ``older``.

    An archived segment with the same name is taken to be of that run if it was written before ``older``, and
    nearer in time to ``older`` than ``newer`` was. There must be such a segment, and no such segment may have
    the same content as ``newer``.
    """
    max_age = newer.modified - older.modified
    namesakes = [
        stored
        for stored in series.catalogue.segments_with_name(newer.name)
        if -MAX_JITTER_SECONDS <= older.modified - (stored.segment.modified or 0.0) < max_age
    ]
    return bool(namesakes) and not any(newer.has_content_of(stored) for stored in namesakes)


def _modified_before(series: SeriesIndex, newer: SeriesMember, older: SeriesMember) -> float | None:
    """Follow the stream back from ``newer`` to a segment that is no newer than ``older``.

    Returns the modification time of that segment. If there is such a segment, ``newer`` fills a gap between
    two old files, and so was probably uploaded late. Returns None if there is none, or if the walk reaches
    ``older`` itself, as happens when a recorder uses a fixed set of names in rotation.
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
