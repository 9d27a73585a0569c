"""Morphology on marks: dilate them, bridge their gaps in time, find where they are dense, and remove specks.

*Marks* are a (T, rows, columns) bool array with an element for each 16x16 cell of each frame. A marked cell
has changed, and the encoder keeps it sharp. ``separation.py`` and ``streaming/`` make marks, and the
encoders adjust them.
Both also use these functions on other masks of cells. A *group* is a set of marks that touch in space or
time, and a *speck* is a weak group that is taken for noise.
"""

import cv2
import numpy as np
from scipy import ndimage

# Specks are removed only if there are more groups than this for each frame, as in sparkling noise or snow.
_MAX_GROUPS_PER_FRAME = 2.0
# For that limit, a shorter run counts as this many frames.
_MIN_FRAMES_COUNTED = 16
# A group is a speck if its total energy is at most this multiple of this quantile of all groups' totals.
_SPECK_MULTIPLE = 2
_SPECK_QUANTILE = 0.9
# Marks that are up to this many unmarked frames apart are in one group.
_GROUP_GAP_FRAMES = 2


def dilate_marks(marks: np.ndarray, axes: tuple[int, ...] = (0, 1, 2)) -> np.ndarray:
    """Return the marks grown by one step each way along these axes: by default in time and in space."""
    for axis in axes:
        before = np.moveaxis(marks, axis, 0)
        marks = marks.copy()
        after = np.moveaxis(marks, axis, 0)
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
    return marks


def bridge_time_gaps(marks: np.ndarray, gap: int) -> np.ndarray:
    """Return the marks with each cell's gaps of up to ``gap`` frames filled. ``gap`` must be even.

    A gap of up to half as many frames at the start or the end is filled too.
    """
    row_per_frame = marks.reshape(len(marks), -1).view(np.uint8)
    along_time = np.ones((gap + 1, 1), np.uint8)
    return cv2.morphologyEx(row_per_frame, cv2.MORPH_CLOSE, along_time).view(bool).reshape(marks.shape)


def densely_marked(marks: np.ndarray, side: int, share: float) -> np.ndarray:
    """Return the cells around which more than ``share`` of a square of ``side`` cells is marked."""
    dense = np.zeros_like(marks)
    for t in np.flatnonzero(marks.any(axis=(1, 2))):
        dense[t] = cv2.boxFilter(marks[t].view(np.uint8), -1, (side, side), normalize=False) > share * side**2
    return dense


def remove_specks(marks: np.ndarray, energies: np.ndarray, max_speck_energy: float) -> np.ndarray:
    """Return the marks without their weak groups, if there are so many groups that they must be noise.

    Short gaps in time do not part a group. A group is weighed by the sum of its ``energies``, which may be
    any measure of change with the shape of the marks. A group whose sum is over ``max_speck_energy`` always
    stays.
    """
    labels, count = _label_groups(bridge_time_gaps(marks, _GROUP_GAP_FRAMES))
    if count <= _MAX_GROUPS_PER_FRAME * max(len(marks), _MIN_FRAMES_COUNTED):
        return marks

    totals = np.bincount(labels[marks], energies[marks], count + 1)
    speck_energy = min(_SPECK_MULTIPLE * np.quantile(totals, _SPECK_QUANTILE), max_speck_energy)
    return marks & (totals > speck_energy)[labels]


def _label_groups(marks: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a label for each connected set of marks, and how many sets there are."""
    labels = np.zeros(marks.shape, np.int32)
    # For speed, rows that are never marked are skipped. Those next to marked rows stay, to separate groups.
    rows = dilate_marks(marks.any(axis=0).any(axis=1), axes=(0,))
    if not rows.any():
        return labels, 0
    labels[:, rows], count = ndimage.label(marks[:, rows], np.ones((3, 3, 3)))
    return labels, count
