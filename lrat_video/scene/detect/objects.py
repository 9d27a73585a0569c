"""Group a clip's tracks into objects, and list those objects for a search.

One object may leave several tracks. A *fragment* is a track of a part of it, such as a head that parts from
its legs. A *sequel* is its track after something hid it. The indexer puts the result of
``group_tracks_into_objects`` in the index, and ``finding/finder.py`` calls ``find_tracked_objects`` for each
file of a search by objects. If an index stores no grouping, the search makes one.

A track is a list of *keys*: frames, each with a box of left, top, right and bottom. Between keys, the box is
interpolated. Unless pixels are stated, boxes are in the index's *units*: the pixels of its downscaled frames.
``tick`` is the seconds in the clip's unit of time.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...base.activity import Activity, ActivityTrack
from ...base.clip import Region
from .boxes import CornerBox, area, intersection_area, translate_box
from .events import MAX_PAUSE_SECONDS, EventInterval, summarise_pieces
from .track_pieces import TrackFilter, TrackPieces, filter_track_pieces

# Tracks are compared at this many evenly spaced times in their lives.
_SAMPLES = 12
# Boxes that are fewer units apart than this count as touching.
_TOUCHING_UNITS = 2

# A fragment is beside its object for at least this share of its life.
_MIN_BESIDE_SHARE = 0.75
# Beside means within these shares of the object's size, sideways and vertically. A head may part from its
# legs.
_SIDEWAYS_MARGIN = 0.3
_VERTICAL_MARGIN = 0.7
# What lasts fewer seconds than this is a flash, such as a shadow on a wall.
_MAX_FLASH_SECONDS = 0.6
# A flash may be further off: by this share of the object's size.
_FLASH_MARGIN = 1.5
# Being beside the object is not enough. A fragment must also split from it, join it, or be brief. Brief means
# fewer seconds than this, and under half as long as the object.
_MAX_BRIEF_SECONDS = 4.0
# Just before it splits off, or just after it joins, the object's box covers more than this share of it.
_MIN_COVERED_SHARE = 0.4

# An object may show again up to this many seconds after it went.
_MAX_HIDDEN_SECONDS = 2.5
# A sequel may start this many seconds before the earlier track ends. A fragment also counts as present with
# its object for this long before and after the object's life.
_TIME_SLACK_SECONDS = 0.5
# A sequel's area may be this many times as large or as small.
_MAX_AREA_RATIO = 5
# A sequel may start away from where it is expected, by this share of the smaller track's size.
_SEQUEL_MARGIN = 0.7

# An object's best frame is where its filled area, times the length of its track, is largest. That product is
# multiplied by this while it touches another object. ``events.py`` also marks it down at the picture's edge.
_CROWDED_WEIGHT = 0.3


class _SampledTrack(NamedTuple):
    """A track with its boxes at a few evenly spaced ``frames``. ``start`` and ``end`` are in seconds."""

    track: ActivityTrack
    frames: np.ndarray
    boxes: list[CornerBox]
    start: float
    end: float
    median_area: float

    @property
    def seconds(self) -> float:
        """How long the track lasts."""
        return self.end - self.start


def group_tracks_into_objects(activity: Activity, width: int, height: int, tick: float) -> np.ndarray:
    """Return ``Activity.object_ids``: for each track, the index of the first track of the same object.

    ``width`` and ``height`` are the picture's, in pixels. Each track gets at most one parent, of which it is
    a fragment or a sequel. The trees that result are the objects.
    """
    tracks = [_sample_track(activity, track, tick) for track in activity.split_tracks()]
    # The picture without its outermost units. A box that reaches this one's sides is at the edge.
    interior = (1, 1, width // activity.pixels_per_unit - 1, height // activity.pixels_per_unit - 1)
    pairs = _pairs_close_in_time(tracks)
    parents: dict[int, int] = {}

    # Scores rise, so each fragment is left with the parent that it fits best.
    both_ways = pairs + [(b, a) for a, b in pairs]
    fragments = sorted((_fragment_score(tracks[a], tracks[b], interior), a, b) for a, b in both_ways)
    for score, fragment, parent in fragments:
        if score:
            parents[fragment] = parent

    # The other tracks are chained greedily, best first. Each has at most one sequel.
    free_pairs = [(a, b) for a, b in pairs if a not in parents and b not in parents]
    sequels = sorted(
        ((_sequel_score(tracks[a], tracks[b], interior), a, b) for a, b in free_pairs), reverse=True
    )
    has_sequel: set[int] = set()
    for score, earlier, later in sequels:
        if score and earlier not in has_sequel and later not in parents:
            parents[later] = earlier
            has_sequel.add(earlier)

    return _first_of_each_tree(parents, len(tracks))


def _sample_track(activity: Activity, track: ActivityTrack, tick: float) -> _SampledTrack:
    frames = np.linspace(track.frames[0], track.frames[-1], _SAMPLES)
    boxes = track.boxes_at(frames).tolist()
    # The track ends where the frame after its last one starts.
    start, end = activity.start_ticks(frames[[0, -1]] + [0, 1]) * tick
    return _SampledTrack(
        track, frames, boxes, start, end, median_area=sorted(map(area, boxes))[_SAMPLES // 2]
    )


def _pairs_close_in_time(tracks: list[_SampledTrack]) -> list[tuple[int, int]]:
    """Of tracks sorted by start, return the (earlier, later) indices of those that overlap, or nearly."""
    pairs: list[tuple[int, int]] = []
    recent: list[int] = []
    for later, track in enumerate(tracks):
        recent = [earlier for earlier in recent if tracks[earlier].end + _MAX_HIDDEN_SECONDS >= track.start]
        pairs += [(earlier, later) for earlier in recent]
        recent.append(later)
    return pairs


def _fragment_score(fragment: _SampledTrack, parent: _SampledTrack, interior: CornerBox) -> float:
    """Return how well a track fits as a fragment of another, or 0 if it is not one."""
    # The parent has more area times duration, so fragments cannot form a cycle.
    if fragment.median_area * fragment.seconds >= parent.median_area * parent.seconds:
        return 0
    shared_start = max(fragment.start, parent.start - _TIME_SLACK_SECONDS)
    shared_end = min(fragment.end, parent.end + _TIME_SLACK_SECONDS)
    if shared_end - shared_start < _MIN_BESIDE_SHARE * fragment.seconds:
        return 0

    is_flash = fragment.seconds < _MAX_FLASH_SECONDS
    sideways = _FLASH_MARGIN if is_flash else _SIDEWAYS_MARGIN
    vertical = _FLASH_MARGIN if is_flash else _VERTICAL_MARGIN
    parent_boxes = parent.track.boxes_at(fragment.frames).tolist()
    overlaps = [
        intersection_area(box, _grow_box(parent_box, sideways, vertical), _TOUCHING_UNITS) / max(area(box), 1)
        for box, parent_box in zip(fragment.boxes, parent_boxes, strict=True)
    ]
    if np.count_nonzero(overlaps) < _MIN_BESIDE_SHARE * _SAMPLES:
        return 0

    # What comes in at an edge and leaves at one is an object of its own, unless it is a flash.
    passes_through = _is_at_edge(fragment.boxes[0], interior) and _is_at_edge(fragment.boxes[-1], interior)
    is_brief = fragment.seconds < min(_MAX_BRIEF_SECONDS, parent.seconds / 2)
    if (is_brief and (is_flash or not passes_through)) or _splits_or_joins(fragment, parent, interior):
        return sum(overlaps)
    return 0


def _grow_box(box: CornerBox, sideways: float, vertical: float) -> CornerBox:
    """Return a box grown on each side by these shares of its size, which is the root of its area."""
    left, top, right, bottom = box
    size = area(box) ** 0.5
    x = sideways * size
    y = vertical * size
    return left - x, top - y, right + x, bottom + y


def _splits_or_joins(fragment: _SampledTrack, parent: _SampledTrack, interior: CornerBox) -> bool:
    """Whether the parent's box covers where the fragment would be, one frame before or after its life."""
    for end_frame, outward in ((fragment.frames[0], -1), (fragment.frames[-1], 1)):
        end_box, inner_box = fragment.track.boxes_at(np.array([end_frame, end_frame - outward]))
        is_parent_there = parent.frames[0] <= end_frame + outward <= parent.frames[-1]
        if is_parent_there and not _is_at_edge(end_box, interior):
            (parent_box,) = parent.track.boxes_at(np.array([end_frame + outward]))
            centre_step = (end_box[:2] + end_box[2:] - inner_box[:2] - inner_box[2:]) / 2
            extrapolated = translate_box(end_box, *centre_step)
            covered_area = intersection_area(extrapolated, parent_box, _TOUCHING_UNITS)
            if covered_area > _MIN_COVERED_SHARE * area(end_box):
                return True
    return False


