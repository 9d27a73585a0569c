"""Tracks as straight pieces, and the parts of them that a search wants."""

from typing import NamedTuple

import numpy as np

from ..base.activity import Activity
from ..base.clip import Region
from .shapes import cells_within

_MOSTLY = 0.75
"""An object is ignored while this share of it is in ignored regions."""


class Wanted(NamedTuple):
    """A track counts if its box is ever ``least_size`` pixels wide or high."""

    region: Region | None = None
    ignored: tuple[Region, ...] = ()
    least_size: float = 0


EVERYTHING = Wanted()


class Pieces(NamedTuple):
    """``a`` and ``b`` are the keys of their first and last frames, (count, 5), with boxes in pixels."""

    a: np.ndarray
    b: np.ndarray
    shapes: np.ndarray
    tracks: np.ndarray

    def at(self, frames: np.ndarray) -> np.ndarray:
        shares = (frames - self.a[:, 0]) / np.maximum(self.b[:, 0] - self.a[:, 0], 1)
        return self.a + shares[:, None] * (self.b - self.a)

    def only(self, which: np.ndarray) -> "Pieces":
        return Pieces(*(column[which] for column in self))

    def frame_by_frame(self) -> "Pieces":
        counts = np.rint(self.b[:, 0] - self.a[:, 0]).astype(int) + 1
        each = self.only(np.repeat(np.arange(len(counts)), counts))
        keys = each.at(each.a[:, 0] + np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts))
        return each._replace(a=keys, b=keys)


def pieces_of(activity: Activity, wanted: Wanted = EVERYTHING) -> Pieces:
    """In no order. No two of a track share a frame."""
    keys, ends = activity.keys * np.array([1.0, *[activity.unit] * 4]), np.cumsum(activity.lengths)
    following = np.arange(1, len(keys) + 1)
    following[ends - 1] -= 1
    pieces = Pieces(keys, keys[following], activity.shapes, np.repeat(np.arange(len(ends)), activity.lengths))
    if wanted.least_size and len(keys):
        sizes = np.maximum.reduceat((keys[:, 3:] - keys[:, 1:3]).max(axis=1), ends - activity.lengths)
        pieces = pieces.only((sizes >= wanted.least_size)[pieces.tracks])
    if wanted.region:
        pieces = pieces.only(_reach(pieces, _edges(wanted.region)))
    pieces = pieces._replace(b=pieces.at(np.maximum(pieces.b[:, 0] - 1, pieces.a[:, 0])))
    if wanted.region:
        pieces = _inside(pieces, _edges(wanted.region))
    return _outside(pieces, list(map(_edges, wanted.ignored))) if wanted.ignored else pieces


def _edges(region: Region) -> np.ndarray:
    return np.array([region.x, region.y, region.x + region.width, region.y + region.height])


def _reach(pieces: Pieces, edges: np.ndarray) -> np.ndarray:
    """Whether each may be between these edges at some time."""
    low, high = np.minimum(pieces.a, pieces.b), np.maximum(pieces.a, pieces.b)
    return (low[:, 1] < edges[2]) & (low[:, 2] < edges[3]) & (high[:, 3] > edges[0]) & (high[:, 4] > edges[1])


def _stay(pieces: Pieces, edges: np.ndarray) -> np.ndarray:
    """Whether each is wholly between these edges all the time."""
    low, high = np.minimum(pieces.a, pieces.b)[:, 1:3], np.maximum(pieces.a, pieces.b)[:, 3:]
    return ((low >= edges[:2]) & (high <= edges[2:])).all(axis=1)


def _inside(pieces: Pieces, edges: np.ndarray) -> Pieces:
    """The frames in which a shape reaches between these edges."""
    is_whole = _stay(pieces, edges)
    frames = pieces.only(~is_whole).frame_by_frame()
    return _joined(
        pieces.only(is_whole), frames.only(frames.shapes & cells_within(frames.a[:, 1:], edges) > 0)
    )


def _outside(pieces: Pieces, ignored: list[np.ndarray]) -> Pieces:
    is_clear = ~np.any([_reach(pieces, edges) for edges in ignored], axis=0)
    is_in_one = np.any([_stay(pieces, edges) for edges in ignored], axis=0)
    frames = pieces.only(~is_clear & ~is_in_one).frame_by_frame()
    cells = np.bitwise_or.reduce([cells_within(frames.a[:, 1:], edges, by_middles=True) for edges in ignored])
    sticks_out = np.bitwise_count(frames.shapes & cells) < _MOSTLY * np.bitwise_count(frames.shapes)
    return _joined(pieces.only(is_clear), frames.only(sticks_out))


def _joined(first: Pieces, second: Pieces) -> Pieces:
    return Pieces(*map(np.concatenate, zip(first, second, strict=True)))
