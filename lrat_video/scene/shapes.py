"""The shape of what is in a box, as the 64 bits that an ``Activity`` keeps, and those in a region."""

import numpy as np

from ..base.activity import SHAPE_GRID_SIDE, ActivityTrack, simplify_polyline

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
