"""Follow the blobs of object masks from frame to frame, and return the tracks of real objects.

The indexer gives a ``Tracker`` each frame that the background subtractor has masked. The finished tracks go
into the activity index, where ``objects.py`` groups them.

The frames are downscaled, and a *unit* of length is one pixel of a downscaled frame. A box is its left, top,
right and bottom, in units. A *blob* is the bounding box of a connected part of a mask.

Each track predicts its box at constant velocity, and is associated with the blob that best overlaps the
predicted box. While objects cross, their tracks share one blob. A track that never travels is dropped if it
looks like on-screen text, a speck of noise or a flicker, or if it was seen near a *scene cut*, a sudden
change of the whole picture.

A *key* records an object in one frame: the frame's number, the box, and the *shape*. (The word is from
animation, and has nothing to do with a codec's keyframes.) The shape has a bit for each cell of an 8x8 grid
over the box, which is set if the mask fills that cell. A live track gets a key for each frame in which it is
seen. When the track ends, ``simplify_track`` keeps only the first and last keys, and those at which the path
turns or the shape has changed much.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import TypeVar

import cv2
import numpy as np

from ...base.activity import SHAPE_GRID_SIDE, ActivityTrack
from .boxes import (
    MIN_REACH,
    CornerBox,
    area,
    intersection_area,
    move_box_inside,
    overlap_score,
    translate_box,
)
from .subtractor import MaskedFrame
from .track_pieces import TrackKey, pack_shape, simplify_track

# A velocity is the mean over about this many seconds, and is trusted after as long.
_VELOCITY_SECONDS = 0.4
# A blob may lie this share of a track's shorter side away from its predicted box.
_LEEWAY = 0.5
# An object with no velocity yet may have gone this many times its size in a second.
_MAX_SIZES_PER_SECOND = 8
# When that speed is turned into a distance to search, at most this many seconds unseen are counted.
_MAX_LEAP_SECONDS = 0.5
# An object is leaving if less than this share of its predicted box is in the picture.
_LEAVING_SHARE = 0.95
# Once a frame has missed it, its track ends if less than this share of that box is in the picture.
_LEFT_SHARE = 0.5
# An object is followed through another's blob for up to this many seconds.
_MAX_MERGED_SECONDS = 6.0
# More than this share of its predicted box must be in that blob.
_MIN_MERGED_SHARE = 0.5
# Seconds for which a track waits for its object to show again.
_MAX_UNSEEN_SECONDS = 0.6
# A track has missed a frame only if it went unseen for more seconds than this, which allows for rounding.
_ROUNDING_SECONDS = 1e-6
# All tracks end where two frames are more than this many seconds apart.
_MAX_FRAME_GAP_SECONDS = 10.0

# Only this many of a frame's blobs are tracked: those with the largest boxes.
_MAX_BLOBS = 48
# Frames of a track that are held before they are simplified. It bounds the memory of something that stays.
_MAX_HELD_FRAMES = 2048
# A shape's bit is set if the mask covers its cell at least this share as much as it covers the fullest cell.
_FILLED_SHARE = 0.52

# Masks miss the sliver of an object that is just entering or leaving the picture. So a key is extrapolated
# one frame before a track's start, or after its end, if the object is crossing the picture's edge there at
# this many units a frame, or more.
_MIN_CROSSING_SPEED = 2
# It must also be partly out of the picture: its box at that end may have at most this share of the largest
# area among the ``_CROSSING_FRAMES`` keys at that end.
_MAX_CROSSING_SHARE = 0.6
_CROSSING_FRAMES = 6

# A track has travelled once it has moved sideways by this many times its height. Changing digits seem to
# slide along their line, so that takes more than moving up or down.
_SIDEWAYS_TRAVEL_HEIGHTS = 2.5
# Up or down, it takes this share of its height, and at least this many units.
_VERTICAL_TRAVEL_HEIGHTS = 0.3
_MIN_VERTICAL_TRAVEL = 2

# On-screen text is at most this share of the picture's height.
_MAX_TEXT_HEIGHT = 0.12
# Text must also lie in a band at the top or bottom, of this share of the height, or else change in steps.
_TEXT_BAND = 0.11
# A track's *luma change* in a frame is the most by which any pixel in its box differs from the frame before.
# The track changes in steps if its median luma change is at most this share of its largest.
_STEPWISE_SHARE = 0.12
# If frames last more seconds than this, a clock changes in nearly every one, so its steps cannot be seen. The
# band is then twice as high.
_SLOW_FRAME_SECONDS = 0.3

# What stays in place for fewer seconds than this, on less than this share of the picture, is noise.
_MAX_SPECK_SECONDS = 0.4
_MAX_SPECK_AREA = 0.004
# Tracks that never travelled are dropped as a flicker if this many of them are in one place. Each is compared
# with this many such tracks that ended before it, and as many after.
_FLICKER_COUNT = 3
_FLICKER_WINDOW = 40
# Two tracks are in one place if their sides are no further apart than one unit plus this share of the size.
_SAME_PLACE_SHARE = 0.2


@dataclass(eq=False)
class MotionState:
    """Where a tracked object is and how it moves.

    Attributes:
        box: Where it was last seen.
        velocity: Of the box's centre, in x and y, in units a second.
        seconds_alone: For how long in all it has been followed as a blob of its own.
        seconds_merged: For how long it has now shared a blob with others.
        seconds_unseen: The time from the frame in which ``box`` was updated to the current frame. So while a
            frame's blobs are being associated, it is one frame's interval even if no frame has been missed.
        has_travelled: Whether it has moved far enough to be a real object. Text and flickers stay in place.
            A track also counts as having travelled once it is next to a track that has, unless its box is
            small enough in height to be text (``_MAX_TEXT_HEIGHT``).
    """

    box: CornerBox
    velocity: tuple[float, float] = 0, 0
    seconds_alone: float = 0.0
    seconds_merged: float = 0.0
    seconds_unseen: float = 0.0
    has_travelled: bool = False

    @property
    def predicted_box(self) -> CornerBox:
        """Where the object is by now, if it has kept its velocity."""
        velocity_x, velocity_y = self.velocity
        return translate_box(self.box, velocity_x * self.seconds_unseen, velocity_y * self.seconds_unseen)

    @property
    def may_share_blob(self) -> bool:
        """Whether its velocity is known well enough to follow it through another object's blob."""
        return (
            self.has_travelled
            and self.seconds_alone >= _VELOCITY_SECONDS
            and self.seconds_merged < _MAX_MERGED_SECONDS
        )

    def update_from_blob(self, blob: CornerBox) -> None:
        """Move to a blob that is this object alone. Update its velocity, unless its last blob was shared."""
        if self.seconds_unseen and not self.seconds_merged:
            self.seconds_alone += self.seconds_unseen
            weight = min(self.seconds_unseen / min(self.seconds_alone, _VELOCITY_SECONDS), 1)
            new_x, new_y = (
                (blob[axis] + blob[axis + 2] - self.box[axis] - self.box[axis + 2]) / 2 / self.seconds_unseen
                for axis in (0, 1)
            )
            old_x, old_y = self.velocity
            self.velocity = (old_x + weight * (new_x - old_x), old_y + weight * (new_y - old_y))
        self.box = blob
        self.seconds_merged = 0.0
        self.seconds_unseen = 0.0

    def update_from_shared_blob(self, blob: CornerBox) -> None:
        """Move on at the same velocity, but stay inside a blob that other objects are in too."""
        self.box = move_box_inside(self.predicted_box, blob)
        self.seconds_merged += self.seconds_unseen
        self.seconds_unseen = 0.0


