"""Cells of a plane, packed as (count, side, side). ``places`` has the frame, row and column of each."""

import numpy as np

from ...base.jit import inner_kernel, kernel, uint64


def gather_cells(plane: np.ndarray, places: np.ndarray, side: int) -> np.ndarray:
    """Of (T, H, W) samples. Beyond the picture's edge, that repeats."""
    cells = np.empty((len(places), side, side), np.uint8)
    _take_all(plane, places, cells)
    return cells


def inside_picture_mask(places: np.ndarray, shape: tuple[int, ...], side: int) -> np.ndarray:
    """True for the cells' samples that lie in a picture of this shape."""
    ys, xs = (side * cells[:, None] + np.arange(side) for cells in places.T[1:])
    return (ys < shape[0])[:, :, None] & (xs < shape[1])[:, None]


def partial_cell_indices(places: np.ndarray, shape: tuple[int, ...], side: int) -> np.ndarray:
    """The numbers of the cells that reach beyond a picture of this shape."""
    return np.flatnonzero((side * (places[:, 1:] + 1) > shape).any(axis=1))


@kernel
def _take_all(plane: np.ndarray, places: np.ndarray, cells: np.ndarray) -> None:
    side = cells.shape[1]
    for i in range(len(cells)):
        copy_cell(plane[places[i, 0]], side * places[i, 1], side * places[i, 2], cells, i)


@inner_kernel
def copy_cell(picture: np.ndarray, top: int, left: int, cells: np.ndarray, number: int) -> None:
    (height, width), side = picture.shape, cells.shape[1]
    for y in range(side):
        row = uint64(min(top + y, height - 1))
        if left + side > width:
            for x in range(side):
                cells[number, y, x] = picture[row, min(left + x, width - 1)]
            continue
        for half in range(0, side, 8):  # A fixed length is copied at once.
            for x in range(8):
                cells[number, y, uint64(half + x)] = picture[row, uint64(left + half + x)]
