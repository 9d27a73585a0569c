"""The activity index: where and when objects were in a clip.

``scene/detect`` builds it, a .lrat file stores it, and ``search``, ``synopsis`` and the viewer find objects
in it without decoding any picture. Here are its records, and the means of reducing many frames to a few keys.

* A *track* is the bounding box of something that moves, through consecutive frames.
* A *key* is a frame for which the box is stored. Between keys it is interpolated linearly.
* A *shape* is a 64-bit mask that says which parts of the box the object fills.
* A *time key* is a frame whose time is stored. The times of other frames are interpolated too.
* A *tick* is the clip's unit of time.
"""

from collections.abc import Iterable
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
# More seconds than this without a new picture are a gap in a camera's footage.
MIN_GAP_SECONDS = 2.0
# A gap within a clip must also be over this many times its usual frame interval, to allow for a time-lapse.
_GAP_FRAME_INTERVALS = 3
# Frames whose times are held before they are reduced to time keys. More take more memory.
_MAX_PENDING_FRAMES = 4096


class ActivityTrack(NamedTuple):
    """The keys of one track, as parallel arrays.

    Attributes:
        frames: (keys,) integers, rising.
        boxes: (keys, 4) integers; left, top, right and bottom, in the index's units. A box excludes its right
            and bottom.
        shapes: (keys,) uint64; the cells that are filled at some time from each key to the next.
    """

    frames: np.ndarray
    boxes: np.ndarray
    shapes: np.ndarray

    @classmethod
    def concatenate(cls, parts: list["ActivityTrack"]) -> "ActivityTrack":
        """Return the keys of all these parts, one after another. There may be no parts."""
        return cls(
            frames=np.concatenate([np.empty(0, np.int64), *(part.frames for part in parts)]),
            boxes=np.concatenate([np.empty((0, 4), np.int64), *(part.boxes for part in parts)]),
            shapes=np.concatenate([np.empty(0, np.uint64), *(part.shapes for part in parts)]),
        )

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        """Return the interpolated box at each frame, as (frames, 4) floats."""
        return np.stack([np.interp(frames, self.frames, side) for side in self.boxes.T], axis=-1)


class TimeKeys(NamedTuple):
    """Some of a clip's ``frames`` and the ``ticks`` at which they start, as (count,) rising integers.

    The last time key is the end of the clip: its frame is one past the last. If a clip has no tracks and its
    frames are evenly spaced, its index is stored without time keys, and both arrays are read back empty.
    """

    frames: np.ndarray
    ticks: np.ndarray

    def recorded_intervals(self, tick: float, duration: float) -> list[tuple[float, float]]:
        """Return the start and the end of each stretch that has pictures, in seconds from the clip's start.

        A clip that was joined from several may have gaps, where the time from one frame to the next is far
        longer than usual. ``tick`` and ``duration`` are the clip's, in seconds.
        """
        if len(self.frames) < 3:  # Two keys make one even run, with no gap.
            return [(0, duration)]
        seconds = self.ticks * tick
        frame_counts = np.diff(self.frames)
        frame_intervals = np.diff(seconds) / frame_counts
        usual_interval = frame_intervals[frame_counts.argmax()]  # That of the longest even run of frames.
        gaps = np.flatnonzero(frame_intervals > max(MIN_GAP_SECONDS, _GAP_FRAME_INTERVALS * usual_interval))

        starts = [0, *seconds[gaps + 1].tolist()]
        ends = [*(seconds[gaps] + usual_interval).tolist(), duration]
        return [(start, max(start, end)) for start, end in zip(starts, ends, strict=True)]