# Association needs only a track's motion. This type lets it take the tracker's ``_LiveTrack`` objects, which
# also have a history, and return them as that same type.
MotionStateT = TypeVar("MotionStateT", bound=MotionState)


def associate_blobs(
    tracks: list[MotionStateT], blobs: list[CornerBox], picture: CornerBox
) -> dict[int, list[MotionStateT]]:
    """Return the tracks that are in each blob, by the blob's index. Blobs with none are left out.

    Tracks and blobs are first paired one to one, greedily by overlap. A track that is left over may then
    share a blob that covers most of its predicted box, if its velocity is known well enough.
    """
    predicted = [track.predicted_box for track in tracks]
    candidates = []
    for i, (track, box) in enumerate(zip(tracks, predicted, strict=True)):
        candidates += [(score, i, j) for j, score in _score_nearby_blobs(track, box, blobs, picture)]
    candidates.sort(reverse=True)

    tracks_by_blob: dict[int, list[MotionStateT]] = defaultdict(list)
    associated: set[int] = set()
    for _, i, j in candidates:
        if i not in associated and j not in tracks_by_blob:
            tracks_by_blob[j].append(tracks[i])
            associated.add(i)
    for _, i, j in candidates:
        if (
            i not in associated
            and tracks[i].may_share_blob
            and intersection_area(predicted[i], blobs[j]) > _MIN_MERGED_SHARE * area(predicted[i])
        ):
            tracks_by_blob[j].append(tracks[i])
            associated.add(i)
    return tracks_by_blob


