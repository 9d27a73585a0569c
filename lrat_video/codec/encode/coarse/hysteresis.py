"""Drop the marks that the object layer does not need, because the picture is right enough without them.

The scene model marks whatever is unusual, without knowing what a decoder will show there. So some of its
marks are not needed: the rim around an object, a change of light that the scene follows, or leaves that did
no more than leaves do. A marked 16x16 *cell* stays if it would be *clearly* wrong without its mark, or if it
would be *visibly* wrong and is near such a cell in space and time.

The encoder does this twice: against the still, so that the scene is fitted to the cells that are dropped, and
then against the decoded scene. ``usual.py`` explains a cell's *usual energy* and its *noise*.
"""

from collections.abc import Callable

import numpy as np

from ....base.jit import int32, kernel, uint64
from ....scene.marks import dilate_marks, remove_specks
from .cells import CellDifferences, PackedCells, compare_cells
from .planner import CoarseTask
from .scene import CodedScene

# A cell's error is at least the energy of its worst patch of 4x4 pixels, divided by this.
_PEAK_DIVISOR = 4.0
# A cell's threshold is the sum of some multiples of three things: the objects' error limit, its noise,
# and its *stirring*, which is the rest of its usual energy. These are the multiples for visibly wrong.
_VISIBLE_LIMITS = 0.5
_VISIBLE_NOISES = 0.6
_VISIBLE_STIRRINGS = 1.0
# These are for clearly wrong. Leaves stray much further from their usual energy than noise does.
_CLEAR_LIMITS = 1.25
_CLEAR_NOISES = 3.0
_CLEAR_STIRRINGS = 10.0
# It is also clearly wrong if its mean is far from the still's (``UsualChange.max_shifts``). Against the
# scene, it is enough that the square of their difference exceeds this multiple of the objects' error limit.
_BLOTCH_LIMITS = 0.3
# A faint thing shows best in the means of 4x4 pixels, where noise cancels. It is clearly there if their error
# exceeds these multiples of the objects' error limit and of the model's variance, plus that for stirring.
_FAINT_LIMITS = 0.75
_FAINT_VARIANCES = 1.0
# A smooth cell, which the scene was fitted to, is wrong only above this multiple of the objects' error limit.
_SMOOTH_LIMITS = 2.2
# A clearly wrong cell keeps others up to this many cells and frames away.
_REACH = 2
# Among leaves, it does so only if its error is this many times its stirring above that. Less may be a gust.
_SEED_STIRRINGS = 10.0
# Likewise it must be this many times its coding noise above that, or a camera's keyframe would keep them.
_SEED_NOISES = 6.0
# An error that is clearly wrong in any cell.
_FAR_OFF = 255.0**2
# Where noise sparkles all over, a group of marks is taken for noise only if the errors of its patch means add
# up to less than this multiple of the objects' error limit.
_MAX_SPECK_LIMITS = 300.0


def drop_marks_against_still(task: CoarseTask) -> CoarseTask:
    """Return the task without the marks that the stored still makes needless."""
    max_shifts = task.usual.max_shifts(task.targets.visible_mse)
    return _drop_marks(task, lambda _, cells: cells.planes_of(task.background.planes), 0.0, max_shifts)


def drop_marks_against_scene(task: CoarseTask, scene: CodedScene) -> CoarseTask:
    """Return the task without the marks that the decoded scene makes needless.

    Unless a marked cell is smooth, the scene was not fitted to it. It may then be a little too bright or too
    dark, which would show as a blotch unless noise or leaves hide it.
    """
    limit = task.targets.visible_mse
    min_errors = _SMOOTH_LIMITS * limit * scene.is_smooth
    max_shifts = np.where(scene.is_smooth, min_errors, _BLOTCH_LIMITS * limit + 2 * task.usual.energies)
    return _drop_marks(task, scene.cells_at, min_errors, max_shifts)


