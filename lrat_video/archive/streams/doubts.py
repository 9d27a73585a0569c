"""Tell whether the names and modification times of two segments suggest that other footage lies between them.

A *segment* is one file of a recorder's stream, a *join* is two segments that seem to follow each other, and
``series`` is the ``SeriesIndex`` that knows all of them. A join may be false: a recorder that restarts uses
its names and timestamps again, and a segment between the two may be missing. ``lead_ins.py`` takes a join
that is in doubt only if the pictures confirm it.

Doubt needs a sign against the join. That a copy has lost its modification times is none, as the pictures
cannot tell a false join from a light that is switched on, and healthy streams would lose frames.
"""

from itertools import islice, pairwise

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
from .names import name_step, seconds_elapsed, time_in
from .series import SeriesIndex, SeriesMember, name_order

# A clock is taken for unset if the time in a name is this many seconds from the file's own.
_UNSET_CLOCK_ERROR = 365 * SECONDS_PER_DAY
# Names have whole seconds, so two steps between them may differ by this much in a steady recording.
_NAME_ROUNDING_SECONDS = 1.0
# The step between two names is held against so many steps before it.
_EARLIER_STEPS = 3


def is_join_in_doubt(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether there is a sign that ``member`` does not continue ``previous``, although it seems to.

    A long pause always counts. The other signs count only where no timestamps join the two.
    """
    if _is_long_pause(series, previous, member):
        return True
    if timestamps_are_contiguous(series, previous, member):
        return False
    return (
        _names_show_a_hole(series, previous, member)
        or names_show_an_overlap(series, previous, member)
        or _clock_was_set_back(series, previous, member)
    )


def _is_long_pause(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether two segments lie far apart or out of order, by their names or else their files' times."""
    previous_time = time_in(previous.name)
    time = time_in(member.name)
    if previous_time is None or time is None or abs(time - member.modified) > _UNSET_CLOCK_ERROR:
        return are_written_long_apart(series, previous, member)
    # A name tells when its file starts.
    previous_end = series.stream_end(previous)
    if previous_end and 0 <= time - previous_time <= previous_end.seconds + LONG_PAUSE:
        return False
    # A step of an hour is a change of the clocks only if the files' times show no pause.
    fits_a_clock_change = names_are_contiguous(series, previous, member)
    return not (fits_a_clock_change and modification_times_are_contiguous(series, previous, member))


def _names_show_a_hole(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether the step between their names is much longer than the first segment, and than an earlier step.

    The earlier steps count as a length may rest on a guessed frame rate. The shortest is taken and not the
    usual one, since to miss a hole may cost frames, and to see one too many only has the pictures checked.
    """
    elapsed = seconds_elapsed(previous.name, member.name)
    end = series.stream_end(previous)
    if elapsed is None or end is None:
        return False
    names = [other.name for other in (previous, *islice(series.earlier_by_name(previous), _EARLIER_STEPS))]
    steps = [step for later, earlier in pairwise(names) if (step := name_step(earlier, later))]
    expected = max(round(end.seconds, 3), min(steps, default=0.0))
    return elapsed > max(HOLE_STEP_RATIO * expected, expected + _NAME_ROUNDING_SECONDS)


def _clock_was_set_back(series: SeriesIndex, previous: SeriesMember, member: SeriesMember) -> bool:
    """Whether a file with a later name than ``member``, but not ``previous``, was finished as that was begun.

    Then the recorder's clock has passed the same times twice, and ``previous`` may be of the first pass.
    """
    # One of the last two may be ``previous``.
    last_written = islice(series.earlier_by_time(member), 2)
    return any(
        other.name != previous.name
        and name_order(other) > name_order(member)
        and modification_times_are_contiguous(series, other, member)
        for other in last_written
    )
