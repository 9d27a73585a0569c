"""How a picture divides into planes, blocks and cells."""

import numpy as np

from ...clip import Region
from .limits import BLOCK, CELL


def plane_boxes(box: Region, gray: bool) -> list[Region]:
    """Where a box with an even corner lies in each plane."""
    return [box] if gray else [box, box.half, box.half]


def blank_planes(frames: int, width: int, height: int, gray: bool) -> list[np.ndarray]:
    boxes = plane_boxes(Region(0, 0, width, height), gray)
    return [np.empty((frames, box.height, box.width), np.uint8) for box in boxes]


def quarters(box: Region, side: int) -> list[Region]:
    """The children of a quadtree node of this nominal side that lie in ``box``, in raster order."""
    return squares(box, side // 2)


def squares(box: Region, side: int) -> list[Region]:
    """``box`` cut into squares in raster order; those at the right and bottom may be smaller."""
    right, bottom = box.x + box.width, box.y + box.height
    return [
        Region(x, y, min(side, right - x), min(side, bottom - y))
        for y in range(box.y, bottom, side)
        for x in range(box.x, right, side)
    ]


def blocks_of(width: int, height: int) -> list[Region]:
    return squares(Region(0, 0, width, height), BLOCK)


def pixel_mask(mask: np.ndarray, width: int, height: int, cell: int = CELL) -> np.ndarray:
    return mask.repeat(cell, axis=0).repeat(cell, axis=1)[:height, :width]
