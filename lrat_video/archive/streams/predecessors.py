"""Choose the segment that comes just before another in a recorder's stream: its *predecessor*.

A *segment* is one file of a stream, and ``member`` is the segment that is asked about. A *series* is the
files whose names differ only in their times and counters, and the argument ``series`` is the ``SeriesIndex``
that knows all of them. *Timestamps* are the times of the packets inside a file.

A predecessor must meet two conditions. It *abuts* the segment, which means that it ends where the segment
starts (``contiguity.py``). And both are of one *run*, which means that the recorder did not restart between
them (``restarts.py``). A predecessor may be a *tail*: the last packets of a segment, which the archive keeps
so that they can stand in for the segment once it is deleted.

``lead_ins.py`` follows predecessors back to a keyframe. ``kept_tails.py`` uses them to find gaps in a stream.
"""

from itertools import chain

from .contiguity import (
    abutting_before,
    are_written_long_apart,
    candidates_after,
    candidates_before,
    names_meet,
    timestamps_are_contiguous,
)
from .names import name_step, seconds_elapsed
from .restarts import is_one_run
from .series import SeriesIndex, SeriesMember, differ_in_label

# If the times in two names are more than this many seconds apart, the files are not taken for one stream with
# a gap in it.
_MAX_GAP_SECONDS = 600.0


def predecessor(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the one segment that ends where ``member`` starts, or None if there is none or several."""
    possible = possible_predecessors(series, member)
    return possible[0] if len(possible) == 1 else None


def possible_predecessors(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return the segments that may be the predecessor of ``member``, likeliest first.

    The first is the best segment that abuts ``member`` with no restart between. Others follow only if several
    streams were recorded at the same time, and their segments cannot be told apart.
    """
    best = next(
        (other for other in abutting_before(series, member) if is_one_run(series, other, member)), None
    )
    if best is None:
        return []
    candidates = candidates_before(series, member)
    return [best, *(other for other in candidates if _fits_equally(series, other, best, member))]


def successor(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the file whose predecessor is ``member``, or None if there is none."""
    later = candidates_after(series, member)
    return next((other for other in later if predecessor(series, other) == member), None)


def previous_across_gap(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the file before ``member`` in its series, even if segments are missing between the two.

    That is the file before it by name, or failing that by modification time. Returns None if there is no such
    file, or if the names have times that do not put the file within ``_MAX_GAP_SECONDS`` before ``member``.
    """
    previous = next(chain(series.earlier_by_name(member), series.earlier_by_time(member)), None)
    elapsed = seconds_elapsed(previous.name, member.name) if previous else None
    return previous if elapsed is None or elapsed <= _MAX_GAP_SECONDS else None


def _fits_equally(series: SeriesIndex, other: SeriesMember, best: SeriesMember, member: SeriesMember) -> bool:
    """Whether ``other`` was written at the same time as ``best``, and fits before ``member`` just as well."""
    best_end = series.stream_end(best)
    if best_end is None or other.name == best.name or differ_in_label(other, best):
        return False
    # Segments that were recorded side by side start, and end, within half a segment of each other.
    max_offset = best_end.seconds / 2
    step = name_step(other.name, best.name)
    # The two passes of the hour that repeats in autumn have such names too, but are written long apart.
    start_together = (
        step is not None and abs(step) < max_offset and not are_written_long_apart(series, other, member)
    )
    end_together = abs(other.modified - best.modified) < max_offset

    if timestamps_are_contiguous(series, other, member):
        # If ``best`` is very short, the segment before ``best`` also ends about where ``member`` starts. That
        # segment is of the same stream, and does not compete with ``best``.
        return (start_together or end_together) and not timestamps_are_contiguous(series, other, best)
    if timestamps_are_contiguous(series, best, member):
        return False
    # As above, the segment just before a very short ``best`` does not compete with it.
    are_side_by_side = start_together or (end_together and not names_meet(series, other, best))
    return are_side_by_side and names_meet(series, other, member)
