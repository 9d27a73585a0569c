"""Tell a recorder that has started again from files that were copied or sent out of order.

A recorder that starts again uses its first names and timestamps once more. So a new segment can seem to
come just before an old one, and only the modification times show that it does not.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from .records import MAX_JITTER_SECONDS

# Files that were finished less than this share of their length apart were copied, not recorded.
_MIN_LIVE_SPACING = 0.6


def is_after_recorder_restart(
    modified: float,
    duration: float,
    predecessor_modified: float | None,
    successor_modified: float,
    series_modified: Sequence[float],
) -> bool:
    """Whether a segment was recorded after the one that seems to be its successor. Times are in seconds.

    ``series_modified`` has the sorted modification times of its whole series.
    """
    if modified <= successor_modified + MAX_JITTER_SECONDS:
        return False
    fills_a_hole = predecessor_modified is not None and predecessor_modified <= successor_modified
    spacing = _MIN_LIVE_SPACING * duration
    first_nearby = bisect_left(series_modified, modified - spacing)
    was_copied = bisect_right(series_modified, modified + spacing) - first_nearby > 1
    return not fills_a_hole and not was_copied
