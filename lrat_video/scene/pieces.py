"""Tracks as straight pieces, and the parts of them that a search wants."""

from typing import NamedTuple

import numpy as np

from ..base.activity import Activity
from ..base.clip import Region
from .shapes import shape_bits_within

_MOSTLY = 0.75
"""An object is ignored while this share of it is in ignored regions."""


class TrackFilter(NamedTuple):
    """A track counts if its box is ever ``least_size`` pixels wide or high."""

    region: Region | None = None
    ignored: tuple[Region, ...] = ()
    min_size: float = 0


ALL_TRACKS = TrackFilter()


class TrackPieces(NamedTuple):
    """``a`` and ``b`` are the keys of their first and last frames, (count, 5), with boxes in pixels."""

    first_keys: np.ndarray
    last_keys: np.ndarray
    shapes: np.ndarray
    track_numbers: np.ndarray

    def keys_at(self, frames: np.ndarray) -> np.ndarray:
        shares = (frames - self.first_keys[:, 0]) / np.maximum(
            self.last_keys[:, 0] - self.first_keys[:, 0], 1
        )
        return self.first_keys + shares[:, None] * (self.last_keys - self.first_keys)

    def select(self, which: np.ndarray) -> "TrackPieces":
        return TrackPieces(*(column[which] for column in self))

    def frame_by_frame(self) -> "TrackPieces":
        counts = np.rint(self.last_keys[:, 0] - self.first_keys[:, 0]).astype(int) + 1
        each = self.select(np.repeat(np.arange(len(counts)), counts))
        keys = each.keys_at(
            each.first_keys[:, 0] + np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        )
        return each._replace(first_keys=keys, last_keys=keys)


def filter_track_pieces(activity: Activity, wanted: TrackFilter = ALL_TRACKS) -> TrackPieces:
    """In no order. No two of a track share a frame."""
    keys, ends = (
        activity.keys * np.array([1.0, *[activity.pixels_per_unit] * 4]),
        np.cumsum(activity.keys_per_track),
    )
    following = np.arange(1, len(keys) + 1)
    following[ends - 1] -= 1
    pieces = TrackPieces(
        keys, keys[following], activity.shapes, np.repeat(np.arange(len(ends)), activity.keys_per_track)
    )
    if wanted.min_size and len(keys):
        sizes = np.maximum.reduceat((keys[:, 3:] - keys[:, 1:3]).max(axis=1), ends - activity.keys_per_track)
        pieces = pieces.select((sizes >= wanted.min_size)[pieces.track_numbers])
    if wanted.region:
        pieces = pieces.select(_reach(pieces, _edges(wanted.region)))
    pieces = pieces._replace(
        last_keys=pieces.keys_at(np.maximum(pieces.last_keys[:, 0] - 1, pieces.first_keys[:, 0]))
    )
    if wanted.region:
        pieces = _inside(pieces, _edges(wanted.region))
    return _outside(pieces, list(map(_edges, wanted.ignored))) if wanted.ignored else pieces


def _edges(region: Region) -> np.ndarray:
    return np.array([region.x, region.y, region.x + region.width, region.y + region.height])


def _reach(pieces: TrackPieces, edges: np.ndarray) -> np.ndarray:
    """Whether each may be between these edges at some time."""
    low, high = (
        np.minimum(pieces.first_keys, pieces.last_keys),
        np.maximum(pieces.first_keys, pieces.last_keys),
    )
    return (low[:, 1] < edges[2]) & (low[:, 2] < edges[3]) & (high[:, 3] > edges[0]) & (high[:, 4] > edges[1])


def _stay(pieces: TrackPieces, edges: np.ndarray) -> np.ndarray:
    """Whether each is wholly between these edges all the time."""
    low, high = (
        np.minimum(pieces.first_keys, pieces.last_keys)[:, 1:3],
        np.maximum(pieces.first_keys, pieces.last_keys)[:, 3:],
    )
    return ((low >= edges[:2]) & (high <= edges[2:])).all(axis=1)


def _inside(pieces: TrackPieces, edges: np.ndarray) -> TrackPieces:
    """The frames in which a shape reaches between these edges."""
    is_whole = _stay(pieces, edges)
    frames = pieces.select(~is_whole).frame_by_frame()
    return _joined(
        pieces.select(is_whole),
        frames.select(frames.shapes & shape_bits_within(frames.first_keys[:, 1:], edges) > 0),
    )


def _outside(pieces: TrackPieces, ignored: list[np.ndarray]) -> TrackPieces:
    is_clear = ~np.any([_reach(pieces, edges) for edges in ignored], axis=0)
    is_in_one = np.any([_stay(pieces, edges) for edges in ignored], axis=0)
    frames = pieces.select(~is_clear & ~is_in_one).frame_by_frame()
    cells = np.bitwise_or.reduce(
        [shape_bits_within(frames.first_keys[:, 1:], edges, by_middles=True) for edges in ignored]
    )
    sticks_out = np.bitwise_count(frames.shapes & cells) < _MOSTLY * np.bitwise_count(frames.shapes)
    return _joined(pieces.select(is_clear), frames.select(sticks_out))


def _joined(first: TrackPieces, second: TrackPieces) -> TrackPieces:
    return TrackPieces(*map(np.concatenate, zip(first, second, strict=True)))