def _score_nearby_blobs(
    track: MotionState, box: CornerBox, blobs: list[CornerBox], picture: CornerBox
) -> list[tuple[int, float]]:
    """Return the index and the overlap score of each blob that is near a track's predicted ``box``."""
    leeway = _LEEWAY
    if not track.seconds_alone:
        leeway = max(_LEEWAY, _MAX_SIZES_PER_SECOND * min(track.seconds_unseen, _MAX_LEAP_SECONDS))

    # An object that is leaving is not the one that comes in next to it.
    has_velocity = track.seconds_alone >= _VELOCITY_SECONDS
    is_leaving = has_velocity and intersection_area(box, picture) < _LEAVING_SHARE * area(box)
    # Only blobs within this distance of the box are scored. ``overlap_score`` never reaches further.
    reach = 0 if is_leaving else MIN_REACH + leeway * min(box[2] - box[0], box[3] - box[1])
    left = box[0] - reach
    top = box[1] - reach
    right = box[2] + reach
    bottom = box[3] + reach

    scores = []
    for index, (blob_left, blob_top, blob_right, blob_bottom) in enumerate(blobs):
        if blob_left < right and blob_right > left and blob_top < bottom and blob_bottom > top:
            score = overlap_score(box, blobs[index], leeway)
            if score:
                scores.append((index, score))
    return scores


def update_from_association(tracks: list[MotionStateT], blob: CornerBox) -> list[list[int]]:
    """Move the tracks that are in one blob, and return a box of whole units for each.

    Together, those boxes reach all four sides of the blob.
    """
    is_shared = len(tracks) > 1
    for track in tracks:
        if is_shared:
            track.update_from_shared_blob(blob)
        else:
            track.update_from_blob(blob)

    boxes = [[*map(math.floor, track.box[:2]), *map(math.ceil, track.box[2:])] for track in tracks]
    if is_shared:
        # On each side, the outermost box is stretched to the blob's.
        for side, outermost in enumerate((min, min, max, max)):
            positions = [box[side] for box in boxes]
            boxes[positions.index(outermost(positions))][side] = int(blob[side])
    return boxes


@dataclass(eq=False)
class _LiveTrack(MotionState):
    """A track that has not ended yet, with its history.

    Attributes:
        keys: One for each frame in which it was seen, since the ``simplified_parts``.
        luma_changes: Until it has travelled, the largest change of any luma pixel in its box, in each frame.
        simplified_parts: The earlier history of a long track.
        seconds: How long the frames of ``keys`` last in all.
        meets_a_cut: Whether it was seen near a scene cut.
    """

    keys: list[TrackKey] = field(default_factory=list)
    luma_changes: list[float] = field(default_factory=list)
    simplified_parts: list[ActivityTrack] = field(default_factory=list)
    seconds: float = 0.0
    meets_a_cut: bool = False

    def simplify_history(self) -> None:
        """Move all but the last frame into ``simplified_parts``, to save memory."""
        self.simplified_parts.append(simplify_track(self.keys[:-1]))
        # ``seconds`` is the total duration of ``keys``, which is about to shrink to one key. That key's own
        # duration was not recorded, so the mean duration of a key stands in for it.
        self.seconds /= len(self.keys)
        del self.keys[:-1]

    def to_activity_track(self) -> ActivityTrack:
        """Return the whole history, simplified as the index stores it."""
        return ActivityTrack.concatenate([*self.simplified_parts, simplify_track(self.keys)])

    def bounding_box(self) -> np.ndarray:
        """Return the left, top, right and bottom around the boxes of its ``keys``."""
        return _bounding_box(np.array([key.box for key in self.keys]))


