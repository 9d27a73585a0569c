"""The grid of cells."""

import numpy as np

from .fields import ceil_div

SIDES = 16, 8, 8


def no_cells(planes):
    """A false for each (frame, row, column) of cells."""
    frames, height, width = planes[0].shape
    return np.zeros((frames, ceil_div(height, 16), ceil_div(width, 16)), bool)


def cell(picture, side, row, column):
    """A view of the part of a cell that lies inside one plane of one frame."""
    return picture[row * side : (row + 1) * side, column * side : (column + 1) * side]


def whole_cell(picture, side, row, column):
    """A copy of a cell, with zeros beyond the picture's edge."""
    part = cell(picture, side, row, column)
    whole = np.zeros((side, side), np.uint8)
    whole[: part.shape[0], : part.shape[1]] = part
    return whole
