"""Summarise where in the picture a clip's objects were, from its activity index.

A search's report draws ``occupancy_map`` as a heat map. An archive's catalogue stores ``occupancy_bits`` for
each file, so that a search can skip the files that have no bit in common with its region.

Tracks come as straight *pieces* (``track_pieces.py``), in each of which a box moves evenly from a first frame
to a last. ``picture`` is always the whole frame.
"""

import functools

import numpy as np

from ...base.activity import Activity
from ...base.clip import Region
from .track_pieces import filter_track_pieces

# Occupancy bits divide the picture into this many parts each way. They run row by row from the lowest bit.
OCCUPANCY_GRID_SIDE = 32


def occupancy_map(activity: Activity, picture: Region) -> np.ndarray:
    """Return about how many frames objects spent at each place, as floats at the index's own resolution."""
    # The index is made from downscaled frames. A scale of 1 keeps the boxes in those frames' pixels.
    pieces = filter_track_pieces(activity._replace(pixels_per_unit=1))
    height, width = np.array([picture.height, picture.width]) // activity.pixels_per_unit

    # Each piece is sampled in the middle of each quarter, and each sample stands for a quarter of its frames.
    spans = pieces.last_frames - pieces.first_frames
    boxes = [
        pieces.at(pieces.first_frames + share * spans).first_boxes for share in np.arange(0.125, 1, 0.25)
    ]
    return _sum_boxes(np.rint(np.vstack(boxes)), np.tile((spans + 1) / 4, 4), height, width).clip(0)


def occupancy_bits(activity: Activity, picture: Region) -> int:
    """Return a bit for each part of the picture, set if the box around some piece's whole path touches it."""
    return _bits_touched_by(filter_track_pieces(activity).swept_boxes(), picture)


@functools.lru_cache(64)
def region_occupancy_bits(region: Region, picture: Region) -> int:
    """Return the occupancy bits of the parts of the picture that a region touches."""
    x, y, width, height = region
    return _bits_touched_by(np.array([[x, y, x + width, y + height]]), picture)


def _bits_touched_by(corners: np.ndarray, picture: Region) -> int:
    """Return the occupancy bits of (count, 4) lefts, tops, rights and bottoms in pixels."""
    scaled = corners * OCCUPANCY_GRID_SIDE / np.tile((picture.width, picture.height), 2)
    boxes = np.hstack([np.floor(scaled[:, :2]), np.ceil(scaled[:, 2:])])
    is_touched = _sum_boxes(boxes, np.ones(len(boxes)), OCCUPANCY_GRID_SIDE, OCCUPANCY_GRID_SIDE) > 0
    return int.from_bytes(np.packbits(is_touched, bitorder="little"), "little")


def _sum_boxes(boxes: np.ndarray, weights: np.ndarray, height: int, width: int) -> np.ndarray:
    """Return a (height, width) picture to which each box adds its weight.

    Only each box's four corners are written. Cumulative sums along both axes then fill it.
    """
    left, top, right, bottom = boxes.astype(int).clip(0, [width, height] * 2).T
    changes = np.zeros((height + 1, width + 1))
    for rows, columns, sign in ((top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1)):
        np.add.at(changes, (rows, columns), sign * weights)
    return changes.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
