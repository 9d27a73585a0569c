"""Between the grids of pixels, 4x4 patches and 16x16 cells."""

import cv2
import numpy as np


def spread(cells: np.ndarray, shape: tuple[int, ...], side: int = 4) -> np.ndarray:
    """Each cell's value, interpolated for its patches, or with a larger ``side``, for its samples."""
    return cv2.resize(cells, None, fx=side, fy=side, interpolation=cv2.INTER_LINEAR)[: shape[0], : shape[1]]


def _in_whole_fours(values: np.ndarray) -> np.ndarray:
    rows, columns = values.shape
    if not (rows | columns) & 3:
        return values
    return cv2.copyMakeBorder(values, 0, -rows % 4, 0, -columns % 4, cv2.BORDER_REPLICATE)


def cell_means(patches: np.ndarray) -> np.ndarray:
    """The mean of each 4x4 square of floats."""
    return cv2.resize(_in_whole_fours(patches), None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)


def cell_peaks(patches: np.ndarray) -> np.ndarray:
    whole = _in_whole_fours(patches)
    rows = np.maximum(np.maximum(whole[::4], whole[1::4]), np.maximum(whole[2::4], whole[3::4]))
    return np.maximum(np.maximum(rows[:, ::4], rows[:, 1::4]), np.maximum(rows[:, 2::4], rows[:, 3::4]))


def by_patch(cells: np.ndarray, shape: tuple[int, ...], side: int = 4) -> np.ndarray:
    """Each cell's value, repeated for its patches, or with a larger ``side``, for its samples."""
    return cells.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]
