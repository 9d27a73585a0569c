"""Between the grids of pixels, 4x4 patches and 16x16 cells."""

import cv2
import numpy as np

from ..base.jit import float32, inner_kernel, kernel, uint64


def interpolate_cells(cells: np.ndarray, shape: tuple[int, ...] | None = None, side: int = 4) -> np.ndarray:
    """Each cell's value, interpolated for its patches, or with a larger ``side``, for its samples."""
    whole = cv2.resize(cells, None, fx=side, fy=side, interpolation=cv2.INTER_LINEAR)
    return whole[: shape[0], : shape[1]] if shape else whole


def cell_means(patches: np.ndarray) -> np.ndarray:
    """The mean of each 4x4 square of a picture or of several. The last row and column fill theirs."""
    return _by_cell(patches, False)


def cell_maxima(patches: np.ndarray) -> np.ndarray:
    return _by_cell(patches, True)


def cell_mean_square_differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean square difference in each cell of (T, rows, columns) bytes."""
    apart = cv2.absdiff(*(one.reshape(-1, one.shape[-1]) for one in (first, second)))
    return cell_means(cv2.multiply(apart, apart, dtype=cv2.CV_16U).reshape(first.shape))


def frame_quantiles(cells: np.ndarray, share: float, least: float) -> np.ndarray:
    """(T, 1, 1); of each frame's cells, or ``least`` if that is more, which spares most frames a sort."""
    flat, found = cells.reshape(len(cells), -1), np.full((len(cells), 1, 1), least, np.float32)
    at = round(share * (flat.shape[1] - 1))
    for t in (t for t, one in enumerate(flat > least) if np.count_nonzero(one) >= len(one) - at):
        found[t] = np.sort(flat[t])[at]
    return found


def marked_indices(marks: np.ndarray) -> np.ndarray:
    """As ``np.argwhere``, which is far slower for few marks."""
    return np.column_stack(np.unravel_index(np.flatnonzero(marks), marks.shape))


def _by_cell(patches: np.ndarray, is_peak: bool) -> np.ndarray:
    *frames, rows, columns = patches.shape
    given = np.require(patches, np.uint16 if patches.dtype.kind == "u" else np.float32, ["C", "W"])
    found = np.empty((*frames, -(-rows // 4), -(-columns // 4)), np.float32)
    _fold_all(given.reshape(-1, rows, columns), is_peak, found.reshape(-1, *found.shape[-2:]))
    return found


def repeat_cells(cells: np.ndarray, shape: tuple[int, ...], side: int = 4) -> np.ndarray:
    """Each cell's value, repeated for its patches, or with a larger ``side``, for its samples."""
    return cells.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


@kernel
def _fold_all(patches: np.ndarray, is_peak: bool, cells: np.ndarray) -> None:
    for t in range(len(patches)):
        pool_to_cells(patches[t], is_peak, cells[t])


@inner_kernel
def pool_to_cells(patches: np.ndarray, is_peak: bool, cells: np.ndarray) -> None:
    """``cell_maxima`` or ``cell_means`` of one picture, for kernels."""
    height, width = patches.shape
    line = np.empty(4 * cells.shape[1], np.float32)
    for row in range(len(cells)):
        top = 4 * row
        a, b = patches[top], patches[min(top + 1, height - 1)]
        c, d = patches[min(top + 2, height - 1)], patches[min(top + 3, height - 1)]
        for x in range(width):
            line[x] = _joined(a[x], b[x], c[x], d[x], is_peak)
        for x in range(width, len(line)):
            line[x] = line[width - 1]
        for i in range(uint64(cells.shape[1])):
            at = uint64(4) * i
            cells[row, i] = _joined(
                line[at], line[at + uint64(1)], line[at + uint64(2)], line[at + uint64(3)], is_peak
            )


@inner_kernel
def _joined(a: float, b: float, c: float, d: float, is_peak: bool) -> float:
    p, q, r, s = float32(a), float32(b), float32(c), float32(d)
    return fast_max(fast_max(p, q), fast_max(r, s)) if is_peak else (p + q + r + s) * float32(0.25)


@inner_kernel
def fast_max(a: float, b: float) -> float:
    """Unlike ``max``, this has no rule for NaN that keeps a loop from vectorising."""
    return a if a > b else b


@inner_kernel
def box_blur_3x3(patches: np.ndarray, out: np.ndarray) -> None:
    """The mean of each 3x3 square of one picture, mirrored at its edges, for kernels."""
    height, width = patches.shape
    line = np.empty(width + 2, np.float32)
    for y in range(height):
        a, b, c = patches[reflect_index(y - 1, height)], patches[y], patches[reflect_index(y + 1, height)]
        for x in range(width):
            line[x + 1] = float32(a[x]) + float32(b[x]) + float32(c[x])
        line[0], line[width + 1] = line[1 + reflect_index(-1, width)], line[1 + reflect_index(width, width)]
        for x in range(width):
            out[y, x] = (line[x] + line[x + 1] + line[x + 2]) * float32(1 / 9)


@inner_kernel
def reflect_index(at: int, length: int) -> int:
    """A place beyond either end, as OpenCV's filters take it."""
    at = abs(at) % max(2 * length - 2, 1)
    return min(at, 2 * length - 2 - at)
