"""Tell whether the names and modification times of two segments suggest that other footage lies between them.

A *segment* is one file of a recorder's stream, and ``series`` is the ``SeriesIndex`` that knows all segments.
A *join* is a pair of segments, ``previous`` and ``member``, in which the second seems to continue the first.
*Timestamps* are the times of the packets inside a file. A *step* is the seconds between the times in two
files' names.

A join may be false, because a recorder that restarts uses its names and timestamps again, or because a
segment between the two is missing. ``lead_ins.py`` accepts a join that is in doubt only if the decoded
pictures confirm it.

A join is in doubt only if there is a positive sign against it. Files that were copied together without their
modification times show no such sign. Doubting those joins would make healthy
streams lose frames, since the test on the pictures cannot tell a false join from a light being switched on.
"""

from itertools import islice

from ...base.times import SECONDS_PER_DAY
from .contiguity import (
    HOLE_STEP_RATIO,
    LONG_PAUSE,
    are_written_long_apart,
    modification_times_are_contiguous,
    names_are_contiguous,
    names_show_an_overlap,
    timestamps_are_contiguous,
)
from .lengths import estimate_length
from .names import seconds_elapsed, time_in
from .series import SeriesIndex, SeriesMember, name_order

# The recorder's clock is taken to be unset if the time in a file's name is more than this many seconds from
# the file's modification time.
_UNSET_CLOCK_ERROR = 365 * SECONDS_PER_DAY
# Names have whole seconds, so two steps between them may differ by this much in a steady recording.
_NAME_ROUNDING_SECONDS = 1.0


def is_join_in_doubt(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether there is a sign that ``member`` does not continue ``previous``, although it seems to.

    A long pause or a hole always puts the join in doubt. The other two signs are ignored if the timestamps
    of ``member`` start where the timestamps of ``previous`` end.
    """
    if _is_long_pause(series, previous, member) or _names_show_a_hole(series, previous, member):
        return True
    if timestamps_are_contiguous(series, previous, member):
        return False
    return names_show_an_overlap(series, previous, member) or _clock_was_set_back(series, previous, member)


def _is_long_pause(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether more than ``LONG_PAUSE`` (ten minutes) lies between two segments, or they are out of order.

    The times in the names decide, and a step backwards counts as out of order, unless a change to or from
    summer time explains the step. If a name has no time, or the recorder's clock was unset, the modification
    times decide instead. Those count as out of order only if they go back by more than ``LONG_PAUSE``.
    """
    previous_time = time_in(previous.name)
    time = time_in(member.name)
    if previous_time is None or time is None or abs(time - member.modified) > _UNSET_CLOCK_ERROR:
        return are_written_long_apart(series, previous, member)
    # A name tells when its file starts.
    previous_end = series.stream_end(previous)
    if previous_end and 0 <= time - previous_time <= previous_end.seconds + LONG_PAUSE:
        return False
    # ``names_are_contiguous`` allows for the clocks being changed by an hour. But a real pause of an hour
    # gives the same names, so the change is believed only if the modification times show no pause.
    fits_a_clock_change = names_are_contiguous(series, previous, member)
    return not (fits_a_clock_change and modification_times_are_contiguous(series, previous, member))


def _names_show_a_hole(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the step between the two names is so long that a segment may be missing between them.

    For example, if segments last a minute and 12:00:00 is followed by 12:02:00, then 12:01:00 is missing.

    The step is compared with the shortest length that ``previous`` may have, to err towards doubt. An
    overlooked hole may cost frames, while a false alarm only causes the pictures to be checked.
    """
    # ``seconds_elapsed`` allows for an hour's change of the clocks, and is infinite if names go backwards.
    elapsed = seconds_elapsed(previous.name, member.name)
    if elapsed is None:
        return False
    expected = round(estimate_length(series, previous, member).shortest, 3)
    return elapsed > max(HOLE_STEP_RATIO * expected, expected + _NAME_ROUNDING_SECONDS)


def _clock_was_set_back(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the names went backwards just as ``member`` began, which shows that the clock was set back.

    The sign is a file, other than ``previous``, that was finished when ``member`` began and yet has a later
    name. For example, the recorder finishes 12:05:00 and goes straight on with 12:03:00. Its clock has then
    passed the same times twice, and the 12:02:00 that seems to come before may be from the first pass.

    A counter that starts again is no such sign. Nor is the very next segment, which is finished first if
    ``member`` is uploaded late.
    """
    if time_in(member.name) is None:
        return False
    # Look at the two files that were written last before ``member``, because one of them may be ``previous``.
    last_written = islice(series.earlier_by_time(member), 2)
    return any(
        other.name != previous.name
        and name_order(other) > name_order(member)
        and not names_are_contiguous(series, member, other)
        and modification_times_are_contiguous(series, other, member)
        for other in last_written
    )
