"""Convert arrays between the grids of pixels, patches and cells, and filter or summarise values on them.

A *patch* is 4x4 pixels. A *cell* is 4x4 patches, or 16x16 pixels of luma. Both steps have the same ratio, so
the functions that pool patches into cells also pool pixels into patches. The change analysis
(``scene/change/`` and ``scene/streaming/``) and the codec use them. The Numba kernels at the end are also
called from other modules' kernels.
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


def mean_square_differences_4x4(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the mean square difference in each 4x4 square of two (T, rows, columns) uint8 arrays."""
    difference = cv2.absdiff(*(frames.reshape(-1, frames.shape[-1]) for frames in (first, second)))
    return means_4x4(cv2.multiply(difference, difference, dtype=cv2.CV_16U).reshape(first.shape))


def frame_quantiles(cells: np.ndarray, quantile: float, minimum: float) -> np.ndarray:
    """Return a quantile of each frame of (T, rows, columns) values, or ``minimum`` if that is larger.

    The result is (T, 1, 1) float32. A frame is sorted only if enough of its values exceed the minimum.
    """
    flat = cells.reshape(len(cells), -1)
    quantiles = np.full((len(cells), 1, 1), minimum, np.float32)
    rank = round(quantile * (flat.shape[1] - 1))
    for t, is_above in enumerate(flat > minimum):
        if np.count_nonzero(is_above) >= len(is_above) - rank:
            quantiles[t] = np.sort(flat[t])[rank]
    return quantiles


def marked_indices(marks: np.ndarray) -> np.ndarray:
    """Return the (count, ndim) indices of the true elements. ``np.argwhere`` is far slower for few marks."""
    return np.column_stack(np.unravel_index(np.flatnonzero(marks), marks.shape))


def _pool(patches: np.ndarray, take_maximum: bool) -> np.ndarray:
    """Pool the last two axes by four. The kernel is given only uint16 or float32."""
    *leading, rows, columns = patches.shape
    contiguous = np.require(patches, np.uint16 if patches.dtype.kind == "u" else np.float32, ["C", "W"])
    cells = np.empty((*leading, -(-rows // 4), -(-columns // 4)), np.float32)
    _pool_frames(contiguous.reshape(-1, rows, columns), take_maximum, cells.reshape(-1, *cells.shape[-2:]))
    return cells


@kernel
def _pool_frames(patches: np.ndarray, take_maximum: bool, cells: np.ndarray) -> None:
    """Run ``pool_to_cells`` on each frame of (T, rows, columns) patches."""
    for t in range(len(patches)):
        pool_to_cells(patches[t], cells[t], take_maximum)


@inner_kernel
def pool_to_cells(patches: np.ndarray, cells: np.ndarray, take_maximum: bool) -> None:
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


@inner_kernel
def box_blur_3x3(patches: np.ndarray, out: np.ndarray) -> None:
    """Write the 3x3 mean around each of (rows, columns) values to ``out``. Edges are mirrored."""
    height, width = patches.shape
    column_sums = np.empty(width + 2, np.float32)
    for y in range(height):
        above = patches[reflect_index(y - 1, height)]
        middle = patches[y]
        below = patches[reflect_index(y + 1, height)]
        for x in range(width):
            column_sums[x + 1] = float32(above[x]) + float32(middle[x]) + float32(below[x])
        column_sums[0] = column_sums[1 + reflect_index(-1, width)]
        column_sums[width + 1] = column_sums[1 + reflect_index(width, width)]

        for x in range(width):
            out[y, x] = (column_sums[x] + column_sums[x + 1] + column_sums[x + 2]) * float32(1 / 9)


@inner_kernel
def reflect_index(index: int, length: int) -> int:
    """Mirror an index beyond either end back into range, as OpenCV's filters do: -1 becomes 1."""
    index = abs(index) % max(2 * length - 2, 1)
    return min(index, 2 * length - 2 - index)
