"""Choose the segment that comes just before another in a recorder's stream: its *predecessor*.

A *segment* is one file of a stream, and ``series`` is the ``SeriesIndex`` that knows all of them. A
predecessor ends where the segment starts (``contiguity.py``), with no restart of the recorder between
(``restarts.py``). ``lead_ins.py`` follows predecessors back to a keyframe, and ``kept_tails.py`` looks
for gaps by them.
"""

from itertools import chain

from .contiguity import (
    abutting_before,
    candidates_after,
    candidates_before,
    names_meet,
    timestamps_are_contiguous,
)
from .names import seconds_elapsed
from .restarts import is_one_run
from .series import SeriesIndex, SeriesMember, differ_in_label

# Two files whose names are more seconds apart than this are not taken for one stream with a gap in it.
_MAX_GAP_SECONDS = 600.0


def predecessor(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the segment that ends where this one starts, or None if there is none or several."""
    possible = possible_predecessors(series, member)
    return possible[0] if len(possible) == 1 else None


def possible_predecessors(series: SeriesIndex, member: SeriesMember) -> list[SeriesMember]:
    """Return the segments that end where this one starts, with no restart between, likeliest first.

    There are several only if streams that were recorded side by side cannot be told apart.
    """
    best = next(
        (other for other in abutting_before(series, member) if is_one_run(series, other, member)), None
    )
    if best is None:
        return []
    candidates = candidates_before(series, member)
    return [best, *(other for other in candidates if _fits_equally(series, other, best, member))]


def successor(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the file whose predecessor this one is, or None if there is none."""
    later = candidates_after(series, member)
    return next((other for other in later if predecessor(series, other) == member), None)


def previous_across_gap(series: SeriesIndex, member: SeriesMember) -> SeriesMember | None:
    """Return the file of its series before this one, even if segments are missing between the two.

    Returns None if there is none, or if the times in their names do not put it shortly before.
    """
    previous = next(chain(series.earlier_by_name(member), series.earlier_by_time(member)), None)
    elapsed = seconds_elapsed(previous.name, member.name) if previous else None
    return previous if elapsed is None or elapsed <= _MAX_GAP_SECONDS else None


def _fits_equally(series: SeriesIndex, other: SeriesMember, best: SeriesMember, member: SeriesMember) -> bool:
    """Whether another segment was written beside the best predecessor, and fits before ``member`` too."""
    end = series.stream_end(best)
    if end is None or other.name == best.name or differ_in_label(other, best):
        return False
    if abs(other.modified - best.modified) >= end.seconds / 2:
        return False

    if timestamps_are_contiguous(series, other, member):
        # The timestamps of a very short segment end about where those of the one before it do.
        return not timestamps_are_contiguous(series, other, best)
    return names_meet(series, other, member) and not (
        timestamps_are_contiguous(series, best, member) or names_meet(series, other, best)
    )
