"""How a picture divides into planes, blocks, tiles and cells. The encoder and the decoder share this.

A picture has a luma plane and, unless it is grey, Cb and Cr planes of half its width and height. A block is
256x256 luma samples with streams of its own, and a tile is a leaf of a block's quadtree. A cell is 16x16 luma
or 8x8 chroma samples, and is the unit that the object layer replaces or a residual block corrects. All these
grids start at the top left corner, and are cut short at the right and the bottom. Helpers to allocate planes,
and to grow and compare regions, are here too.
"""

from dataclasses import replace

import numpy as np

from ...base import buffers
from ...base.clip import CELL, ClipFormat, Region
from .limits import BLOCK_SIDE, COARSE_SCALE

# A batch of decoded frames has about this many luma samples, which bounds the memory that it takes.
_BATCH_SAMPLES = 32_000_000


def plane_boxes(box: Region, gray: bool) -> list[Region]:
    """Return where a luma box lies in each plane. With an odd corner, the chroma boxes may end one short."""
    return [box] if gray else [box, box.in_chroma, box.in_chroma]


def allocate_planes(frames: int, width: int, height: int, gray: bool) -> list[np.ndarray]:
    """Return an uninitialised uint8 (frames, H, W) array for each plane of a picture of this luma size."""
    boxes = plane_boxes(Region(0, 0, width, height), gray)
    return [buffers.empty(frames, box.height, box.width) for box in boxes]


def split_into_batches(span: range, clip: ClipFormat) -> list[range]:
    """Return a run of frames cut into batches, each small enough to be held in memory at full size."""
    length = max(_BATCH_SAMPLES // (clip.width * clip.height), 1)
    return [span[start : start + length] for start in range(0, len(span), length)]


def quarter_size(clip: ClipFormat) -> ClipFormat:
    """Return the format of a coarse chunk's low-rank layer: a quarter of the width and height, rounded up."""
    return replace(clip, width=-(-clip.width // COARSE_SCALE), height=-(-clip.height // COARSE_SCALE))


def quadtree_children(box: Region, side: int) -> list[Region]:
    """Return the children of a quadtree node of this nominal side that lie in ``box``, in raster order."""
    return split_into_squares(box, side // 2)


def split_into_squares(box: Region, side: int) -> list[Region]:
    """Return the box cut into squares, in raster order. Those at the right and the bottom may be smaller."""
    right = box.x + box.width
    bottom = box.y + box.height
    return [
        Region(x, y, min(side, right - x), min(side, bottom - y))
        for y in range(box.y, bottom, side)
        for x in range(box.x, right, side)
    ]


def blocks_of(width: int, height: int) -> list[Region]:
    """Return the blocks of a picture of this luma size, in raster order."""
    return split_into_squares(Region(0, 0, width, height), BLOCK_SIDE)


def pixel_mask(mask: np.ndarray, width: int, height: int, cell: int = CELL) -> np.ndarray:
    """Expand a (rows, columns) value for each cell of side ``cell`` to a (height, width) value per sample."""
    return mask.repeat(cell, axis=0).repeat(cell, axis=1)[:height, :width]


def cell_grid_shape(width: int, height: int) -> tuple[int, int]:
    """Return the rows and columns of cells in a picture of this luma size."""
    return -(-height // CELL), -(-width // CELL)


def cell_areas(plane: np.ndarray, side: int) -> np.ndarray:
    """Return how many samples each cell of a (..., H, W) plane has, as (rows, columns)."""
    heights, widths = (np.diff(np.arange(0, length, side), append=length) for length in plane.shape[-2:])
    return np.outer(heights, widths)


def cell_side(plane_number: int) -> int:
    """Return a cell's side in samples: 16 in luma, which is plane 0, and 8 in chroma."""
    return CELL // 2 if plane_number else CELL


def regions_overlap(a: Region, b: Region) -> bool:
    """Whether two regions share any sample."""
    return a.x < b.x + b.width and b.x < a.x + a.width and a.y < b.y + b.height and b.y < a.y + a.height


def with_margin(region: Region, margin: int) -> Region:
    """Return the region grown on every side. It is cut at x = 0 and y = 0, but not at the right or bottom."""
    x = max(region.x - margin, 0)
    y = max(region.y - margin, 0)
    return Region(x, y, region.x + region.width + margin - x, region.y + region.height + margin - y)
