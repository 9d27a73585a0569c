"""Where the index has objects in each frame of a batch."""

from collections import defaultdict
from typing import NamedTuple

import cv2
import numpy as np

from ...base.activity import SHAPE_GRID_SIDE
from ...base.clip import Region
from ...scene.pieces import TrackPieces
from ...scene.shapes import unpack_shape


class TrackOutline(NamedTuple):
    """``box`` is its corners in pixels."""

    track: int
    box: list[float]
    shape: int


def outlines_by_frame(pieces: TrackPieces, span: range) -> dict[int, list[TrackOutline]]:
    each = pieces.select(
        (pieces.first_keys[:, 0] < span.stop) & (pieces.last_keys[:, 0] >= span.start)
    ).frame_by_frame()
    found = defaultdict[int, list[TrackOutline]](list)
    for (frame, *box), track, shape in zip(
        *(one.tolist() for one in (each.first_keys, each.track_numbers, each.shapes)), strict=True
    ):
        found[round(frame)].append(TrackOutline(track, box, shape))
    return found


def rasterise_outlines(outlines: list[TrackOutline], window: Region, size: tuple[int, int]) -> np.ndarray:
    """A mask of their shapes, for a window of the picture that is brought to this width and height."""
    mask, across, down = np.zeros(size[::-1], np.uint8), size[0] / window.width, size[1] / window.height
    for _, (left, top, right, bottom), shape in outlines:
        x, y = (right - left) * across / SHAPE_GRID_SIDE, (bottom - top) * down / SHAPE_GRID_SIDE
        corner = (left - window.x) * across + (x - 1) / 2, (top - window.y) * down + (y - 1) / 2
        place = np.array([[x, 0, corner[0]], [0, y, corner[1]]])
        mask |= cv2.warpAffine(unpack_shape(shape) * np.uint8(255), place, size, flags=cv2.INTER_NEAREST)
    return mask


def window_around(box: list[float], frame: Region) -> Region:
    """Room for what an index misses of an object: a dark head, a leash, its shadow."""
    left, top, right, bottom = box
    margin = 0.2 * ((right - left) * (bottom - top)) ** 0.5 + max(frame.width, frame.height) / 80
    x, y = min(max(int(left - margin), 0), frame.width - 1), min(max(int(top - margin), 0), frame.height - 1)
    ends = min(int(right + margin) + 1, frame.width), min(int(bottom + margin) + 1, frame.height)
    return Region(x, y, max(ends[0] - x, 1), max(ends[1] - y, 1))
