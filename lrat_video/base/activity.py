"""Where and when objects were in a clip: what ``scene`` finds, a .lrat file stores and ``search`` reads."""

from typing import NamedTuple

import numpy as np


class Activity(NamedTuple):
    """Tracks of boxes. Between two keys of a track, its box moves evenly; so does the clock between its keys.

    Attributes:
        unit: The pixels in one unit of a box.
        lengths: How many keys each track has. Tracks are in the order of their first frames.
        keys: (all keys, 5); the frame, then the box's left, top, right and bottom.
        clock: (count, 2); frames and their times in ticks. The last is the end of the clip.
    """

    unit: int
    lengths: np.ndarray
    keys: np.ndarray
    clock: np.ndarray

    @classmethod
    def of(cls, unit: int, tracks: list[np.ndarray], clock: np.ndarray) -> "Activity":
        tracks = sorted(tracks, key=lambda track: track[0].tolist())
        keys = np.concatenate([np.empty((0, 5), np.int64), *tracks])
        return cls(unit, np.array([len(track) for track in tracks], np.int64), keys, clock)


def simplified(rows: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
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


class Clock:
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
        return simplified(rows[:, :2], np.maximum(rows[:, 2:] / 20, np.minimum(rows[:, 2:] / 10, 1)))
