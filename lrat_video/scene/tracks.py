"""Follow the blobs of masks from frame to frame, and keep the tracks of things that pass."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import cv2
import numpy as np

from ..base.activity import simplified
from .watcher import Seen

Box = tuple[int, int, int, int]
"""Left, top, right and bottom."""

_LOST = 0.6
"""Seconds for which a track waits for its object to show again."""
_LONGEST, _MOST_BLOBS = 2048, 48
_SLACK = 0.1
"""A stored box may be off by this share of its size, or by one unit."""
_TEXT_HEIGHT, _TEXT_BAND, _STEPWISE = 0.12, 0.11, 0.12
"""Lettering is under this share of the picture's height. It is within this share of the top or bottom,
or its usual change from frame to frame is under this share of its largest."""
_BRIEF, _SPECK = 0.4, 0.004
"""What stays in place for fewer seconds than this, on less of the picture than this, is noise."""
_BLINKS, _RECENT = 3, 40
"""What comes and goes in one place this often, among this many such tracks either side, is a flicker."""


@dataclass(eq=False)
class _Track:
    rows: list[tuple[int, ...]]
    changes: list[float] = field(default_factory=list)
    seconds: float = 0.0
    unseen: float = 0.0
    has_travelled: bool = False
    meets_a_cut: bool = False

    @property
    def box(self) -> Box:
        _, left, top, right, bottom = self.rows[-1]
        return left, top, right, bottom


class Tracker:
    def __init__(self) -> None:
        self.count, self._live = 0, list[_Track]()
        self._passing, self._in_place = list[np.ndarray](), list[np.ndarray]()
        self._last: Seen | None = None
        self._boxes: list[Box] = []

    def add(self, seen: Seen) -> None:
        last = self._last or seen
        if self._last is None or seen.mask is not last.mask:
            self._boxes = _blobs(seen.mask)
        pairs = sorted(
            (
                (_closeness(self._live[i].box, self._boxes[j]), i, j)
                for i, j in _near([track.box for track in self._live], self._boxes)
            ),
            reverse=True,
        )
        owners: dict[int, _Track] = {}
        taken, travellers = set[int](), set[int]()
        for closeness, i, j in pairs:
            if closeness > 0 and self._live[i].has_travelled:
                travellers.add(j)
            if closeness > 0 and i not in taken and j not in owners:
                owners[j] = self._live[i]
                taken.add(i)
        for track in self._live:
            track.unseen += seen.seconds
        for j, box in enumerate(self._boxes):
            if j not in owners:
                self._live.append(owners.setdefault(j, _Track([])))
            self._extend(owners[j], box, seen, last, j in travellers)
        self._end(
            [track for track in self._live if track.unseen > _LOST or len(track.rows) >= _LONGEST], seen
        )
        self.count, self._last = self.count + 1, seen

    def finish(self) -> list[np.ndarray]:
        """Each track's keys, as ``Activity`` has them."""
        if self._last:
            self._end(list(self._live), self._last)
        boxes = np.array([_whole(track) for track in self._in_place]).reshape(-1, 4)
        for i, track in enumerate(self._in_place):
            others = boxes[max(i - _RECENT, 0) : i + _RECENT + 1]
            sizes = np.tile(boxes[i, 2:] - boxes[i, :2], 2)
            if (np.abs(others - boxes[i]) <= 1 + 0.2 * sizes).all(axis=1).sum() < _BLINKS:
                self._passing.append(track)
        return self._passing

    def _extend(self, track: _Track, box: Box, seen: Seen, last: Seen, is_by_a_traveller: bool) -> None:
        window = 0, slice(box[1], box[3]), slice(box[0], box[2])
        track.rows.append((self.count, *box))
        track.changes.append(cv2.norm(seen.frame[window], last.frame[window], cv2.NORM_INF))
        track.seconds, track.unseen = track.seconds + seen.seconds, 0.0
        track.meets_a_cut |= seen.is_by_a_cut
        is_text_sized = box[3] - box[1] <= _TEXT_HEIGHT * len(seen.mask)
        track.has_travelled |= _has_moved(track.rows[0][1:], box) or (is_by_a_traveller and not is_text_sized)

    def _end(self, tracks: list[_Track], seen: Seen) -> None:
        for track in tracks:
            rows = np.array(track.rows)
            sizes = np.tile(rows[:, 3:] - rows[:, 1:3], 2)
            keys = simplified(rows, np.hstack([rows[:, :1], np.maximum(_SLACK * sizes, 1)]))
            if track.has_travelled:
                self._passing.append(keys)
            elif not (track.meets_a_cut or _is_lettering(track, seen.mask) or _is_speck(track, seen.mask)):
                self._in_place.append(keys)
            self._live.remove(track)
            if len(track.rows) >= _LONGEST and not track.unseen:
                self._live.append(
                    _Track(track.rows[-1:], track.changes[-1:], has_travelled=track.has_travelled)
                )