class Tracker:
    """Makes tracks from a clip's masks. Add every frame in order, and then call ``finish``."""

    def __init__(self) -> None:
        self.frame_count = 0
        self._live: list[_LiveTrack] = []
        # Ended tracks that are sure to be kept.
        self._kept: list[ActivityTrack] = []
        # Ended tracks that never travelled. They are kept unless they prove to be a flicker.
        self._stationary: list[ActivityTrack] = []
        self._previous: MaskedFrame | None = None
        self._blobs: list[CornerBox] = []

    def add(self, masked: MaskedFrame) -> None:
        """Take the next frame: end the tracks that are gone, extend the others, and start new ones."""
        previous = self._previous or masked
        # For a frame that has hardly changed, the subtractor passes the very same mask, so the blobs stand.
        if self._previous is None or masked.mask is not previous.mask:
            self._blobs = _find_blobs(masked.mask)

        for track in self._live:
            track.seconds_unseen += previous.seconds
        self._end([track for track in self._live if _is_gone(track, masked.mask, previous.seconds)], masked)

        tracks_by_blob = associate_blobs(self._live, self._blobs, _picture_box(masked.mask))
        travellers = [track for track in self._live if track.has_travelled]
        for index, blob in enumerate(self._blobs):
            if index in tracks_by_blob:
                tracks = tracks_by_blob[index]
            else:
                tracks = [_LiveTrack(blob)]
                self._live += tracks
            for track, box in zip(tracks, update_from_association(tracks, blob), strict=True):
                self._extend(track, box, masked, previous, travellers)

        self.frame_count += 1
        self._previous = masked

    def finish(self) -> list[ActivityTrack]:
        """End all tracks, and return those that are kept, in no particular order."""
        if self._previous:
            self._end(list(self._live), self._previous)

        boxes = np.array([_bounding_box(track.boxes) for track in self._stationary]).reshape(-1, 4)
        for i, track in enumerate(self._stationary):
            neighbours = boxes[max(i - _FLICKER_WINDOW, 0) : i + _FLICKER_WINDOW + 1]
            sizes = np.tile(boxes[i, 2:] - boxes[i, :2], 2)
            is_same_place = (np.abs(neighbours - boxes[i]) <= 1 + _SAME_PLACE_SHARE * sizes).all(axis=1)
            if is_same_place.sum() < _FLICKER_COUNT:
                self._kept.append(track)
        return self._kept

    def _extend(
        self,
        track: _LiveTrack,
        box: list[int],
        masked: MaskedFrame,
        previous: MaskedFrame,
        travellers: list[_LiveTrack],
    ) -> None:
        """Add this frame's box and shape to a track. ``travellers`` are live tracks that have travelled."""
        left, top, right, bottom = box
        window = (slice(top, bottom), slice(left, right))
        coverage = cv2.resize(
            masked.mask[window], (SHAPE_GRID_SIDE, SHAPE_GRID_SIDE), interpolation=cv2.INTER_AREA
        )
        shape = pack_shape(coverage >= _FILLED_SHARE * coverage.max())
        track.keys.append(TrackKey(self.frame_count, box, shape))
        track.seconds += masked.seconds
        track.meets_a_cut |= masked.is_near_cut

        if not track.has_travelled:
            luma = masked.frame[0]
            previous_luma = previous.frame[0]
            track.luma_changes.append(cv2.norm(luma[window], previous_luma[window], cv2.NORM_INF))
            # What is next to a travelling object counts as travelling too, unless it could be text.
            is_text_sized = bottom - top <= _MAX_TEXT_HEIGHT * len(masked.mask)
            is_by_a_traveller = not is_text_sized and any(
                overlap_score(other.box, box) for other in travellers
            )
            track.has_travelled = is_by_a_traveller or _has_moved(track.keys[0].box, box)

        if len(track.keys) >= _MAX_HELD_FRAMES:
            track.simplify_history()
            del track.luma_changes[:-_MAX_HELD_FRAMES]

    def _end(self, tracks: list[_LiveTrack], masked: MaskedFrame) -> None:
        """End these live tracks. Drop one that never travelled if it is text, a speck, or near a cut."""
        for track in tracks:
            if track.has_travelled:
                self._extend_over_edges(track, masked.mask)
                self._kept.append(track.to_activity_track())
            elif not (
                track.meets_a_cut or _is_on_screen_text(track, masked.mask) or _is_speck(track, masked.mask)
            ):
                self._stationary.append(track.to_activity_track())
            self._live.remove(track)

    def _extend_over_edges(self, track: _LiveTrack, mask: np.ndarray) -> None:
        """Add a frame at each end of a track where its object is crossing the picture's edge."""
        if len(track.keys) < 2:
            return
        if not track.simplified_parts:
            key = _extrapolate_over_edge(track.keys[:_CROSSING_FRAMES], mask)
            if key and key.frame >= 0:
                track.keys.insert(0, key)
        key = _extrapolate_over_edge(track.keys[-_CROSSING_FRAMES:][::-1], mask)
        if key and key.frame < self.frame_count:
            track.keys.append(key)


def _picture_box(mask: np.ndarray) -> tuple[int, int, int, int]:
    return 0, 0, mask.shape[1], mask.shape[0]


