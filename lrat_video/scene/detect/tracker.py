"""Which blob of a frame is which thing of the frames before, also while two of them cross.

Follow the blobs of masks from frame to frame, and keep the tracks of things that pass.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import TypeVar

import cv2
import numpy as np

from ...base.activity import SHAPE_GRID_SIDE, ActivityTrack
from .boxes import CornerBox, area, intersection_area, move_box_inside, overlap_score, translate_box
from .subtractor import MaskedFrame
from .track_pieces import pack_shape, simplify_track

_STEADY = 0.4
"""A speed is the mean over about so many seconds, and is trusted after as long."""
_LEAP = 8
"""Before that, a thing may have gone this many times its size in a second."""
_MOST_HIDDEN, _INSIDE = 6.0, 0.5
"""A thing is followed through another's blob for so many seconds, if this share of it should be in there."""


@dataclass(eq=False)
class MotionState:
    """``speed`` is in units a second. Times are seconds: as a blob of its own, in one with others, lost."""

    box: CornerBox
    velocity: tuple[float, float] = 0, 0
    seconds_alone: float = 0.0
    seconds_merged: float = 0.0
    seconds_unseen: float = 0.0
    has_travelled: bool = False

    @property
    def predicted_box(self) -> CornerBox:
        return translate_box(
            self.box, self.velocity[0] * self.seconds_unseen, self.velocity[1] * self.seconds_unseen
        )

    @property
    def may_share_blob(self) -> bool:
        return self.has_travelled and self.seconds_alone >= _STEADY and self.seconds_merged < _MOST_HIDDEN

    def update_from_blob(self, blob: CornerBox) -> None:
        if self.seconds_unseen and not self.seconds_merged:
            self.seconds_alone += self.seconds_unseen
            share = min(self.seconds_unseen / min(self.seconds_alone, _STEADY), 1)
            x, y = (
                (blob[k] + blob[k + 2] - self.box[k] - self.box[k + 2]) / 2 / self.seconds_unseen
                for k in (0, 1)
            )
            self.velocity = (
                self.velocity[0] + share * (x - self.velocity[0]),
                self.velocity[1] + share * (y - self.velocity[1]),
            )
        self.box, self.seconds_merged, self.seconds_unseen = blob, 0.0, 0.0

    def update_from_shared_blob(self, blob: CornerBox) -> None:
        self.box, self.seconds_merged, self.seconds_unseen = (
            move_box_inside(self.predicted_box, blob),
            self.seconds_merged + self.seconds_unseen,
            0.0,
        )


MotionStateT = TypeVar("MotionStateT", bound=MotionState)


def associate_blobs(
    movers: list[MotionStateT], blobs: list[CornerBox], picture: CornerBox
) -> dict[int, list[MotionStateT]]:
    """For each blob that has any, the things that are in it. What leaves does not come in next to that."""
    expected, pairs = [one.predicted_box for one in movers], []
    for i, (mover, box) in enumerate(zip(movers, expected, strict=True)):
        leeway = 0.5 if mover.seconds_alone else max(0.5, _LEAP * min(mover.seconds_unseen, 0.5))
        is_leaving = mover.seconds_alone >= _STEADY and intersection_area(box, picture) < 0.95 * area(box)
        reach = 0 if is_leaving else 2 + leeway * min(box[2] - box[0], box[3] - box[1])
        left, top, right, bottom = box[0] - reach, box[1] - reach, box[2] + reach, box[3] + reach
        near = (
            j for j, (a, b, c, d) in enumerate(blobs) if a < right and c > left and b < bottom and d > top
        )
        pairs += [(fit, i, j) for j in near if (fit := overlap_score(box, blobs[j], leeway))]
    pairs.sort(reverse=True)
    found, taken = defaultdict[int, list[MotionStateT]](list), set[int]()
    for _, i, j in pairs:
        if i not in taken and j not in found:
            found[j].append(movers[i])
            taken.add(i)
    for _, i, j in pairs:
        if (
            i not in taken
            and movers[i].may_share_blob
            and intersection_area(expected[i], blobs[j]) > _INSIDE * area(expected[i])
        ):
            found[j].append(movers[i])
            taken.add(i)
    return found


def update_from_association(movers: list[MotionStateT], blob: CornerBox) -> list[list[int]]:
    """Move the things that are in one blob. Returns a box for each; together those reach all its sides."""
    for one in movers:
        (one.update_from_shared_blob if movers[1:] else one.update_from_blob)(blob)
    boxes = [[*map(math.floor, one.box[:2]), *map(math.ceil, one.box[2:])] for one in movers]
    for side, outermost in enumerate((min, min, max, max) if movers[1:] else ()):
        sides = [box[side] for box in boxes]
        boxes[sides.index(outermost(sides))][side] = int(blob[side])
    return boxes


