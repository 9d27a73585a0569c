"""Grow, join and weed (T, rows, columns) marks of cells."""

import cv2
import numpy as np
from scipy import ndimage

_SPECKS, _SPECK_QUANTILE = 2.0, 0.98
"""With more groups of marks than this for each frame, specks are usual, as sparkling noise or snow. They
reach twice this quantile of the groups' energies."""


def dilate_marks(marks: np.ndarray, axes: tuple[int, ...] = (0, 1, 2)) -> np.ndarray:
    """With the cells and frames beside each mark."""
    for axis in axes:
        before, marks = np.moveaxis(marks, axis, 0), marks.copy()
        after = np.moveaxis(marks, axis, 0)
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
    return marks


def dilate_marks_spatially(marks: np.ndarray) -> np.ndarray:
    """With the eight cells around each mark, in the same frame."""
    return dilate_marks(marks, (1, 2))


def remove_specks(marks: np.ndarray, energies: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The marks that are left, and a number for each group. No speck adds up to more than ``most``."""
    groups, count = _groups(bridge_time_gaps(marks, 2))
    if count <= _SPECKS * max(len(marks), 16):
        return marks, groups
    masses = np.bincount(groups[marks], energies[marks], count + 1)
    return marks & (masses > min(2 * np.quantile(masses, _SPECK_QUANTILE), most))[groups], groups


def _groups(marks: np.ndarray) -> tuple[np.ndarray, int]:
    """A number for each set of marks that touch, and how many there are. Empty rows are mostly left out."""
    groups, rows = np.zeros(marks.shape, np.int32), dilate_marks(marks.any(axis=0).any(axis=1), (0,))
    if not rows.any():
        return groups, 0
    groups[:, rows], count = ndimage.label(marks[:, rows], np.ones((3, 3, 3)))
    return groups, count


def densely_marked(marks: np.ndarray, side: int, share: float) -> np.ndarray:
    """The cells around which more than this share of a square is marked."""
    found = np.zeros_like(marks)
    for t in np.flatnonzero(marks.any(axis=(1, 2))):
        found[t] = cv2.boxFilter(marks[t].view(np.uint8), -1, (side, side), normalize=False) > share * side**2
    return found


def bridge_time_gaps(marks: np.ndarray, gap: int) -> np.ndarray:
    """With gaps of up to this many frames filled. ``gap`` is even."""
    rows, line = marks.reshape(len(marks), -1).view(np.uint8), np.ones((gap + 1, 1), np.uint8)
    return cv2.morphologyEx(rows, cv2.MORPH_CLOSE, line).view(bool).reshape(marks.shape)