def _find_blobs(mask: np.ndarray) -> list[CornerBox]:
    """Return the boxes around a mask's connected parts: at most ``_MAX_BLOBS``, the largest box first."""
    if not mask.any():
        return []
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    rectangles = map(cv2.boundingRect, outlines)
    boxes: list[CornerBox] = [(x, y, x + width, y + height) for x, y, width, height in rectangles]
    return sorted(boxes, key=area, reverse=True)[:_MAX_BLOBS]


def _is_gone(track: _LiveTrack, mask: np.ndarray, frame_seconds: float) -> bool:
    """Whether a track should end. ``frame_seconds`` is the time since the previous frame.

    One that has left the picture does not wait, because what comes in there next is another object.
    """
    missed_seconds = track.seconds_unseen - frame_seconds
    box = track.predicted_box
    has_left = missed_seconds > _ROUNDING_SECONDS and intersection_area(
        box, _picture_box(mask)
    ) < _LEFT_SHARE * area(box)
    return missed_seconds > _MAX_UNSEEN_SECONDS or frame_seconds > _MAX_FRAME_GAP_SECONDS or has_left


def _extrapolate_over_edge(keys: list[TrackKey], mask: np.ndarray) -> TrackKey | None:
    """Return the key one frame beyond a track's end, if something fast is half over the picture's edge there.

    Masks miss such a sliver. ``keys`` run from that end inwards, so for the track's last frames, backwards.
    """
    end, inner = keys[:2]
    if area(end.box) > _MAX_CROSSING_SHARE * max(area(key.box) for key in keys):
        return None
    frame_step = end.frame - inner.frame
    steps = [end.box[side] - inner.box[side] for side in range(4)]

    # It is crossing if one side stays on the picture's edge, while the opposite side moves towards that.
    edges = _picture_box(mask)
    left_step, top_step, right_step, bottom_step = steps
    speeds_towards_edges = (-right_step, -bottom_step, left_step, top_step)
    is_crossing = any(
        inner.box[side] == end.box[side] == edges[side] and speeds_towards_edges[side] >= _MIN_CROSSING_SPEED
        for side in range(4)
    )

    height, width = mask.shape
    left, top, right, bottom = (
        min(max(position + step, 0), limit)
        for position, step, limit in zip(end.box, steps, (width, height, width, height), strict=True)
    )
    if is_crossing and abs(frame_step) == 1 and left < right and top < bottom:
        return TrackKey(end.frame + frame_step, [left, top, right, bottom], end.shape)
    return None


def _has_moved(first_box: CornerBox, box: CornerBox) -> bool:
    """Whether two opposite sides of a box have both gone far enough the same way. Growing does not count."""
    height = max(first_box[3] - first_box[1], box[3] - box[1])
    side_moves = [(box[axis] - first_box[axis], box[axis + 2] - first_box[axis + 2]) for axis in (0, 1)]
    # Along each axis, take the distance that both sides have moved in the same direction. Moves of (3, 5) or
    # (-3, -5) give 3. Moves of (-3, 5), as when the box grows, give a negative number.
    sideways, vertical = (max(min(moves), -max(moves)) for moves in side_moves)
    min_vertical = max(_MIN_VERTICAL_TRAVEL, _VERTICAL_TRAVEL_HEIGHTS * height)
    return sideways > _SIDEWAYS_TRAVEL_HEIGHTS * height or vertical > min_vertical


def _bounding_box(boxes: np.ndarray) -> np.ndarray:
    """Return the left, top, right and bottom around (count, 4) boxes."""
    return np.concatenate([boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)])


def _is_on_screen_text(track: _LiveTrack, mask: np.ndarray) -> bool:
    """Whether a track that never travelled looks like the camera's clock or other text."""
    _, top, _, bottom = track.bounding_box() / len(mask)
    is_at_edge = bottom < _TEXT_BAND or top > 1 - _TEXT_BAND
    is_near_edge = bottom < 2 * _TEXT_BAND or top > 1 - 2 * _TEXT_BAND
    has_slow_frames = track.seconds > _SLOW_FRAME_SECONDS * len(track.keys)
    is_stepwise = float(np.median(track.luma_changes)) <= _STEPWISE_SHARE * max(track.luma_changes)
    return bottom - top <= _MAX_TEXT_HEIGHT and (
        is_at_edge or is_stepwise or (has_slow_frames and is_near_edge)
    )


def _is_speck(track: _LiveTrack, mask: np.ndarray) -> bool:
    """Whether a track that never travelled is brief and small enough to be noise."""
    left, top, right, bottom = track.bounding_box()
    is_brief = not track.simplified_parts and track.seconds < _MAX_SPECK_SECONDS
    return is_brief and (right - left) * (bottom - top) < _MAX_SPECK_AREA * mask.size
