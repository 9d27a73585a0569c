"""Drop the marks that the object layer does not need, because the picture is right enough without them.

The scene model marks whatever is unusual, without knowing what a decoder will show there. So some of its
marks are not needed: the rim around an object, a change of light that the scene follows, or leaves that did
no more than leaves do. A marked 16x16 *cell* stays if it would be *clearly* wrong without its mark, or if it
would be *visibly* wrong and is near such a cell in space and time.

The encoder does this twice: against the still, so that the scene is fitted to the cells that are dropped, and
then against the decoded scene. ``usual.py`` explains a cell's *usual energy* and its *coding noise*.
"""

from collections.abc import Callable

import numpy as np

from ....base.jit import int32, kernel, uint64
from ....scene.marks import dilate_marks, remove_specks
from .cells import PackedCells, compare_cells
from .planner import CoarseTask

# A cell's error is at least the energy of its worst patch of 4x4 pixels, divided by this.
_PEAK_DIVISOR = 4.0
# A cell is visibly wrong if its error exceeds the sum of these multiples of the objects' error limit, of its
# usual energy, and of its coding noise.
_VISIBLE_LIMITS = 0.5
_VISIBLE_USUALS = 0.7
_VISIBLE_NOISES = 0.8
# It is clearly wrong above the sum of these multiples of the first two.
_CLEAR_LIMITS = 2.0
_CLEAR_USUALS = 6.0
# A smooth cell, which the scene was fitted to, is wrong only above this multiple of the objects' error limit.
_SMOOTH_LIMITS = 1.5
# A clearly wrong cell keeps others up to this many cells and frames away.
_REACH = 2
# Where noise sparkles all over, a group of marks is taken for noise only if its errors add up to less than
# this multiple of the objects' error limit.
_MAX_SPECK_LIMITS = 300.0


def without_needless_marks(
    task: CoarseTask,
    cells_without_objects: Callable[[int, PackedCells], list[np.ndarray]],
    is_smooth: np.ndarray | bool = False,
) -> CoarseTask:
    """Return the task with only the marks that are needed. Its list of snapshots is changed in place.

    Args:
        cells_without_objects: Given a frame's number and its snapshot, returns the packed cells that would be
            shown at those places if they were not marked.
        is_smooth: The (rows, columns) mask of the marked cells that the scene was fitted to.
    """
    chunk = task.chunk
    limit = task.targets.visible_mse
    visible = (
        _VISIBLE_LIMITS * limit
        + _VISIBLE_USUALS * task.usual.energies
        + _VISIBLE_NOISES * task.usual.coding_noise
    )
    visible = np.maximum(visible, _SMOOTH_LIMITS * limit * is_smooth)
    clear = np.maximum(_CLEAR_LIMITS * limit + _CLEAR_USUALS * task.usual.energies, visible)
    clear = np.where(task.usual.has_digits, visible, clear)

    errors = np.zeros(chunk.marks.shape, np.float32)
    for t, cells in enumerate(chunk.snapshots):
        np.multiply(
            errors[t - 1], chunk.marks[t], out=errors[t]
        )  # A cell that has not changed keeps its error.
        if len(cells.places):
            errors[t][cells.grid_index] = _cell_errors(cells.planes, cells_without_objects(t, cells))

    is_visible = errors > visible
    marks = errors > clear
    for _ in range(_REACH):
        marks = dilate_marks(marks) & is_visible
    marks = remove_specks(marks, errors, _MAX_SPECK_LIMITS * limit) | (marks & task.usual.has_digits)

    # A cell can be shown only from a frame on whose snapshot has its pixels.
    has_pixels = np.zeros(visible.shape, bool)
    for t, cells in enumerate(chunk.snapshots):
        chunk.snapshots[t] = cells.take(marks[t][cells.grid_index])
        has_pixels[cells.grid_index] = True
        has_pixels &= marks[t]
        marks[t] = has_pixels
    return task._replace(chunk=chunk._replace(marks=marks))


def _cell_errors(original: list[np.ndarray], shown: list[np.ndarray]) -> np.ndarray:
    """Return how much each packed cell differs from another: in luma, in its worst patch, or in colour."""
    luma = compare_cells(original[0], shown[0])
    errors = np.maximum(luma.total, luma.peak / _PEAK_DIVISOR)
    for original_chroma, shown_chroma in zip(original[1:], shown[1:], strict=True):
        _raise_to_mean_squares(
            original_chroma.reshape(len(errors), -1), shown_chroma.reshape(len(errors), -1), errors
        )
    return errors


@kernel
def _raise_to_mean_squares(first: np.ndarray, second: np.ndarray, errors: np.ndarray) -> None:
    """Raise each of ``errors`` to the mean squared difference of that row of two uint8 arrays."""
    for index in range(len(errors)):
        total = int32(0)
        for i in range(uint64(first.shape[1])):
            difference = int32(int32(first[index, i]) - int32(second[index, i]))
            total = int32(total + difference * difference)
        errors[index] = max(errors[index], total / first.shape[1])