class Activity(NamedTuple):
    """All tracks of a clip, in the order of their first frames, and the times of its frames.

    Attributes:
        pixels_per_unit: Multiply a box's coordinates by this to get pixels.
        keys_per_track: (tracks,); how many keys each track has.
        key_frames, key_boxes, shapes: The arrays of ``ActivityTrack``, for all tracks one after another.
        time_keys: The times of the clip's frames.
        object_ids: (tracks,); for each track, the index of the first track of the same object. None if
            that is not stored.
    """

    pixels_per_unit: int
    keys_per_track: np.ndarray
    key_frames: np.ndarray
    key_boxes: np.ndarray
    shapes: np.ndarray
    time_keys: TimeKeys
    object_ids: np.ndarray | None = None

    @classmethod
    def from_tracks(
        cls, pixels_per_unit: int, tracks: list[ActivityTrack], time_keys: TimeKeys
    ) -> "Activity":
        """Sort tracks by their first keys, and join them into one index."""
        tracks = sorted(tracks, key=lambda track: (track.frames[0], track.boxes[0].tolist()))
        joined = ActivityTrack.concatenate(tracks)
        return cls(
            pixels_per_unit=pixels_per_unit,
            keys_per_track=np.array([len(track.frames) for track in tracks], np.int64),
            key_frames=joined.frames,
            key_boxes=joined.boxes,
            shapes=joined.shapes,
            time_keys=time_keys,
        )

    def track(self, keys: slice) -> ActivityTrack:
        """Return the track that has this slice of the keys, as views of the index's arrays."""
        return ActivityTrack(self.key_frames[keys], self.key_boxes[keys], self.shapes[keys])

    def split_tracks(self) -> list[ActivityTrack]:
        """Return each track by itself."""
        bounds = pairwise([0, *self.keys_per_track.cumsum().tolist()])
        return [self.track(slice(first, stop)) for first, stop in bounds]

    def start_ticks(self, frames: np.ndarray) -> np.ndarray:
        """Return the time at which each of these frames starts, in ticks."""
        return np.interp(frames, self.time_keys.frames, self.time_keys.ticks)

    def end_ticks(self, frames: np.ndarray) -> np.ndarray:
        """Return the time at which each of these frames ends, in ticks.

        A frame ends when the next starts. Before a gap in the recording it ends sooner, as judged by the
        duration of the frame before it. Frame 0 has none before it, so it always lasts until the next.
        """
        previous_start, start, next_start = (self.start_ticks(frames + k) for k in (-1, 0, 1))
        until_next = next_start - start
        max_duration = _MAX_DURATION_RATIO * (start - previous_start)
        return start + np.where(frames > 0, np.minimum(until_next, max_duration), until_next)


def merge_intervals(
    intervals: Iterable[tuple[float, float]], max_gap: float = MIN_GAP_SECONDS
) -> list[list[float]]:
    """Return (start, end) pairs sorted, with those joined that are at most ``max_gap`` seconds apart."""
    merged: list[list[float]] = []
    for start, end in sorted(intervals):
        if merged and start <= merged[-1][1] + max_gap:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return merged


def simplify_polyline(frames: np.ndarray, values: np.ndarray, tolerances: np.ndarray) -> list[int]:
    """Return the indices of a few frames, from whose values the others follow by linear interpolation.

    This is the Ramer-Douglas-Peucker method: a span is split at its worst frame until all are near enough.

    Args:
        frames: (count,), rising. The first and the last are always chosen.
        values: (count, dimensions); a point for each frame.
        tolerances: Of the same shape; how far each interpolated value may be off.
    """
    chosen = {0, len(frames) - 1}
    spans = [(0, len(frames) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue

        between = slice(first + 1, last)
        fractions = (frames[between, None] - frames[first]) / (frames[last] - frames[first])
        errors = np.abs(values[between] - values[first] - fractions * (values[last] - values[first]))
        excess = (errors - tolerances[between]).max(axis=1)
        if excess.max() > 0:
            worst = first + 1 + int(excess.argmax())
            chosen.add(worst)
            spans += [(first, worst), (worst, last)]
    return sorted(chosen)


class _FrameTime(NamedTuple):
    """A frame's number, and its time and duration in ticks."""

    frame: int
    time: int
    duration: int


class TimeKeyCollector:
    """Reduces the times of a clip's frames to time keys, as the frames arrive.

    An interpolated time may be off by one tick, but the tolerance is at least a twentieth of the frame's
    duration, and at most a tenth.
    """

    def __init__(self) -> None:
        self._keys: list[_FrameTime] = []
        # The frames that are not yet covered by the keys.
        self._pending: list[_FrameTime] = []
        self._frame_count = 0

    def add(self, time: int, duration: int) -> None:
        """Take in the next frame's time and duration, in ticks."""
        self._pending.append(_FrameTime(self._frame_count, time, duration))
        self._frame_count += 1
        if len(self._pending) > _MAX_PENDING_FRAMES:
            # The last frame stays pending, and becomes the first key of the next batch.
            self._keys += _choose_time_keys(self._pending)[:-1]
            del self._pending[:-1]

    def time_keys(self) -> TimeKeys:
        """Return the time keys for the frames so far, of which there must be at least one."""
        last = self._pending[-1]
        end_of_clip = _FrameTime(self._frame_count, last.time + last.duration, duration=0)
        keys = self._keys + _choose_time_keys([*self._pending, end_of_clip])
        return TimeKeys(
            frames=np.array([key.frame for key in keys]), ticks=np.array([key.time for key in keys])
        )


def _choose_time_keys(frame_times: list[_FrameTime]) -> list[_FrameTime]:
    """Return the few of these frames from whose times those of the others can be interpolated."""
    frames, times, durations = map(np.array, zip(*frame_times, strict=True))
    tolerances = np.maximum(durations / 20, np.minimum(durations / 10, 1))
    return [frame_times[index] for index in simplify_polyline(frames, times[:, None], tolerances[:, None])]