_LOST, _GAP = 0.6, 10.0
"""Seconds for which a track waits for its object to show again, and that it lasts between two frames."""
_LONGEST, _MOST_BLOBS = 2048, 48
"""Frames of a track that are held before they are made into keys; blobs in a frame."""
_FILLED = 0.52
"""A cell of a shape counts if it has this share of the mask that the fullest has."""
_FAST, _PARTLY, _INWARD = 2, 0.6, 6
"""Units a frame; and the share that shows of a thing at the edge, against the most in so many frames."""
_TEXT_HEIGHT, _TEXT_BAND, _STEPWISE = 0.12, 0.11, 0.12
"""Lettering is under this share of the picture's height. It is within this share of the top or bottom,
or its usual change from frame to frame is under this share of its largest."""
_BRIEF, _SPECK = 0.4, 0.004
"""What stays in place for fewer seconds than this, on less of the picture than this, is noise."""
_BLINKS, _RECENT = 3, 40
"""What comes and goes in one place this often, among this many such tracks either side, is a flicker."""


@dataclass(eq=False)
class _LiveTrack(MotionState):
    """``rows`` has a frame and a box for each frame since the ``earlier`` parts."""

    rows: list[tuple[int, ...]] = field(default_factory=list)
    shapes: list[int] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    earlier: list[ActivityTrack] = field(default_factory=list)
    seconds: float = 0.0
    meets_a_cut: bool = False

    def set_aside(self) -> None:
        """All but the last frame, which bounds the memory of something that stays."""
        self.earlier.append(simplify_track(self.rows[:-1], self.shapes[:-1]))
        self.seconds /= len(self.rows)
        del self.rows[:-1], self.shapes[:-1]

    def trail(self) -> ActivityTrack:
        keys, shapes = zip(*self.earlier, simplify_track(self.rows, self.shapes), strict=True)
        return ActivityTrack(np.concatenate(keys), np.concatenate(shapes))


class Tracker:
    def __init__(self) -> None:
        self.frame_count, self._live = 0, list[_LiveTrack]()
        self._passing, self._in_place = list[ActivityTrack](), list[ActivityTrack]()
        self._last: MaskedFrame | None = None
        self._blobs: list[CornerBox] = []

    def add(self, seen: MaskedFrame) -> None:
        last = self._last or seen
        if self._last is None or seen.mask is not last.mask:
            self._blobs = _blobs(seen.mask)
        for track in self._live:
            track.seconds_unseen += last.seconds
        self._end([track for track in self._live if _is_gone(track, seen.mask, last.seconds)], seen)
        claimed = associate_blobs(self._live, self._blobs, _edges(seen.mask))
        travellers = [one for one in self._live if one.has_travelled]
        for number, blob in enumerate(self._blobs):
            if number not in claimed:
                claimed[number] = [_LiveTrack(blob)]
                self._live += claimed[number]
            for track, box in zip(
                claimed[number], update_from_association(claimed[number], blob), strict=True
            ):
                self._extend(track, box, seen, last, travellers)
        self.frame_count, self._last = self.frame_count + 1, seen

    def finish(self) -> list[ActivityTrack]:
        if self._last:
            self._end(list(self._live), self._last)
        boxes = np.array([_whole(trail.keys) for trail in self._in_place]).reshape(-1, 4)
        for i, trail in enumerate(self._in_place):
            others = boxes[max(i - _RECENT, 0) : i + _RECENT + 1]
            sizes = np.tile(boxes[i, 2:] - boxes[i, :2], 2)
            if (np.abs(others - boxes[i]) <= 1 + 0.2 * sizes).all(axis=1).sum() < _BLINKS:
                self._passing.append(trail)
        return self._passing

    def _extend(
        self,
        track: _LiveTrack,
        box: list[int],
        seen: MaskedFrame,
        last: MaskedFrame,
        travellers: list[_LiveTrack],
    ) -> None:
        window = slice(box[1], box[3]), slice(box[0], box[2])
        cells = cv2.resize(
            seen.mask[window], (SHAPE_GRID_SIDE, SHAPE_GRID_SIDE), interpolation=cv2.INTER_AREA
        )
        track.rows.append((self.frame_count, *box))
        track.shapes.append(pack_shape(cells >= _FILLED * cells.max()))
        track.seconds += seen.seconds
        track.meets_a_cut |= seen.is_near_cut
        if not track.has_travelled:
            track.changes.append(cv2.norm(seen.frame[0][window], last.frame[0][window], cv2.NORM_INF))
            is_text_sized = box[3] - box[1] <= _TEXT_HEIGHT * len(seen.mask)
            is_by_a_traveller = not is_text_sized and any(overlap_score(one.box, box) for one in travellers)
            track.has_travelled = is_by_a_traveller or _has_moved(track.rows[0][1:], box)
        if len(track.rows) >= _LONGEST:
            track.set_aside()
            del track.changes[:-_LONGEST]

    def _add_the_ends(self, track: _LiveTrack, mask: np.ndarray) -> None:
        if len(track.rows) < 2:
            return
        if not track.earlier and (row := _sliver(track.rows[:_INWARD], mask)) and row[0] >= 0:
            track.rows.insert(0, row)
            track.shapes.insert(0, track.shapes[0])
        if (row := _sliver(track.rows[: -_INWARD - 1 : -1], mask)) and row[0] < self.frame_count:
            track.rows.append(row)
            track.shapes.append(track.shapes[-1])

    def _end(self, tracks: list[_LiveTrack], seen: MaskedFrame) -> None:
        for track in tracks:
            if track.has_travelled:
                self._add_the_ends(track, seen.mask)
                self._passing.append(track.trail())
            elif not (track.meets_a_cut or _is_lettering(track, seen.mask) or _is_speck(track, seen.mask)):
                self._in_place.append(track.trail())
            self._live.remove(track)


