"""The activity index: where and when objects were in a clip.

``scene/detect`` builds it, a .lrat file stores it, and ``search``, ``synopsis`` and the viewer read it
without decoding any picture.

* A *track* is the bounding box of something that moves, through consecutive frames.
* A *key* is a frame for which the box is stored. Between keys it is interpolated linearly.
* A *shape* is a 64-bit mask that says which parts of the box the object fills.
* A *time key* is a frame whose time is stored. The times of other frames are interpolated too.
* A *tick* is the clip's unit of time.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

# A shape divides its box into this many cells each way. It has a bit for each, row by row from the
# lowest bit.
SHAPE_GRID_SIDE = 8
# The shape that fills its whole box.
FULL_SHAPE = np.uint64(2**64 - 1)
# A frame lasts at most this many times as long as the one before. Any more is a gap in the recording.
_MAX_DURATION_RATIO = 1.5
# Frames whose times are held before they are reduced to time keys. More take more memory.
_MAX_PENDING_FRAMES = 4096


class ActivityTrack(NamedTuple):
    """One track's rows of ``Activity.keys`` and ``Activity.shapes``."""

    keys: np.ndarray
    shapes: np.ndarray

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        """Return the interpolated left, top, right and bottom at each frame, as (frames, 4) in box units."""
        key_frames = self.keys[:, 0]
        sides = self.keys.T[1:]
        return np.stack([np.interp(frames, key_frames, side) for side in sides], axis=-1)


class Activity(NamedTuple):
    """All tracks of a clip, in the order of their first frames, and the times of its frames.

    Attributes:
        pixels_per_unit: The size of the unit in which boxes are measured.
        keys_per_track: (tracks,); how many rows of ``keys`` belong to each track.
        keys: (all keys, 5) integers; the frame, then the box's left, top, right and bottom.
            A box excludes its right and bottom.
        shapes: (all keys,) uint64; the cells that are filled at some time from each key to the next.
        time_keys: (count, 2); a frame, and its time in ticks. The last row is the end of the clip.
        object_ids: (tracks,); for each track, the index of the first track of the same object. None if
            that is not stored.
    """

    pixels_per_unit: int
    keys_per_track: np.ndarray
    keys: np.ndarray
    shapes: np.ndarray
    time_keys: np.ndarray
    object_ids: np.ndarray | None = None

    @classmethod
    def from_tracks(
        cls, pixels_per_unit: int, tracks: list[ActivityTrack], time_keys: np.ndarray
    ) -> "Activity":
        """Sort tracks by their first keys, and join them into one index."""
        tracks = sorted(tracks, key=lambda track: track.keys[0].tolist())
        # The empty arrays give the shapes and dtypes when there is no track.
        keys = np.concatenate([np.empty((0, 5), np.int64), *(track.keys for track in tracks)])
        shapes = np.concatenate([np.empty(0, np.uint64), *(track.shapes for track in tracks)])
        return cls(
            pixels_per_unit=pixels_per_unit,
            keys_per_track=np.array([len(track.keys) for track in tracks], np.int64),
            keys=keys,
            shapes=shapes,
            time_keys=time_keys,
        )

    def split_tracks(self) -> list[ActivityTrack]:
        """Return each track by itself, as views of ``keys`` and ``shapes``."""
        bounds = pairwise([0, *self.keys_per_track.cumsum().tolist()])
        return [ActivityTrack(self.keys[first:stop], self.shapes[first:stop]) for first, stop in bounds]

    def start_ticks(self, frames: np.ndarray) -> np.ndarray:
        """Return the time at which each of these frames starts, in ticks."""
        key_frames, key_ticks = self.time_keys.T
        return np.interp(frames, key_frames, key_ticks)

    def end_ticks(self, frames: np.ndarray) -> np.ndarray:
        """Return the time at which each of these frames ends, in ticks. No frame lasts over a gap."""
        previous_start, start, next_start = (self.start_ticks(frames + k) for k in (-1, 0, 1))
        until_next = next_start - start
        max_duration = _MAX_DURATION_RATIO * (start - previous_start)
        return start + np.where(frames > 0, np.minimum(until_next, max_duration), until_next)


def simplify_polyline(rows: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Return a few of the rows, from which the others follow by linear interpolation along column 0.

    This is the Ramer-Douglas-Peucker method: a span is split at its worst row until all rows are near enough.

    Args:
        rows: (count, columns), with column 0 rising. The first and the last row are always kept.
        tolerances: (count, 1) or (count, columns); how far each interpolated value may be off.
    """
    kept = {0, len(rows) - 1}
    spans = [(0, len(rows) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue

        start = rows[first]
        end = rows[last]
        between = rows[first + 1 : last]
        fractions = (between[:, :1] - start[0]) / (end[0] - start[0])
        errors = np.abs(between - start - fractions * (end - start))
        excess = (errors - tolerances[first + 1 : last])[:, 1:].max(axis=1)
        if excess.max() > 0:
            worst = first + 1 + int(excess.argmax())
            kept.add(worst)
            spans += [(first, worst), (worst, last)]
    return rows[sorted(kept)]


class TimeKeyCollector:
    """Reduces the times of a clip's frames to time keys, as the frames arrive.

    An interpolated time is exact to a twentieth of its frame's duration, or to one tick if that is more.
    It is never off by more than a tenth of the duration.
    """

    def __init__(self) -> None:
        self._keys: list[np.ndarray] = []
        # The number, time and duration of each frame that is not yet covered by the keys.
        self._pending: list[tuple[int, int, int]] = []
        self._frame_count = 0

    def add(self, time: int, duration: int) -> None:
        """Take in the next frame's time and duration, in ticks."""
        self._pending.append((self._frame_count, time, duration))
        self._frame_count += 1
        if len(self._pending) > _MAX_PENDING_FRAMES:
            # The last frame stays pending, and becomes the first key of the next batch.
            self._keys.append(self._to_keys(self._pending)[:-1])
            del self._pending[:-1]

    def keys(self) -> np.ndarray:
        """Return ``Activity.time_keys`` for the frames so far, of which there must be at least one."""
        _, time, duration = self._pending[-1]
        end_of_clip = (self._frame_count, time + duration, 0)
        return np.concatenate([*self._keys, self._to_keys([*self._pending, end_of_clip])])

    @staticmethod
    def _to_keys(frames: list[tuple[int, int, int]]) -> np.ndarray:
        rows = np.array(frames)
        numbers_and_times = rows[:, :2]
        durations = rows[:, 2:]
        tolerances = np.maximum(durations / 20, np.minimum(durations / 10, 1))
        return simplify_polyline(numbers_and_times, tolerances)
