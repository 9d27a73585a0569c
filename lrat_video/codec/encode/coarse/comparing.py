"""Compare a full-size picture with its original in one pass: its errors, and those of its patches' means."""

import numpy as np

from ....base.clip import Colour
from ....base.jit import float32, inner_kernel, int16, int32, kernel, uint16, uint64
from ....scene.patch_sums import fetch_rows
from ..measure import Errors, chroma_weight

BLACK, WHITE = 16, 235
"""A player clips limited luma to these, so a mean must hold both with and without what lies beyond."""
_LEVELS = WHITE - BLACK
_PATCH_ROWS = (0, 1, 2, 3), (0, 1)
"""Of luma and of chroma. A kernel is compiled for each length, which it then knows."""


def broad_weight(number: int, colour: Colour) -> float:
    """Brings the square of a plane's mean error to the full range."""
    return chroma_weight(colour) if number else colour.level**2


class Comparison:
    """Of one plane. ``broad`` gets each cell's mean square of its patches' mean errors, in the full range."""

    def __init__(self, original: np.ndarray, number: int, errors: Errors, broad: np.ndarray) -> None:
        colour = errors.colour
        self._original, self._squares, self._broad = original, errors.squares[number], broad
        self._largest = np.empty_like(errors.largest) if number else errors.largest
        self._patch, self._weight = _PATCH_ROWS[number > 0], broad_weight(number, colour)
        is_limited = colour.limited and not number
        self._span = np.array((BLACK, WHITE, 255 - _LEVELS) if is_limited else (0, 255, 0), np.int16)

    def renew(self, t: int, decoded: np.ndarray, rows: np.ndarray) -> None:
        """``rows`` is true for the rows of cells that are to be measured."""
        found = self._squares[t], self._largest[t], self._broad[t]
        _compare(self._original[t], decoded, rows, self._patch, self._span, self._weight, *found)


@kernel
def _compare(
    original: np.ndarray,
    decoded: np.ndarray,
    rows: np.ndarray,
    patch: tuple[int, ...],
    span: np.ndarray,
    weight: float,
    squares: np.ndarray,
    largest: np.ndarray,
    broad: np.ndarray,
) -> None:
    """Patches at the picture's edge may be smaller. They count fully or by their area, whichever is worse."""
    (height, width), size, columns = original.shape, len(patch), squares.shape[1]
    lines, widths = np.zeros((4, 4 * size * columns), np.int32), np.empty(4 * columns, np.float32)
    sums, totals = np.empty((4, 4 * columns), np.float32), np.empty((2, 4 * columns), np.int32)
    for i in range(len(widths)):
        widths[i] = min(max(width - size * i, 0), size)
    for row in range(len(squares)):
        if not rows[row]:
            continue
        top, bottom = 4 * size * row, min(4 * size * (row + 1), height)
        for i in range(len(widths)):
            sums[0, i] = sums[1, i] = sums[2, i] = sums[3, i] = totals[0, i] = totals[1, i] = 0
        for first in range(top, bottom, size):
            fetch_rows(original, first + size, size)
            _down(original, decoded, first, patch, span, lines)
            _across(lines, patch, widths, float32(min(size, bottom - first)), sums, totals)
        for column in range(columns):
            wide, i = min(4 * size, width - 4 * size * column), 4 * column
            shares = 1 / (-(-wide // size) * -(-(bottom - top) // size)), 1 / (wide * (bottom - top))
            worst = 0.0
            for k in range(4):
                worst = max(
                    worst, (sums[k, i] + sums[k, i + 1] + sums[k, i + 2] + sums[k, i + 3]) * shares[k & 1]
                )
            broad[row, column] = worst * weight
            squares[row, column] = totals[0, i] + totals[0, i + 1] + totals[0, i + 2] + totals[0, i + 3]
            largest[row, column] = max(totals[1, i], totals[1, i + 1], totals[1, i + 2], totals[1, i + 3])


@inner_kernel
def _down(
    original: np.ndarray,
    decoded: np.ndarray,
    first: int,
    patch: tuple[int, ...],
    span: np.ndarray,
    lines: np.ndarray,
) -> None:
    """For each column of a row of patches: its error, that once clipped, its squares, and the largest."""
    (height, width), low, high, stretch = original.shape, span[0], span[1], span[2]
    for x in range(uint64(width)):
        plain, clipped, total, peak = int16(0), int16(0), int32(0), uint16(0)
        for k in range(len(patch)):
            y = uint64(min(first + k, height - 1))
            a, b = int16(original[y, x]), int16(decoded[y, x])
            b = b if first + k < height else a
            error = int16(a - b)
            plain = int16(plain + error)
            if len(patch) == 4:
                a, b = int16(min(max(a, low), high) - low), int16(min(max(b, low), high) - low)
                clipped = int16(clipped + int16(a - b))
                error = int16(_stretched(a, stretch) - _stretched(b, stretch))
            square = uint16(error * error)
            total, peak = int32(total + square), max(peak, square)
        lines[0, x], lines[1, x], lines[2, x], lines[3, x] = plain, clipped, total, peak


@inner_kernel
def _stretched(level: int, stretch: int) -> int:
    """``Colour.luma_table`` of a level above black, in 16 bits, of which a processor takes twice as many."""
    return int16(level + uint16(uint16(uint16(level * stretch) + _LEVELS // 2) // uint16(_LEVELS)))


@inner_kernel
def _across(
    lines: np.ndarray,
    patch: tuple[int, ...],
    widths: np.ndarray,
    tall: float,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add a row of patches to its cells' ``sums`` of squared means, and ``totals`` of errors."""
    size = uint64(len(patch))
    for kind in range(len(patch) // 2):
        for i in range(uint64(len(widths))):
            total = int32(0)
            for k in range(len(patch)):
                total = int32(total + lines[kind, size * i + uint64(k)])
            area = widths[i] * tall
            mean = float32(total) / (area if area > 0 else float32(1))
            sums[2 * kind, i] += mean * mean
            sums[2 * kind + 1, i] += mean * mean * area
    for i in range(uint64(len(widths))):
        total, peak = totals[0, i], totals[1, i]
        for k in range(len(patch)):
            at = size * i + uint64(k)
            total, peak = int32(total + lines[2, at]), max(peak, lines[3, at])
        totals[0, i], totals[1, i] = total, peak