def _drop_marks(
    task: CoarseTask,
    cells_without_objects: Callable[[int, PackedCells], list[np.ndarray]],
    min_errors: np.ndarray | float,
    max_shifts: np.ndarray,
) -> CoarseTask:
    """Return the task with only the marks that are needed. Its list of snapshots is changed in place.

    Args:
        cells_without_objects: Given a frame's number and its snapshot, returns the packed cells that would be
            shown at those places if they were not marked.
        min_errors: For each cell, an error below which it is never visibly wrong.
        max_shifts: For each cell, the square of the mean difference above which it is clearly wrong.
    """
    chunk = task.chunk
    usual = task.usual
    limit = task.targets.visible_mse
    # What is usual for the scene says nothing of a thing that has come to stand in front of it.
    stirring = np.where(chunk.has_newcomer, 0, usual.energies - usual.noise)
    visible = _VISIBLE_LIMITS * limit + _VISIBLE_NOISES * usual.noise + _VISIBLE_STIRRINGS * stirring
    visible = np.maximum(visible, min_errors)
    clear = _CLEAR_LIMITS * limit + _CLEAR_STIRRINGS * stirring + _CLEAR_NOISES * usual.noise
    clear = np.where(usual.has_digits, visible, np.maximum(clear, visible))

    faint = _FAINT_LIMITS * limit + _FAINT_VARIANCES * chunk.variances + _CLEAR_STIRRINGS * stirring
    faint_weights = clear / np.maximum(faint, min_errors)

    errors, new_energies = np.zeros((2, *chunk.marks.shape), np.float32)
    for t, cells in enumerate(chunk.snapshots):
        np.multiply(
            errors[t - 1], chunk.marks[t], out=errors[t]
        )  # A cell that has not changed keeps its error.
        if len(cells.places):
            index = cells.grid_index
            cell_errors, luma = _cell_errors(cells.planes, cells_without_objects(t, cells))
            new_energies[t][index] = luma.total - luma.detail
            cell_errors = np.maximum(cell_errors, faint_weights[index] * new_energies[t][index])
            errors[t][index] = np.where(luma.shift > max_shifts[index], _FAR_OFF, cell_errors)

    candidates = remove_specks(chunk.marks, new_energies, _MAX_SPECK_LIMITS * limit) | usual.has_digits
    is_visible = candidates & (errors > visible)
    marks = candidates & (errors > clear + _SEED_STIRRINGS * stirring + _SEED_NOISES * usual.coding_noise)
    for _ in range(_REACH):
        marks = dilate_marks(marks) & is_visible
    marks |= candidates & (errors > clear)

    # A cell can be shown only from a frame on whose snapshot has its pixels.
    has_pixels = np.zeros(visible.shape, bool)
    for t, cells in enumerate(chunk.snapshots):
        if len(cells.places):
            chunk.snapshots[t] = cells.take(marks[t][cells.grid_index])
            has_pixels[cells.grid_index] = True
        has_pixels &= marks[t]
        marks[t] = has_pixels
    return task._replace(chunk=chunk._replace(marks=marks))


def _cell_errors(original: list[np.ndarray], shown: list[np.ndarray]) -> tuple[np.ndarray, CellDifferences]:
    """Return each packed cell's error, and the differences of its luma.

    The error is that of its luma, of its worst patch, or of its colour, whichever counts most.
    """
    luma = compare_cells(original[0], shown[0])
    errors = np.maximum(luma.total, luma.peak / _PEAK_DIVISOR)
    for original_chroma, shown_chroma in zip(original[1:], shown[1:], strict=True):
        _raise_to_mean_squares(
            original_chroma.reshape(len(errors), -1), shown_chroma.reshape(len(errors), -1), errors
        )
    return errors, luma


@kernel
def _raise_to_mean_squares(first: np.ndarray, second: np.ndarray, errors: np.ndarray) -> None:
    """Raise each of ``errors`` to the mean squared difference of that row of two uint8 arrays."""
    for index in range(len(errors)):
        total = int32(0)
        for i in range(uint64(first.shape[1])):
            difference = int32(int32(first[index, i]) - int32(second[index, i]))
            total = int32(total + difference * difference)
        errors[index] = max(errors[index], total / first.shape[1])
