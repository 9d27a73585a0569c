"""Events: the stretches of time in which some track is in a region."""

from typing import NamedTuple

import numpy as np

from ..base.activity import Activity
from ..base.clip import Region

PAUSE = 0.5
"""Stretches no more than this many seconds apart are one event."""
_REACH = 1.0
"""In units. A mask tends to fall a little inside its object."""


class Stretch(NamedTuple):
    """Frames include the last. Times are ticks. An object is largest in ``best_frame``, at ``best_box``."""

    first_frame: int
    last_frame: int
    start: float
    end: float
    box: Region
    best_frame: int
    best_box: Region


class _Pieces(NamedTuple):
    """Straight pieces of tracks: keys at both ends, shaped (count, 5), with boxes in pixels."""

    a: np.ndarray
    b: np.ndarray

    def at(self, frames: np.ndarray) -> np.ndarray:
        shares = (frames - self.a[:, 0]) / np.maximum(self.b[:, 0] - self.a[:, 0], 1)
        return self.a + shares[:, None] * (self.b - self.a)


def _pieces(activity: Activity, least_size: float) -> _Pieces:
    keys, ends = activity.keys * np.array([1.0, *[activity.unit] * 4]), np.cumsum(activity.lengths)
    sizes = np.maximum.reduceat((keys[:, 3:] - keys[:, 1:3]).max(axis=1), ends - activity.lengths)
    following = np.arange(1, len(keys) + 1)
    following[ends - 1] -= 1
    wanted = np.repeat(sizes >= least_size, activity.lengths)
    return _Pieces(keys[wanted], keys[following[wanted]])


def _inside(pieces: _Pieces, region: Region, reach: float) -> _Pieces:
    """The part of each piece in which its box overlaps the region."""
    a, b = pieces
    first, last = a[:, 0].copy(), b[:, 0].copy()
    edges = (
        region.x + region.width + reach,
        region.y + region.height + reach,
        region.x - reach,
        region.y - reach,
    )
    for column, edge, sign in zip(range(1, 5), edges, (-1, -1, 1, 1), strict=True):
        before, after = sign * (a[:, column] - edge) - 1e-6, sign * (b[:, column] - edge) - 1e-6
        crossing = a[:, 0] + (b[:, 0] - a[:, 0]) * before / np.where(before == after, 1, before - after)
        first = np.where(before < 0, np.maximum(first, np.where(after < 0, np.inf, np.ceil(crossing))), first)
        last = np.where(after < 0, np.minimum(last, np.floor(crossing)), last)
    kept = _Pieces(a[first <= last], b[first <= last])
    return _Pieces(kept.at(first[first <= last]), kept.at(last[first <= last]))


def stretches(
    activity: Activity, frame: Region, region: Region | None, least_size: float, tick: float
) -> list[Stretch]:
    """``frame`` is the picture. A track counts if its box is ever ``least_size`` pixels wide or high."""
    if not len(activity.lengths):
        return []
    pieces = _pieces(activity, least_size)
    a, b = _inside(pieces, region, _REACH * activity.unit) if region else pieces
    if not len(a):
        return []
    order = np.argsort(a[:, 0], kind="stable")
    a, b, (frames, times) = a[order], b[order], activity.clock.T
    firsts, lasts = np.rint(a[:, 0]), np.maximum.accumulate(np.rint(b[:, 0]))
    starts, (earlier, now, later) = (
        np.interp(firsts, frames, times),
        (np.interp(lasts + k, frames, times) for k in (-1, 0, 1)),
    )
    ends = now + np.where(
        lasts > 0, np.minimum(later - now, 1.5 * (now - earlier)), later - now
    )  # Not over a gap.
    breaks = np.flatnonzero(np.r_[True, (starts[1:] - ends[:-1]) * tick > PAUSE])
    stops = np.r_[breaks[1:], len(a)] - 1
    corners = (
        np.minimum.reduceat(np.minimum(a, b)[:, 1:3], breaks),
        np.maximum.reduceat(np.maximum(a, b)[:, 3:], breaks),
    )
    areas, which = (
        (a[:, 3] - a[:, 1]) * (a[:, 4] - a[:, 2]),
        np.repeat(np.arange(len(breaks)), stops + 1 - breaks),
    )
    best = a[np.lexsort((-areas, which))[breaks]]
    columns = (
        firsts[breaks].astype(int),
        lasts[stops].astype(int),
        starts[breaks],
        ends[stops],
        np.rint(best[:, 0]).astype(int),
    )
    boxes = _regions(np.hstack(corners), frame), _regions(best[:, 1:], frame)
    return [
        Stretch(first, last, start, end, box, at, own)
        for first, last, start, end, at, box, own in zip(
            *(one.tolist() for one in columns), *boxes, strict=True
        )
    ]


def _regions(corners: np.ndarray, frame: Region) -> list[Region]:
    low = np.rint(corners[:, :2]).clip(0, np.array(frame[2:]) - 1)
    high = np.rint(corners[:, 2:]).clip(low + 1, frame[2:])
    return [Region(*row) for row in np.hstack([low, high - low]).astype(int).tolist()]


def visits(activity: Activity, frame: Region) -> np.ndarray:
    """For each unit of the picture, about how many frames an object spent there."""
    shape = frame.height // activity.unit + 2, frame.width // activity.unit + 2
    changes = np.zeros(shape)
    if len(activity.lengths):
        pieces = _pieces(activity._replace(unit=1), 0)
        spans = pieces.b[:, 0] - pieces.a[:, 0]
        for share in np.arange(0.125, 1, 0.25):
            boxes = np.rint(pieces.at(pieces.a[:, 0] + share * spans)[:, 1:]).astype(int)
            left, top, right, bottom = boxes.clip(0, np.tile(shape[::-1], 2) - 1).T
            for rows, columns, sign in (
                (top, left, 1),
                (top, right, -1),
                (bottom, left, -1),
                (bottom, right, 1),
            ):
                np.add.at(changes, (rows, columns), sign * np.maximum(spans, 1) / 4)
    return changes.cumsum(axis=0).cumsum(axis=1)[:-2, :-2].clip(0)
