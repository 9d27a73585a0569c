"""The objects of one file, each with its tracks."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..base.activity import Activity, ActivityTrack
from ..base.clip import Region
from .events import MAX_PAUSE_SECONDS, EventInterval, summarise_pieces
from .grouping import group_tracks_into_objects
from .pieces import TrackFilter, TrackPieces, filter_track_pieces

_CROWDED = 0.3
"""An object shows best in its longest track. While it touches another, its size counts this much."""


class TrackedObject(NamedTuple):
    """One object. ``tracks`` has each one's place among the activity's keys."""

    activity: Activity
    track_slices: list[slice]
    matches_filter: bool

    def trails(self) -> list[ActivityTrack]:
        return [
            ActivityTrack(self.activity.keys[own], self.activity.shapes[own]) for own in self.track_slices
        ]

    def track_numbers(self) -> set[int]:
        """Of its tracks."""
        stops = self.activity.keys_per_track.cumsum()
        return set(np.searchsorted(stops, [own.stop for own in self.track_slices]).tolist())

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        """Around all of it, as corners in pixels. While it is hidden, those of the track nearest in time."""
        trails = self.trails()
        if len(trails) == 1:
            return trails[0].boxes_at(frames) * self.activity.pixels_per_unit
        boxes = np.array([one.boxes_at(frames) for one in trails]) * self.activity.pixels_per_unit
        away = np.array([np.abs(frames - frames.clip(*one.keys[[0, -1], 0])) for one in trails])
        boxes[away > away.min(axis=0)] = np.inf, np.inf, -np.inf, -np.inf
        return np.hstack([boxes[..., :2].min(axis=0), boxes[..., 2:].max(axis=0)])


def find_tracked_objects(
    activity: Activity, frame: Region, wanted: TrackFilter, tick: float
) -> list[tuple[EventInterval, TrackedObject]]:
    """Those that are wanted at some time, whole; and those at the file's ends, which may be in the next."""
    if not len(activity.keys_per_track):
        return []
    owners = (
        group_tracks_into_objects(activity, *frame[2:], tick)
        if activity.object_ids is None
        else activity.object_ids
    )
    stops = activity.keys_per_track.cumsum()
    starts = stops - activity.keys_per_track
    is_wanted = np.zeros(len(owners), bool)
    is_wanted[owners[filter_track_pieces(activity, wanted).track_numbers]] = True
    before = activity.start_ticks(activity.keys[starts, 0])
    after = activity.time_keys[-1, 1] - activity.start_ticks(activity.keys[stops - 1, 0] + 1)
    is_chosen = is_wanted.copy()
    is_chosen[owners[np.minimum(before, after) * tick <= MAX_PAUSE_SECONDS]] = True
    if not is_chosen.any():
        return []
    tracks = defaultdict[int, list[slice]](list)
    for owner, start, stop in np.column_stack([owners, starts, stops])[is_chosen[owners]].tolist():
        tracks[owner].append(slice(start, stop))
    of_keys = np.repeat(owners, activity.keys_per_track)
    order = np.flatnonzero(is_chosen[of_keys])
    order = order[np.argsort(of_keys[order], kind="stable")]
    keys = activity.keys[order] * np.array([1.0, *[activity.pixels_per_unit] * 4])
    pieces = TrackPieces(keys, keys, activity.shapes[order], of_keys[order])
    breaks = np.flatnonzero(np.diff(pieces.track_numbers, prepend=-1))
    lives = np.repeat(activity.keys[stops - 1, 0] + 1 - activity.keys[starts, 0], activity.keys_per_track)
    weights = lives * np.where(_crowded(activity, of_keys), _CROWDED, 1)
    found = summarise_pieces(activity, frame, pieces, breaks, weights[order])
    return [
        (stretch, TrackedObject(activity, own, bool(is_wanted[owner])))
        for stretch, (owner, own) in zip(found, tracks.items(), strict=True)
    ]


def _crowded(activity: Activity, owners: np.ndarray) -> np.ndarray:
    """Whether each key's box touches another object's. ``owners`` has each key's."""
    keys, order = activity.keys, np.argsort(activity.keys[:, 0], kind="stable")
    stops, is_crowded = activity.keys_per_track.cumsum(), np.zeros(len(keys), bool)
    starts = stops - activity.keys_per_track
    lows, highs = (np.searchsorted(keys[order, 0], at) for at in (keys[starts, 0], keys[stops - 1, 0] + 1))
    for start, stop, low, high in np.column_stack([starts, stops, lows, highs])[
        highs - lows > activity.keys_per_track
    ]:
        meanwhile = order[low:high]
        own, boxes = (
            keys[meanwhile],
            ActivityTrack(keys[start:stop], activity.shapes[start:stop]).boxes_at(keys[meanwhile, 0]),
        )
        touches = ((own[:, 1:3] <= boxes[:, 2:]) & (boxes[:, :2] <= own[:, 3:])).all(axis=1)
        is_crowded[meanwhile] |= touches & (owners[meanwhile] != owners[start])
    return is_crowded
