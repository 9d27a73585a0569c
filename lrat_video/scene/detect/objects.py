"""Which tracks are of one object: its fragments, and itself again after something hid it.

The objects of one file, each with its tracks.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...base.activity import Activity, ActivityTrack
from ...base.clip import Region
from .boxes import CornerBox, area, intersection_area, translate_box
from .events import MAX_PAUSE_SECONDS, EventInterval, summarise_pieces
from .track_pieces import TrackFilter, TrackPieces, filter_track_pieces

_SAMPLES, _MOSTLY = 12, 0.75
"""A fragment is beside its object at this share of so many times in its life."""
_BRIEF = 4.0
"""It also splits from the object, or joins it, or lasts fewer seconds than this and half as long."""
_FLASH = 0.6
"""What lasts fewer seconds, such as a shadow on a wall, may be further off."""
_HIDDEN, _EARLY, _ALIKE = 2.5, 0.5, 5
"""An object may show again so many seconds after it went, or before, and so many times as large or small."""


class _SampledTrack(NamedTuple):
    """``boxes`` are at even ``frames``. Times are seconds."""

    trail: ActivityTrack
    frames: np.ndarray
    boxes: list[CornerBox]
    start: float
    end: float
    size: float

    @property
    def seconds(self) -> float:
        return self.end - self.start


def group_tracks_into_objects(activity: Activity, width: int, height: int, tick: float) -> np.ndarray:
    """For ``Activity.owners``. The picture's size is in pixels."""
    lives = [_life(activity, trail, tick) for trail in activity.split_tracks()]
    inner = 1, 1, width // activity.pixels_per_unit - 1, height // activity.pixels_per_unit - 1
    pairs = _contemporaries(lives)
    parents = {}
    for fit, part, whole in sorted((_as_fragment(lives[a], lives[b], inner), a, b) for a, b in _both(pairs)):
        if fit:
            parents[part] = whole
    free = [(a, b) for a, b in pairs if a not in parents and b not in parents]
    followed = set[int]()
    for fit, a, b in sorted(((_as_sequel(lives[a], lives[b], inner), a, b) for a, b in free), reverse=True):
        if fit and a not in followed and b not in parents:
            parents[b] = a
            followed.add(a)
    return _first_of_each_tree(parents, len(lives))


def _life(activity: Activity, trail: ActivityTrack, tick: float) -> _SampledTrack:
    frames = np.linspace(trail.keys[0, 0], trail.keys[-1, 0], _SAMPLES)
    boxes = trail.boxes_at(frames).tolist()
    start, end = activity.start_ticks(frames[[0, -1]] + [0, 1]) * tick
    return _SampledTrack(trail, frames, boxes, start, end, sorted(map(area, boxes))[_SAMPLES // 2])


def _contemporaries(lives: list[_SampledTrack]) -> list[tuple[int, int]]:
    pairs, recent = list[tuple[int, int]](), list[int]()
    for number, life in enumerate(lives):
        recent = [one for one in recent if lives[one].end + _HIDDEN >= life.start]
        pairs += [(one, number) for one in recent]
        recent.append(number)
    return pairs


def _both(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return pairs + [(b, a) for a, b in pairs]


def _as_fragment(part: _SampledTrack, whole: _SampledTrack, inner: CornerBox) -> float:
    """How well it fits as a part of the other, or 0."""
    together = min(part.end, whole.end + _EARLY) - max(part.start, whole.start - _EARLY)
    if part.size * part.seconds >= whole.size * whole.seconds or together < _MOSTLY * part.seconds:
        return 0
    pairs = list(zip(part.boxes, whole.trail.boxes_at(part.frames).tolist(), strict=True))
    across, down = (1.5, 1.5) if part.seconds < _FLASH else (0.3, 0.7)  # A head may part from its legs.
    fits = [
        intersection_area(own, _grown(other, across, down), 2) / max(area(own), 1) for own, other in pairs
    ]
    passes_through = _is_at_the_edge(part.boxes[0], inner) and _is_at_the_edge(part.boxes[-1], inner)
    is_brief = part.seconds < min(_BRIEF, whole.seconds / 2) and (part.seconds < _FLASH or not passes_through)
    is_beside = np.count_nonzero(fits) >= _MOSTLY * _SAMPLES
    return sum(fits) if is_beside and (is_brief or _splits_or_joins(part, whole, inner)) else 0


def _grown(box: CornerBox, across: float, down: float) -> CornerBox:
    """On each side, by these shares of its size."""
    x, y = across * area(box) ** 0.5, down * area(box) ** 0.5
    return box[0] - x, box[1] - y, box[2] + x, box[3] + y


def _splits_or_joins(part: _SampledTrack, whole: _SampledTrack, inner: CornerBox) -> bool:
    """Just before it came, or just after it went, the other's box had the place where it would have been."""
    for frame, step in ((part.frames[0], -1), (part.frames[-1], 1)):
        own, inward = part.trail.boxes_at(np.array([frame, frame - step]))
        if whole.frames[0] <= frame + step <= whole.frames[-1] and not _is_at_the_edge(own, inner):
            (box,) = whole.trail.boxes_at(np.array([frame + step]))
            beyond = translate_box(own, *(own[:2] + own[2:] - inward[:2] - inward[2:]) / 2)
            if intersection_area(beyond, box, 2) > 0.4 * area(own):
                return True
    return False


def _as_sequel(earlier: _SampledTrack, later: _SampledTrack, inner: CornerBox) -> float:
    """How well the later starts where the earlier would be by then, or 0."""
    pause, last, first = later.start - earlier.end, earlier.boxes[-1], later.boxes[0]
    sizes = sorted((area(earlier.boxes[-3]), area(later.boxes[2])))
    if pause < -_EARLY or later.end <= earlier.end or sizes[1] > _ALIKE * sizes[0]:
        return 0
    x, y = _speed(earlier)
    hidden = [
        translate_box(last, share * x * max(pause, 0), share * y * max(pause, 0)) for share in (0, 0.5, 1)
    ]
    if _is_at_the_edge(first, inner) and _is_at_the_edge(hidden[-1], inner) and _has_left(earlier, inner):
        return 0
    reach = 2 + 0.7 * sizes[0] ** 0.5
    return max(intersection_area(box, first, reach) for box in hidden) / intersection_area(
        first, first, reach
    )


def _speed(life: _SampledTrack) -> tuple[float, float]:
    """In units a second, over the last third of its life."""
    a, b = life.boxes[2 * _SAMPLES // 3 - 1], life.boxes[-1]
    x, y = ((b[k] + b[k + 2] - a[k] - a[k + 2]) / 2 / (life.seconds / 3) for k in (0, 1))
    return x, y


def _has_left(life: _SampledTrack, inner: CornerBox) -> bool:
    """It came to the edge from further in."""
    return not all(
        _is_at_the_edge(box, inner) and intersection_area(box, life.boxes[-1]) for box in life.boxes
    )


def _is_at_the_edge(box: CornerBox, inner: CornerBox) -> bool:
    return box[0] <= inner[0] or box[1] <= inner[1] or box[2] >= inner[2] or box[3] >= inner[3]


def _first_of_each_tree(parents: dict[int, int], count: int) -> np.ndarray:
    roots = np.array([parents.get(number, number) for number in range(count)], np.int64)
    while (roots[roots] != roots).any():
        roots = roots[roots]
    firsts = np.arange(count)
    np.minimum.at(firsts, roots, np.arange(count))
    return firsts[roots]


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