def _sequel_score(earlier: _SampledTrack, later: _SampledTrack, interior: CornerBox) -> float:
    """Return how well the later track starts where the earlier would be by then, from 0 to 1."""
    pause = later.start - earlier.end
    # Sizes are taken a little way in from the ends, where the object may be partly hidden.
    smaller_area, larger_area = sorted((area(earlier.boxes[-3]), area(later.boxes[2])))
    if (
        pause < -_TIME_SLACK_SECONDS
        or later.end <= earlier.end
        or larger_area > _MAX_AREA_RATIO * smaller_area
    ):
        return 0

    # While it was hidden, the object may have stopped, gone half as fast, or kept its velocity.
    velocity_x, velocity_y = _final_velocity(earlier)
    hidden_seconds = max(pause, 0)
    predictions = [
        translate_box(
            earlier.boxes[-1], share * velocity_x * hidden_seconds, share * velocity_y * hidden_seconds
        )
        for share in (0, 0.5, 1)
    ]

    # What comes in where another object has left the picture is not that object.
    first_box = later.boxes[0]
    if (
        _is_at_edge(first_box, interior)
        and _is_at_edge(predictions[-1], interior)
        and _has_left(earlier, interior)
    ):
        return 0

    reach = _TOUCHING_UNITS + _SEQUEL_MARGIN * smaller_area**0.5
    best_overlap = max(intersection_area(box, first_box, reach) for box in predictions)
    return best_overlap / intersection_area(first_box, first_box, reach)


