"""Copy scattered cells between a picture and one uint8 array of shape (count, side, side).

A cell is 16x16 luma or 8x8 chroma samples. ``places`` is (count, 2): each cell's row and column in the grid
of cells. The hash of a coarse chunk (one whose scene is coded at quarter size) covers cells in this *packed*
form, and the coarse encoder holds the cells of its objects in this form too.
"""

import numpy as np

from ...base.jit import kernel, uint64

# Rows are copied this many samples at a time, since a loop of a fixed length becomes a single move.
_COPY_WIDTH = 8


def gather_cells(picture: np.ndarray, places: np.ndarray, side: int) -> np.ndarray:
    """Return these cells of an (H, W) uint8 picture. Beyond its edge, the last row and column repeat."""
    cells = np.empty((len(places), side, side), np.uint8)
    _gather_cells(picture, places, cells)
    return cells


@kernel
def _gather_cells(picture: np.ndarray, places: np.ndarray, cells: np.ndarray) -> None:
    height, width = picture.shape
    side = cells.shape[1]
    for index in range(len(cells)):
        left = side * places[index, 1]
        for y in range(side):
            row = uint64(min(side * places[index, 0] + y, height - 1))
            if left + side > width:
                for x in range(side):
                    cells[index, y, x] = picture[row, min(left + x, width - 1)]
                continue
            for start in range(0, side, _COPY_WIDTH):
                for x in range(_COPY_WIDTH):
                    cells[index, y, uint64(start + x)] = picture[row, uint64(left + start + x)]


@kernel
def scatter_cells(cells: np.ndarray, places: np.ndarray, picture: np.ndarray) -> None:
    """Write packed cells to their places in an (H, W) uint8 picture, up to its edges."""
    height, width = picture.shape
    side = cells.shape[1]
    for index in range(len(cells)):
        top = side * places[index, 0]
        left = side * places[index, 1]
        for y in range(min(side, height - top)):
            row = uint64(top + y)
            if left + side > width:
                for x in range(width - left):
                    picture[row, left + x] = cells[index, y, x]
                continue
            for start in range(0, side, _COPY_WIDTH):
                for x in range(_COPY_WIDTH):
                    picture[row, uint64(left + start + x)] = cells[index, y, uint64(start + x)]


def inside_picture_mask(places: np.ndarray, shape: tuple[int, ...], side: int) -> np.ndarray:
    """Return bool (count, side, side), true for the cells' samples that lie in a picture of shape (H, W)."""
    ys = side * places[:, 0, None] + np.arange(side)
    xs = side * places[:, 1, None] + np.arange(side)
    return (ys < shape[0])[:, :, None] & (xs < shape[1])[:, None]


@kernel
def zero_beyond_picture(cells: np.ndarray, places: np.ndarray, height: int, width: int) -> None:
    """Set the samples of packed cells that lie outside a picture of this size to 0."""
    side = cells.shape[1]
    for index in range(len(cells)):
        cells[index, height - side * places[index, 0] :] = 0
        cells[index, :, width - side * places[index, 1] :] = 0
