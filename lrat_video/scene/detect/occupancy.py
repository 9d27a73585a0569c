"""Where in the picture objects were."""

import functools

import numpy as np

from ...base.activity import Activity
from ...base.clip import Region
from .track_pieces import filter_track_pieces

OCCUPANCY_GRID_SIDE = 32
"""Places are the bits of a number, for so many by so many parts of the picture, row by row."""


def occupancy_map(activity: Activity, frame: Region) -> np.ndarray:
    """For each unit of the picture, about how many frames an object spent there."""
    pieces, shape = (
        filter_track_pieces(activity._replace(pixels_per_unit=1)),
        np.array(frame[:1:-1]) // activity.pixels_per_unit,
    )
    spans = pieces.last_keys[:, 0] - pieces.first_keys[:, 0]
    boxes = [
        pieces.keys_at(pieces.first_keys[:, 0] + share * spans)[:, 1:] for share in np.arange(0.125, 1, 0.25)
    ]
    return _summed(np.rint(np.vstack(boxes)), np.tile((spans + 1) / 4, 4), *shape).clip(0)


def occupancy_bits(activity: Activity, frame: Region) -> int:
    a, b, *_ = filter_track_pieces(activity)
    return _places(np.hstack([np.minimum(a, b)[:, 1:3], np.maximum(a, b)[:, 3:]]), frame)


@functools.lru_cache(64)
def region_occupancy_bits(region: Region, frame: Region) -> int:
    x, y, width, height = region
    return _places(np.array([[x, y, x + width, y + height]]), frame)


def _places(corners: np.ndarray, frame: Region) -> int:
    scaled = corners * OCCUPANCY_GRID_SIDE / np.tile(frame[2:], 2)
    boxes = np.hstack([np.floor(scaled[:, :2]), np.ceil(scaled[:, 2:])])
    cells = _summed(boxes, np.ones(len(boxes)), OCCUPANCY_GRID_SIDE, OCCUPANCY_GRID_SIDE) > 0
    return int.from_bytes(np.packbits(cells, bitorder="little"), "little")


def _summed(boxes: np.ndarray, weights: np.ndarray, height: int, width: int) -> np.ndarray:
    """A picture in which each box adds its weight."""
    left, top, right, bottom = boxes.astype(int).clip(0, [width, height] * 2).T
    changes = np.zeros((height + 1, width + 1))
    for rows, columns, sign in ((top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1)):
        np.add.at(changes, (rows, columns), sign * weights)
    return changes.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
