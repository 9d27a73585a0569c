"""Copy scattered cells out of a plane into one uint8 array of shape (count, side, side).

A cell is 16x16 luma or 8x8 chroma samples. ``positions`` is (count, 3): each cell's frame, and its row and
column in the grid of cells. Two helpers tell which of them reach past the plane's edge. The hash of a coarse
chunk (one whose scene is coded at quarter size) covers cells in this form, and the coarse encoder holds the
cells that it changes in this form too.
"""

import numpy as np

from ...base.jit import inner_kernel, kernel, uint64

# Rows are copied this many samples at a time, since a loop of a fixed length becomes a single move.
_COPY_WIDTH = 8


def gather_cells(plane: np.ndarray, positions: np.ndarray, side: int) -> np.ndarray:
    """Return these cells of a uint8 (T, H, W) plane. Beyond its edge, the last row and column repeat."""
    cells = np.empty((len(positions), side, side), np.uint8)
    _copy_cells(plane, positions, cells)
    return cells


def inside_picture_mask(positions: np.ndarray, shape: tuple[int, ...], side: int) -> np.ndarray:
    """Return bool (count, side, side), true for the cells' samples that lie in a plane of shape (H, W)."""
    ys = side * positions[:, 1, None] + np.arange(side)
    xs = side * positions[:, 2, None] + np.arange(side)
    return (ys < shape[0])[:, :, None] & (xs < shape[1])[:, None]


def partial_cell_indices(positions: np.ndarray, shape: tuple[int, ...], side: int) -> np.ndarray:
    """Return the indices of the cells that reach beyond a plane of shape (H, W)."""
    return np.flatnonzero((side * (positions[:, 1:] + 1) > shape).any(axis=1))


@kernel
def _copy_cells(plane: np.ndarray, positions: np.ndarray, cells: np.ndarray) -> None:
    side = cells.shape[1]
    for i in range(len(cells)):
        copy_cell(plane[positions[i, 0]], side * positions[i, 1], side * positions[i, 2], cells, i)


@inner_kernel
def copy_cell(picture: np.ndarray, top: int, left: int, cells: np.ndarray, index: int) -> None:
    """Copy the cell with this corner, in samples, from an (H, W) picture to ``cells[index]``.

    Beyond the picture's edge, the last row and column repeat.
    """
    height, width = picture.shape
    side = cells.shape[1]
    for y in range(side):
        row = uint64(min(top + y, height - 1))
        if left + side > width:
            for x in range(side):
                cells[index, y, x] = picture[row, min(left + x, width - 1)]
            continue
        for start in range(0, side, _COPY_WIDTH):
            for x in range(_COPY_WIDTH):
                cells[index, y, uint64(start + x)] = picture[row, uint64(left + start + x)]
