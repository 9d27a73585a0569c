"""Gather marked cells into a few boxes, so that x264 sees only where and when there are objects."""

import cv2
import numpy as np

from ...clip import Region
from ..format.grids import overlap

_MOST_GROUPS = 32
_PATCH_COST, _PICTURE_COST = 4000, 150
"""What a patch, and each picture of it, cost in bytes and time, counted in cells that are skipped."""


def patch_boxes(marks: np.ndarray) -> list[Region]:
    """Boxes of cells that hold every mark and do not overlap."""
    groups = [(box, marks[:, *box.window].any(axis=(1, 2))) for box in _groups(marks.any(axis=0))]
    while len(groups) > 1:
        pairs = [(i, j) for i in range(len(groups)) for j in range(i)]
        gain, i, j = max((_gain(groups[i], groups[j]), i, j) for i, j in pairs)
        if gain <= 0:
            break
        (a, first), (b, second) = groups.pop(i), groups.pop(j)
        groups.append((_around(a, b), first | second))
    return sorted(box for box, _ in groups)


def _groups(ever: np.ndarray) -> list[Region]:
    spread: np.ndarray = ever.astype(np.uint8)
    while True:
        count, labels = cv2.connectedComponents(spread)
        if count <= _MOST_GROUPS:
            return [Region(*cv2.boundingRect((ever & (labels == k)).view(np.uint8))) for k in range(1, count)]
        spread = cv2.dilate(spread, np.ones((3, 3), np.uint8))


def _around(a: Region, b: Region) -> Region:
    x, y = min(a.x, b.x), min(a.y, b.y)
    return Region(x, y, max(a.x + a.width, b.x + b.width) - x, max(a.y + a.height, b.y + b.height) - y)


def _cost(box: Region, frames: np.ndarray) -> int:
    return _PATCH_COST + (8 + int(frames.sum())) * (_PICTURE_COST + box.width * box.height)


def _gain(a: tuple[Region, np.ndarray], b: tuple[Region, np.ndarray]) -> float:
    return np.inf if overlap(a[0], b[0]) else _cost(*a) + _cost(*b) - _cost(_around(a[0], b[0]), a[1] | b[1])
