"""Where in the picture objects were."""

import functools

import numpy as np

from ..base.activity import Activity
from ..base.clip import Region
from .pieces import pieces_of

GRID = 32
"""Places are the bits of a number, for so many by so many parts of the picture, row by row."""


def visits(activity: Activity, frame: Region) -> np.ndarray:
    """For each unit of the picture, about how many frames an object spent there."""
    pieces, shape = pieces_of(activity._replace(unit=1)), np.array(frame[:1:-1]) // activity.unit
    spans = pieces.b[:, 0] - pieces.a[:, 0]
    boxes = [pieces.at(pieces.a[:, 0] + share * spans)[:, 1:] for share in np.arange(0.125, 1, 0.25)]
    return _summed(np.rint(np.vstack(boxes)), np.tile((spans + 1) / 4, 4), *shape).clip(0)


def places_visited(activity: Activity, frame: Region) -> int:
    a, b, *_ = pieces_of(activity)
    return _places(np.hstack([np.minimum(a, b)[:, 1:3], np.maximum(a, b)[:, 3:]]), frame)


@functools.lru_cache(64)
def places_in(region: Region, frame: Region) -> int:
    x, y, width, height = region
    return _places(np.array([[x, y, x + width, y + height]]), frame)


def _places(corners: np.ndarray, frame: Region) -> int:
    scaled = corners * GRID / np.tile(frame[2:], 2)
    boxes = np.hstack([np.floor(scaled[:, :2]), np.ceil(scaled[:, 2:])])
    cells = _summed(boxes, np.ones(len(boxes)), GRID, GRID) > 0
    return int.from_bytes(np.packbits(cells, bitorder="little"), "little")


def _summed(boxes: np.ndarray, weights: np.ndarray, height: int, width: int) -> np.ndarray:
    """A picture in which each box adds its weight."""
    left, top, right, bottom = boxes.astype(int).clip(0, [width, height] * 2).T
    changes = np.zeros((height + 1, width + 1))
    for rows, columns, sign in ((top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1)):
        np.add.at(changes, (rows, columns), sign * weights)
    return changes.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
