"""The shape of what is in a box, as the 64 bits that an ``Activity`` keeps, and those in a region.

Tracks as straight pieces, and the parts of them that a search wants.
"""

from typing import NamedTuple

import numpy as np

from ...base.activity import SHAPE_GRID_SIDE, Activity, ActivityTrack, simplify_polyline
from ...base.clip import Region

_SLACK = 0.02
"""A stored box may be off by this share of its size, or by one unit."""
_DRIFT = 6
"""A stored shape has at most this many cells more than the least of those that it stands for."""
_BITS = np.uint64(1) << np.arange(SHAPE_GRID_SIDE * SHAPE_GRID_SIDE, dtype=np.uint64).reshape(
    SHAPE_GRID_SIDE, SHAPE_GRID_SIDE
)
_ROWS_BEFORE, _COLUMNS_BEFORE = (np.insert(_BITS.sum(axis).cumsum(), 0, 0) for axis in (1, 0))


def pack_shape(cells: np.ndarray) -> int:
    """From (SIDE, SIDE) truth values."""
    return int.from_bytes(np.packbits(cells, bitorder="little"), "little")


def unpack_shape(shape: int | np.uint64) -> np.ndarray:
    return (_BITS & np.uint64(shape)) > 0


def simplify_track(rows: list[tuple[int, ...]], shapes: list[int]) -> ActivityTrack:
    """From a track's key and shape in every frame."""
    table = np.array(rows)
    sizes = np.tile(table[:, 3:] - table[:, 1:3], 2)
    turns = set(
        simplify_polyline(table, np.hstack([table[:, :1], np.maximum(_SLACK * sizes, 1)]))[:, 0].tolist()
    )
    kept, unions, least = list[int](), list[int](), 0
    for number, (row, shape) in enumerate(zip(rows, shapes, strict=True)):
        least = min(least, shape.bit_count())
        if row[0] in turns or (unions[-1] | shape).bit_count() > least + _DRIFT:
            kept.append(number)
            unions.append(shape)
            least = shape.bit_count()
        unions[-1] |= shape
    return ActivityTrack(table[kept], np.array(unions, np.uint64))


def shape_bits_within(boxes: np.ndarray, edges: np.ndarray, by_middles: bool = False) -> np.ndarray:
    """For each box, the shape of its cells that reach between a left, top, right and bottom."""
    sizes = np.maximum(boxes[:, 2:] - boxes[:, :2], 1e-6) / SHAPE_GRID_SIDE
    low, high = ((corner - boxes[:, :2]) / sizes for corner in (edges[:2], edges[2:]))
    low, high = (np.rint(low), np.rint(high)) if by_middles else (np.floor(low), np.ceil(high))
    (left, top), (right, bottom) = (one.clip(0, SHAPE_GRID_SIDE).astype(np.intp).T for one in (low, high))
    return _COLUMNS_BEFORE[right] & ~_COLUMNS_BEFORE[left] & _ROWS_BEFORE[bottom] & ~_ROWS_BEFORE[top]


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
