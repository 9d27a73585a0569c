"""How a picture divides into planes, blocks and cells."""

from dataclasses import replace

import numpy as np

from ...base import buffers
from ...base.clip import ClipFormat, Region
from .limits import BLOCK_SIDE, CELL


def plane_boxes(box: Region, gray: bool) -> list[Region]:
    """Where a box with an even corner lies in each plane."""
    return [box] if gray else [box, box.in_chroma, box.in_chroma]


def allocate_planes(frames: int, width: int, height: int, gray: bool) -> list[np.ndarray]:
    boxes = plane_boxes(Region(0, 0, width, height), gray)
    return [buffers.empty(frames, box.height, box.width) for box in boxes]


def quarter_size(clip: ClipFormat) -> ClipFormat:
    """The picture of a coarse chunk's low-rank layer."""
    return replace(clip, width=-(-clip.width // 4), height=-(-clip.height // 4))


def quadtree_children(box: Region, side: int) -> list[Region]:
    """The children of a quadtree node of this nominal side that lie in ``box``, in raster order."""
    return split_into_squares(box, side // 2)


def split_into_squares(box: Region, side: int) -> list[Region]:
    """``box`` cut into squares in raster order; those at the right and bottom may be smaller."""
    right, bottom = box.x + box.width, box.y + box.height
    return [
        Region(x, y, min(side, right - x), min(side, bottom - y))
        for y in range(box.y, bottom, side)
        for x in range(box.x, right, side)
    ]


def blocks_of(width: int, height: int) -> list[Region]:
    return split_into_squares(Region(0, 0, width, height), BLOCK_SIDE)


def pixel_mask(mask: np.ndarray, width: int, height: int, cell: int = CELL) -> np.ndarray:
    return mask.repeat(cell, axis=0).repeat(cell, axis=1)[:height, :width]


def cell_grid_shape(width: int, height: int) -> tuple[int, int]:
    """The rows and columns of cells in a picture."""
    return -(-height // CELL), -(-width // CELL)


def cell_areas(plane: np.ndarray, side: int) -> np.ndarray:
    """How many samples each cell of a plane has."""
    return np.outer(*(np.diff(np.arange(0, length, side), append=length) for length in plane.shape[-2:]))


def cell_side(plane_number: int) -> int:
    return CELL // 2 if plane_number else CELL


def regions_overlap(a: Region, b: Region) -> bool:
    return a.x < b.x + b.width and b.x < a.x + a.width and a.y < b.y + b.height and b.y < a.y + a.height


def with_margin(region: Region, margin: int) -> Region:
    """It stops at the picture's top and left, but may reach past its other edges."""
    x, y = max(region.x - margin, 0), max(region.y - margin, 0)
    return Region(x, y, region.x + region.width + margin - x, region.y + region.height + margin - y)
