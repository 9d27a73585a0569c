"""Where and when objects were in a clip: what ``scene`` finds, a .lrat file stores and ``search`` reads."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

SHAPE_GRID_SIDE = 8
"""A shape has a bit for each of so many by so many cells of its box, row by row from the lowest bit."""
FULL_SHAPE = np.uint64(2**64 - 1)


class ActivityTrack(NamedTuple):
    """One track's part of an ``Activity``."""

    keys: np.ndarray
    shapes: np.ndarray

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(frames, self.keys[:, 0], side) for side in self.keys.T[1:]], axis=-1)


class Activity(NamedTuple):
    """Tracks of boxes. Between two keys of a track, its box moves evenly; so does the clock between its keys.

    Attributes:
        unit: The pixels in one unit of a box.
        lengths: How many keys each track has. Tracks are in the order of their first frames.
        keys: (all keys, 5); the frame, then the box's left, top, right and bottom.
        shapes: For each key, the uint64 of the cells that are filled at some time before the next.
        clock: (count, 2); frames and their times in ticks. The last is the end of the clip.
        owners: For each track, the first one that is of the same object. None if that is not stored.
    """

    pixels_per_unit: int
    keys_per_track: np.ndarray
    keys: np.ndarray
    shapes: np.ndarray
    time_keys: np.ndarray
    object_ids: np.ndarray | None = None

    @classmethod
    def from_tracks(cls, unit: int, trails: list[ActivityTrack], clock: np.ndarray) -> "Activity":
        trails = sorted(trails, key=lambda one: one.keys[0].tolist())
        keys = np.concatenate([np.empty((0, 5), np.int64), *(one.keys for one in trails)])
        shapes = np.concatenate([np.empty(0, np.uint64), *(one.shapes for one in trails)])
        return cls(unit, np.array([len(one.keys) for one in trails], np.int64), keys, shapes, clock)

    def split_tracks(self) -> list[ActivityTrack]:
        bounds = pairwise([0, *self.keys_per_track.cumsum().tolist()])
        return [ActivityTrack(self.keys[first:stop], self.shapes[first:stop]) for first, stop in bounds]

    def start_ticks(self, frames: np.ndarray) -> np.ndarray:
        return np.interp(frames, *self.time_keys.T)

    def end_ticks(self, frames: np.ndarray) -> np.ndarray:
        """When these frames end. None lasts over a gap."""
        earlier, now, later = (self.start_ticks(frames + k) for k in (-1, 0, 1))
        return now + np.where(frames > 0, np.minimum(later - now, 1.5 * (now - earlier)), later - now)


def simplify_polyline(rows: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Few of the rows, from which the rest follow within their tolerances by interpolating along column 0."""
    kept, spans = {0, len(rows) - 1}, [(0, len(rows) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        a, b, between = rows[first], rows[last], rows[first + 1 : last]
        shares = (between[:, :1] - a[0]) / (b[0] - a[0])
        excess = (np.abs(between - a - shares * (b - a)) - tolerances[first + 1 : last])[:, 1:].max(axis=1)
        if excess.max() > 0:
            kept.add(worst := first + 1 + int(excess.argmax()))
            spans += [(first, worst), (worst, last)]
    return rows[sorted(kept)]


class TimeKeyCollector:
    """Gathers frames' times as keys, exact to a twentieth of a frame or one tick."""

    def __init__(self) -> None:
        self._keys: list[np.ndarray] = []
        self._waiting: list[tuple[int, int, int]] = []
        self._count = 0

    def add(self, time: int, duration: int) -> None:
        self._waiting.append((self._count, time, duration))
        self._count += 1
        if len(self._waiting) > 4096:
            self._keys.append(self._simplified(self._waiting)[:-1])
            del self._waiting[:-1]

    def keys(self) -> np.ndarray:
        _, time, duration = self._waiting[-1]
        return np.concatenate(
            [*self._keys, self._simplified([*self._waiting, (self._count, time + duration, 0)])]
        )

    @staticmethod
    def _simplified(waiting: list[tuple[int, int, int]]) -> np.ndarray:
        rows = np.array(waiting)
        return simplify_polyline(rows[:, :2], np.maximum(rows[:, 2:] / 20, np.minimum(rows[:, 2:] / 10, 1)))