def _final_velocity(track: _SampledTrack) -> tuple[float, float]:
    """Return the velocity of a track's centre over about the last third of its life, in units a second."""
    start = track.boxes[2 * _SAMPLES // 3 - 1]
    end = track.boxes[-1]
    x, y = (
        (end[axis] + end[axis + 2] - start[axis] - start[axis + 2]) / 2 / (track.seconds / 3)
        for axis in (0, 1)
    )
    return x, y


def _has_left(track: _SampledTrack, interior: CornerBox) -> bool:
    """Whether a track can have left the picture: it did not spend its whole life at one place on the edge."""
    return not all(
        _is_at_edge(box, interior) and intersection_area(box, track.boxes[-1]) for box in track.boxes
    )


def _is_at_edge(box: CornerBox, interior: CornerBox) -> bool:
    return box[0] <= interior[0] or box[1] <= interior[1] or box[2] >= interior[2] or box[3] >= interior[3]


def _first_of_each_tree(parents: dict[int, int], count: int) -> np.ndarray:
    """Return, for each of ``count`` nodes of a forest, the lowest index in its tree."""
    roots = np.array([parents.get(node, node) for node in range(count)], np.int64)
    while (roots[roots] != roots).any():
        roots = roots[roots]
    first_by_root = np.arange(count)
    np.minimum.at(first_by_root, roots, np.arange(count))
    return first_by_root[roots]


class TrackedObject(NamedTuple):
    """One object in one clip.

    Attributes:
        track_slices: For each of its tracks, its slice of the activity's keys.
        matches_filter: Whether it passes the search's filter in this clip. If not, it was returned only
            because it may go on in a neighbouring file.
    """

    activity: Activity
    track_slices: list[slice]
    matches_filter: bool

    def tracks(self) -> list[ActivityTrack]:
        """Return the object's tracks."""
        return [self.activity.track(keys) for keys in self.track_slices]

    def track_numbers(self) -> set[int]:
        """Return the indices of its tracks among the activity's."""
        track_stops = self.activity.keys_per_track.cumsum()
        return set(np.searchsorted(track_stops, [keys.stop for keys in self.track_slices]).tolist())

    def boxes_at(self, frames: np.ndarray) -> np.ndarray:
        """Return the box around those of its tracks that are in each frame, as (count, 4) corners in pixels.

        While the object is hidden, the box is that of the track which is nearest in time.
        """
        tracks = self.tracks()
        if len(tracks) == 1:
            return tracks[0].boxes_at(frames) * self.activity.pixels_per_unit

        boxes = np.array([track.boxes_at(frames) for track in tracks]) * self.activity.pixels_per_unit
        frames_away = np.array(
            [np.abs(frames - frames.clip(track.frames[0], track.frames[-1])) for track in tracks]
        )
        # The other tracks get an inside-out box, which adds nothing to the union.
        boxes[frames_away > frames_away.min(axis=0)] = np.inf, np.inf, -np.inf, -np.inf
        return np.hstack([boxes[..., :2].min(axis=0), boxes[..., 2:].max(axis=0)])


def find_tracked_objects(
    activity: Activity, picture: Region, track_filter: TrackFilter, tick: float
) -> list[tuple[EventInterval, TrackedObject]]:
    """Return each object that passes the filter at some time, with the interval of its whole stay.

    Objects at the clip's start or end are returned too, because they may pass the filter in a neighbouring
    file. ``picture`` is the whole frame.
    """
    if not len(activity.keys_per_track):
        return []
    object_ids = activity.object_ids
    if object_ids is None:
        object_ids = group_tracks_into_objects(activity, picture.width, picture.height, tick)

    # These have an element for each track.
    stops = activity.keys_per_track.cumsum()
    starts = stops - activity.keys_per_track
    first_frames = activity.key_frames[starts]
    stop_frames = activity.key_frames[stops - 1] + 1
    clip_ticks = activity.time_keys.ticks[-1]
    ticks_before = activity.start_ticks(first_frames)
    ticks_after = clip_ticks - activity.start_ticks(stop_frames)
    is_at_clip_end = np.minimum(ticks_before, ticks_after) * tick <= MAX_PAUSE_SECONDS

    # These are indexed by object id.
    matches_filter = np.zeros(len(object_ids), bool)
    matches_filter[object_ids[filter_track_pieces(activity, track_filter).track_numbers]] = True
    is_returned = matches_filter.copy()
    is_returned[object_ids[is_at_clip_end]] = True
    if not is_returned.any():
        return []

    # An object's id is its first track's index, so this dictionary comes out in order of id.
    slices_by_object: dict[int, list[slice]] = defaultdict(list)
    returned_tracks = np.column_stack([object_ids, starts, stops])[is_returned[object_ids]]
    for object_id, start, stop in returned_tracks.tolist():
        slices_by_object[object_id].append(slice(start, stop))

    intervals = _summarise_objects(activity, picture, object_ids, is_returned, stop_frames - first_frames)
    return [
        (interval, TrackedObject(activity, track_slices, bool(matches_filter[object_id])))
        for interval, (object_id, track_slices) in zip(intervals, slices_by_object.items(), strict=True)
    ]


def _summarise_objects(
    activity: Activity,
    picture: Region,
    object_ids: np.ndarray,
    is_returned: np.ndarray,
    track_lengths: np.ndarray,
) -> list[EventInterval]:
    """Return the interval of each object that ``is_returned`` selects, in order of id.

    ``object_ids`` and ``track_lengths`` have each track's object and its count of frames. ``is_returned`` is
    indexed by id.
    """
    key_object_ids = np.repeat(object_ids, activity.keys_per_track)
    rows = np.flatnonzero(is_returned[key_object_ids])
    rows = rows[np.argsort(key_object_ids[rows], kind="stable")]

    # Each key becomes a piece of one frame, in pixels, which is numbered by its object and not by its track.
    frames = activity.key_frames[rows].astype(float)
    boxes = activity.key_boxes[rows] * float(activity.pixels_per_unit)
    pieces = TrackPieces(
        first_frames=frames,
        last_frames=frames,
        first_boxes=boxes,
        last_boxes=boxes,
        shapes=activity.shapes[rows],
        track_numbers=key_object_ids[rows],
    )
    object_starts = np.flatnonzero(np.diff(pieces.track_numbers, prepend=-1))

    crowding = np.where(_touches_another_object(activity, key_object_ids), _CROWDED_WEIGHT, 1)
    weights = np.repeat(track_lengths, activity.keys_per_track) * crowding
    return summarise_pieces(activity, picture, pieces, object_starts, weights[rows])


def _touches_another_object(activity: Activity, key_object_ids: np.ndarray) -> np.ndarray:
    """Return whether each key's box touches that of another object in the same frame."""
    key_frames = activity.key_frames
    stops = activity.keys_per_track.cumsum()
    starts = stops - activity.keys_per_track

    # For each track, by_frame[low:high] are all the keys during its life, its own among them.
    by_frame = np.argsort(key_frames, kind="stable")
    lows = np.searchsorted(key_frames[by_frame], key_frames[starts])
    highs = np.searchsorted(key_frames[by_frame], key_frames[stops - 1] + 1)
    has_company = highs - lows > activity.keys_per_track

    is_touched = np.zeros(len(key_frames), bool)
    for start, stop, low, high in np.column_stack([starts, stops, lows, highs])[has_company]:
        rows = by_frame[low:high]
        key_boxes = activity.key_boxes[rows]
        track_boxes = activity.track(slice(start, stop)).boxes_at(key_frames[rows])
        meets_on_axis = (key_boxes[:, :2] <= track_boxes[:, 2:]) & (track_boxes[:, :2] <= key_boxes[:, 2:])
        touches = meets_on_axis.all(axis=1)
        is_touched[rows] |= touches & (key_object_ids[rows] != key_object_ids[start])
    return is_touched
