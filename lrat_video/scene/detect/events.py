"""Events: the stretches of time in which some track is in a region."""

from typing import NamedTuple

import numpy as np

from ...base.activity import Activity
from ...base.clip import Region
from .track_pieces import TrackFilter, TrackPieces, filter_track_pieces

MAX_PAUSE_SECONDS = 0.5
"""Stretches no more than this many seconds apart are one event."""
_CUT = 0.05
"""An object shows best where it is largest. Where the picture's edge cuts it, its size counts this much."""


class EventInterval(NamedTuple):
    """Frames include the last. Times are ticks. An object shows best in ``best_frame``, at ``best_box``."""

    first_frame: int
    last_frame: int
    start_ticks: float
    end_ticks: float
    box: Region
    best_frame: int
    best_box: Region


def find_event_intervals(
    activity: Activity, frame: Region, wanted: TrackFilter, tick: float
) -> list[EventInterval]:
    """``frame`` is the picture."""
    pieces = filter_track_pieces(activity, wanted)
    if not len(pieces.first_keys):
        return []
    pieces = pieces.select(np.argsort(pieces.first_keys[:, 0], kind="stable"))
    starts = activity.start_ticks(np.rint(pieces.first_keys[1:, 0]))
    ends = activity.end_ticks(np.maximum.accumulate(np.rint(pieces.last_keys[:-1, 0])))
    return summarise_pieces(
        activity, frame, pieces, np.flatnonzero(np.append(True, (starts - ends) * tick > MAX_PAUSE_SECONDS))
    )


def summarise_pieces(
    activity: Activity,
    frame: Region,
    pieces: TrackPieces,
    breaks: np.ndarray,
    weights: np.ndarray | float = 1,
) -> list[EventInterval]:
    """One for each run of pieces, which start at ``breaks``. ``weights`` help to choose the best frame."""
    a, b, shapes, _ = pieces
    low, high = np.minimum.reduceat(np.minimum(a, b), breaks), np.maximum.reduceat(np.maximum(a, b), breaks)
    firsts, lasts = np.rint(low[:, 0]).astype(int), np.rint(high[:, 0]).astype(int)
    is_cut = (a[:, 1:3] <= 0).any(axis=1) | (a[:, 3:] > np.array(frame[2:]) - activity.pixels_per_unit).any(
        axis=1
    )
    merits = (a[:, 3] - a[:, 1]) * (a[:, 4] - a[:, 2]) * np.bitwise_count(shapes) * np.where(is_cut, _CUT, 1)
    merits *= weights
    is_best = merits == np.repeat(np.maximum.reduceat(merits, breaks), np.diff(breaks, append=len(a)))
    best = a[np.minimum.reduceat(np.where(is_best, np.arange(len(a)), len(a)), breaks)]
    columns = (
        firsts.tolist(),
        lasts.tolist(),
        activity.start_ticks(firsts).tolist(),
        activity.end_ticks(lasts).tolist(),
        corners_to_regions(np.hstack([low[:, 1:3], high[:, 3:]]), frame),
        np.rint(best[:, 0]).astype(int).tolist(),
        corners_to_regions(best[:, 1:], frame),
    )
    return list(map(EventInterval, *columns))


def corners_to_regions(corners: np.ndarray, frame: Region) -> list[Region]:
    low = np.rint(corners[:, :2]).clip(0, np.array(frame[2:]) - 1)
    high = np.rint(corners[:, 2:]).clip(low + 1, frame[2:])
    return [Region(*row) for row in np.hstack([low, high - low]).astype(int).tolist()]