def _edges(mask: np.ndarray) -> tuple[int, int, int, int]:
    return 0, 0, mask.shape[1], mask.shape[0]


def _blobs(mask: np.ndarray) -> list[CornerBox]:
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0] if mask.any() else ()
    boxes = sorted(map(cv2.boundingRect, outlines), key=lambda box: -box[2] * box[3])[:_MOST_BLOBS]
    return [(x, y, x + width, y + height) for x, y, width, height in boxes]


def _is_gone(track: _LiveTrack, mask: np.ndarray, step: float) -> bool:
    """``step`` is the seconds since the last frame. What comes in where another has just left is not that."""
    missed, box = track.seconds_unseen - step, track.predicted_box
    has_left = missed > 1e-6 and intersection_area(box, _edges(mask)) < 0.5 * area(box)
    return missed > _LOST or step > _GAP or has_left


def _sliver(rows: list[tuple[int, ...]], mask: np.ndarray) -> tuple[int, ...] | None:
    """The row beyond the first of these, if something fast is half over the picture's edge in that.

    Masks miss such a bit.
    """
    (outer, inner, *_), edges = rows, _edges(mask)
    if area(outer[1:]) > _PARTLY * max(area(row[1:]) for row in rows):
        return None
    steps = [b - a for a, b in zip(inner, outer, strict=True)]
    is_crossing = any(
        inner[1 + k] == outer[1 + k] == edges[k] and steps[1 + (k + 2) % 4] * (1 if k > 1 else -1) >= _FAST
        for k in range(4)
    )
    left, top, right, bottom = (min(max(outer[k] + steps[k], 0), edges[2 + (k - 1) % 2]) for k in range(1, 5))
    is_in_sight = abs(steps[0]) == 1 and left < right and top < bottom
    return (outer[0] + steps[0], left, top, right, bottom) if is_crossing and is_in_sight else None


def _has_moved(first: CornerBox, box: CornerBox) -> bool:
    """Both sides have gone one way. Changing digits seem to slide along their line, so that takes more."""
    height = max(first[3] - first[1], box[3] - box[1])
    moves = [(box[k] - first[k], box[k + 2] - first[k + 2]) for k in (0, 1)]
    across, down = (max(min(pair), -max(pair)) for pair in moves)
    return across > 2.5 * height or down > max(2, 0.3 * height)


def _whole(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows[:, 1:3].min(axis=0), rows[:, 3:].max(axis=0)])


def _is_lettering(track: _LiveTrack, mask: np.ndarray) -> bool:
    _, top, _, bottom = _whole(np.array(track.rows)) / len(mask)
    at_the_edge = bottom < _TEXT_BAND or top > 1 - _TEXT_BAND
    is_slow = track.seconds > 0.3 * len(track.rows)  # Then a clock changes in nearly every frame.
    near_the_edge = bottom < 2 * _TEXT_BAND or top > 1 - 2 * _TEXT_BAND
    is_stepwise = float(np.median(track.changes)) <= _STEPWISE * max(track.changes)
    return bottom - top <= _TEXT_HEIGHT and (at_the_edge or is_stepwise or (is_slow and near_the_edge))


def _is_speck(track: _LiveTrack, mask: np.ndarray) -> bool:
    left, top, right, bottom = _whole(np.array(track.rows))
    return (
        not track.earlier and track.seconds < _BRIEF and (right - left) * (bottom - top) < _SPECK * mask.size
    )
