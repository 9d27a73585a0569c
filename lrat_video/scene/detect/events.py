"""Find events in a clip's activity index: the intervals of time in which some track passes a filter.

Tracks that overlap in time, or are up to half a second apart, make one event. ``finding/finder.py`` calls
this for each file of a search, and joins events across files. ``--exact-events`` calls it to choose the
frames that are stored exactly. ``objects.py`` uses ``summarise_pieces`` to describe each object as an
interval too.

Tracks come as straight *pieces* (``track_pieces.py``), in each of which a box moves evenly from a first frame
to a last, and its *shape* has a bit for each part of the box that is filled. A *tick* is the clip's unit
of time.
"""

from typing import NamedTuple

import numpy as np

from ...base.activity import Activity
from ...base.clip import Region
from .track_pieces import TrackFilter, TrackPieces, filter_track_pieces

# Intervals that are no more than this many seconds apart are one event.
MAX_PAUSE_SECONDS = 0.5
# An object shows best where it is largest. Where the picture's edge crops it, its size is multiplied by this.
_CROPPED_WEIGHT = 0.05


class EventInterval(NamedTuple):
    """When and where an event or an object is, within one clip.

    Attributes:
        first_frame, last_frame: Both are included.
        start_ticks, end_ticks: When the first frame starts, and when the last ends.
        box: The region around all of it, in pixels.
        best_frame, best_box: The frame in which an object shows best, and its region there.
    """

    first_frame: int
    last_frame: int
    start_ticks: float
    end_ticks: float
    box: Region
    best_frame: int
    best_box: Region


def find_event_intervals(
    activity: Activity, picture: Region, track_filter: TrackFilter, tick: float
) -> list[EventInterval]:
    """Return a clip's events in order. ``picture`` is the whole frame, and ``tick`` is in seconds."""
    pieces = filter_track_pieces(activity, track_filter)
    if not len(pieces.first_frames):
        return []
    pieces = pieces.select(np.argsort(pieces.first_frames, kind="stable"))

    # A piece starts an event if it comes long enough after all earlier pieces have ended.
    starts = activity.start_ticks(np.rint(pieces.first_frames[1:]))
    earlier_ends = activity.end_ticks(np.maximum.accumulate(np.rint(pieces.last_frames[:-1])))
    starts_event = np.append(True, (starts - earlier_ends) * tick > MAX_PAUSE_SECONDS)
    return summarise_pieces(activity, picture, pieces, np.flatnonzero(starts_event))


def summarise_pieces(
    activity: Activity,
    picture: Region,
    pieces: TrackPieces,
    group_starts: np.ndarray,
    weights: np.ndarray | float = 1,
) -> list[EventInterval]:
    """Return an interval for each group of consecutive pieces. ``group_starts`` indexes each one's first.

    A group shows best at the start of the piece with the largest filled area, times that piece's weight. A
    box that the picture's edge crops counts far less.
    """
    first_frames = np.rint(np.minimum.reduceat(pieces.first_frames, group_starts)).astype(int)
    last_frames = np.rint(np.maximum.reduceat(pieces.last_frames, group_starts)).astype(int)
    swept_boxes = pieces.swept_boxes()
    top_lefts = np.minimum.reduceat(swept_boxes[:, :2], group_starts)
    bottom_rights = np.maximum.reduceat(swept_boxes[:, 2:], group_starts)

    left, top, right, bottom = pieces.first_boxes.T
    margin = activity.pixels_per_unit
    is_cropped = (
        (left <= 0) | (top <= 0) | (right > picture.width - margin) | (bottom > picture.height - margin)
    )
    filled_areas = (right - left) * (bottom - top) * np.bitwise_count(pieces.shapes)
    merits = filled_areas * np.where(is_cropped, _CROPPED_WEIGHT, 1)
    merits *= weights
    best_pieces = _argmax_of_each_group(merits, group_starts)

    # These are in the order of EventInterval's fields.
    columns = (
        first_frames.tolist(),
        last_frames.tolist(),
        activity.start_ticks(first_frames).tolist(),
        activity.end_ticks(last_frames).tolist(),
        corners_to_regions(np.hstack([top_lefts, bottom_rights]), picture),
        np.rint(pieces.first_frames[best_pieces]).astype(int).tolist(),
        corners_to_regions(pieces.first_boxes[best_pieces], picture),
    )
    return list(map(EventInterval, *columns))


def _argmax_of_each_group(values: np.ndarray, group_starts: np.ndarray) -> np.ndarray:
    """Return the index of the first largest value in each group of consecutive values."""
    count = len(values)
    group_sizes = np.diff(group_starts, append=count)
    is_largest = values == np.repeat(np.maximum.reduceat(values, group_starts), group_sizes)
    return np.minimum.reduceat(np.where(is_largest, np.arange(count), count), group_starts)


def corners_to_regions(corners: np.ndarray, picture: Region) -> list[Region]:
    """Round (count, 4) lefts, tops, rights and bottoms to regions in the picture, of at least one pixel."""
    size = (picture.width, picture.height)
    top_left = np.rint(corners[:, :2]).clip(0, np.array(size) - 1)
    bottom_right = np.rint(corners[:, 2:]).clip(top_left + 1, size)
    return [Region(*row) for row in np.hstack([top_left, bottom_right - top_left]).astype(int).tolist()]