def _blobs(mask: np.ndarray) -> list[Box]:
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0] if mask.any() else ()
    boxes = sorted(map(cv2.boundingRect, outlines), key=lambda box: -box[2] * box[3])[:_MOST_BLOBS]
    return [(x, y, x + width, y + height) for x, y, width, height in boxes]


def _near(tracked: list[Box], boxes: list[Box]) -> Iterator[tuple[int, int]]:
    """The pairs that may have any closeness."""
    for i, (left, top, right, bottom) in enumerate(tracked):
        reach = 2 + min(right - left, bottom - top) // 2
        left, top, right, bottom = left - reach, top - reach, right + reach, bottom + reach
        yield from (
            (i, j)
            for j, (a, b, c, d) in enumerate(boxes)
            if a < right and c > left and b < bottom and d > top
        )


def _closeness(a: Box, b: Box) -> float:
    """How much two boxes overlap, from 0 to 1, once each has grown a little."""
    reach = 2 + min(a[2] - a[0], a[3] - a[1], b[2] - b[0], b[3] - b[1]) // 2
    width, height = (max(min(a[k + 2], b[k + 2]) - max(a[k], b[k]) + reach, 0) for k in (0, 1))
    return width * height / max((box[2] - box[0] + reach) * (box[3] - box[1] + reach) for box in (a, b))


def _has_moved(first: tuple[int, ...], box: Box) -> bool:
    """Both sides have gone one way. Changing digits seem to slide along their line, so that takes more."""
    height = max(first[3] - first[1], box[3] - box[1])
    moves = [(box[k] - first[k], box[k + 2] - first[k + 2]) for k in (0, 1)]
    across, down = (max(min(pair), -max(pair)) for pair in moves)
    return across > 2.5 * height or down > max(2, 0.3 * height)


def _whole(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows[:, 1:3].min(axis=0), rows[:, 3:].max(axis=0)])


def _is_lettering(track: _Track, mask: np.ndarray) -> bool:
    _, top, _, bottom = _whole(np.array(track.rows)) / len(mask)
    at_the_edge = bottom < _TEXT_BAND or top > 1 - _TEXT_BAND
    is_slow = track.seconds > 0.3 * len(track.rows)  # Then a clock changes in nearly every frame.
    near_the_edge = bottom < 2 * _TEXT_BAND or top > 1 - 2 * _TEXT_BAND
    is_stepwise = float(np.median(track.changes)) <= _STEPWISE * max(track.changes)
    return bottom - top <= _TEXT_HEIGHT and (at_the_edge or is_stepwise or (is_slow and near_the_edge))


def _is_speck(track: _Track, mask: np.ndarray) -> bool:
    left, top, right, bottom = _whole(np.array(track.rows))
    return track.seconds < _BRIEF and (right - left) * (bottom - top) < _SPECK * mask.size
