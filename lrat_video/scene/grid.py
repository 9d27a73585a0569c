"""Convert arrays between the grids of pixels, patches and cells, and summarise values on them.

A *patch* is 4x4 pixels. A *cell* is 4x4 patches, or 16x16 pixels of luma. Both steps have the same ratio, so
the functions that pool patches into cells also pool pixels into patches. The scene model
(``scene/streaming/``) and the codec use them.
"""

from collections.abc import Iterable

import cv2
import numpy as np

from ..base.clip import Region
from ..base.jit import float32, inner_kernel, kernel, uint64


def interpolate_cells(cells: np.ndarray, shape: tuple[int, ...] | None = None, side: int = 4) -> np.ndarray:
    """Enlarge (rows, columns) values of cells bilinearly by ``side``, and crop them to ``shape`` if given.

    The default side gives a value for each patch. A cell's side in samples gives one for each sample.
    """
    enlarged = cv2.resize(cells, None, fx=side, fy=side, interpolation=cv2.INTER_LINEAR)
    return enlarged[: shape[0], : shape[1]] if shape else enlarged


def repeat_cells(cells: np.ndarray, shape: tuple[int, ...], side: int = 4) -> np.ndarray:
    """Enlarge (rows, columns) values of cells by repeating each ``side`` times, and crop them to ``shape``.

    The default side gives a value for each patch. A cell's side in samples gives one for each sample.
    """
    return cells.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


def cells_outside(regions: Iterable[Region], width: int, height: int) -> np.ndarray:
    """Return the (rows, columns) mask of a picture's cells that have a pixel outside all of these regions."""
    is_outside = np.ones((height, width), np.uint8)
    for region in regions:
        is_outside[region.window] = 0
    return maxima_4x4(maxima_4x4(is_outside)) > 0


def means_4x4(patches: np.ndarray) -> np.ndarray:
    """Return the float32 mean of each 4x4 square of a (..., rows, columns) array.

    Squares that reach over the edge are filled by repeating the last row and column.
    """
    return _pool(patches, take_maximum=False)


def maxima_4x4(patches: np.ndarray) -> np.ndarray:
    """Return the maximum of each 4x4 square of a (..., rows, columns) array, as float32."""
    return _pool(patches, take_maximum=True)


def marked_indices(marks: np.ndarray) -> np.ndarray:
    """Return the (count, ndim) indices of the true elements. ``np.argwhere`` is far slower for few marks."""
    return np.array(np.unravel_index(np.flatnonzero(marks), marks.shape)).T.copy()


def _pool(patches: np.ndarray, take_maximum: bool) -> np.ndarray:
    """Pool the last two axes by four. The kernel is given only uint8, uint16 or float32."""
    *leading, rows, columns = patches.shape
    dtype = patches.dtype if patches.dtype in (np.uint8, np.uint16) else np.float32
    is_ready = patches.dtype == dtype and patches.flags.carray
    contiguous = patches if is_ready else np.array(patches, dtype, order="C")
    cells = np.empty((*leading, -(-rows // 4), -(-columns // 4)), np.float32)
    _pool_frames(contiguous.reshape(-1, rows, columns), take_maximum, cells.reshape(-1, *cells.shape[-2:]))
    return cells


@kernel
def _pool_frames(patches: np.ndarray, take_maximum: bool, cells: np.ndarray) -> None:
    """Run ``_pool_to_cells`` on each frame of (T, rows, columns) patches."""
    for t in range(len(patches)):
        _pool_to_cells(patches[t], cells[t], take_maximum)


@inner_kernel
def _pool_to_cells(patches: np.ndarray, cells: np.ndarray, take_maximum: bool) -> None:
    """Write the maximum or the mean of each 4x4 square of (rows, columns) ``patches`` to float32 ``cells``.

    Four rows are pooled into one line, and then each four values of that line.
    """
    height, width = patches.shape
    line = np.empty(4 * cells.shape[1], np.float32)
    for row in range(len(cells)):
        top = 4 * row
        a = patches[top]
        b = patches[min(top + 1, height - 1)]
        c = patches[min(top + 2, height - 1)]
        d = patches[min(top + 3, height - 1)]
        for x in range(width):
            line[x] = _pool_four(a[x], b[x], c[x], d[x], take_maximum)
        for x in range(width, len(line)):
            line[x] = line[width - 1]

        # Unsigned indices spare Numba its handling of negative ones.
        for i in range(uint64(cells.shape[1])):
            left = uint64(4) * i
            cells[row, i] = _pool_four(
                line[left],
                line[left + uint64(1)],
                line[left + uint64(2)],
                line[left + uint64(3)],
                take_maximum,
            )


@inner_kernel
def _pool_four(a: float, b: float, c: float, d: float, take_maximum: bool) -> float:
    """Return the maximum or the mean of four numbers, in float32."""
    p = float32(a)
    q = float32(b)
    r = float32(c)
    s = float32(d)
    return fast_max(fast_max(p, q), fast_max(r, s)) if take_maximum else (p + q + r + s) * float32(0.25)


@inner_kernel
def fast_max(a: float, b: float) -> float:
    """Return the larger number. Unlike ``max``, it has no rule for NaN that keeps a loop from vectorising."""
    return a if a > b else b
