"""Measure and paint chosen cells of a picture, for the encoder of ``shrink`` (``encoder.py``).

A *cell* is 16x16 pixels of luma, or 8x8 samples of chroma. It is divided into 4x4 *patches*, and into 2x2
*quarters*, each the size of a DCT block of H.264. Cells at the right and bottom edges may be smaller. The
argument ``cells`` is always a (count, 2) array of the chosen cells' rows and columns, and the other cells are
not read. The kernels take one plane at a time, as (H, W) uint8, and its cells' ``side`` in samples.

*Errors* are mean squared differences, in 8-bit levels squared as they are stored: limited range is not
stretched. The *original* is the camera's frame, *shown* is the picture that a player has, and the *canvas* is
the copy of that picture on which the next one is painted.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import CELL
from ....base.jit import fast_inner_kernel, fast_kernel, int32, kernel, uint64
from ....base.planes import Planes
from ....scene.background import PATCH
from ...format.grids import cell_side
from ..measure import LIMITED_BLACK, LIMITED_WHITE

# The sign of each of a DCT's four lowest cosines (rows: flat, across, down, diagonal) in each of a quarter's
# four patches (columns, in reading order).
_QUADRANT_SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float64)
# A correction moves toward the coming frames' means only so far as to use up this share of the error that is
# allowed in the present frame.
_MAX_AIMING_SHARE = 0.7
# If a correction leaves over this many times the allowed error, as where samples clip, the cell gets the
# original's pixels instead.
MAX_MISS_MULTIPLE = 1.6


class PixelErrors(NamedTuple):
    """The errors of some cells' pixels, each (count,) float32: in luma, and in each cell's worst plane."""

    luma: np.ndarray
    worst: np.ndarray


def pixel_errors(original: Planes, shown: Planes, cells: np.ndarray) -> PixelErrors:
    """Return the errors of these cells between two 4:2:0 pictures, in stored levels squared."""
    errors = np.empty((len(original), len(cells)), np.float32)
    for plane in range(len(original)):
        _measure_errors(original[plane], shown[plane], cells, cell_side(plane), errors[plane])
    return PixelErrors(errors[0], errors.max(axis=0))


def detail_energies(luma: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return how much fine detail each of these cells has: the mean squared step between diagonal pixels."""
    energies = np.empty(len(cells), np.float32)
    _measure_errors(luma[1:, 1:], luma[:-1, :-1], cells, CELL, energies)
    return energies


@kernel
def _measure_errors(
    first: np.ndarray, second: np.ndarray, cells: np.ndarray, side: int, errors: np.ndarray
) -> None:
    """Write the mean squared difference of two (H, W) planes in each cell to the (count,) ``errors``."""
    height, width = first.shape
    for index in range(len(cells)):
        top = side * cells[index, 0]
        left = side * cells[index, 1]
        bottom = min(top + side, height)
        right = min(left + side, width)
        total = int32(0)
        for y in range(uint64(top), uint64(bottom)):
            for x in range(uint64(left), uint64(right)):
                difference = int32(int32(first[y, x]) - int32(second[y, x]))
                total = int32(total + difference * difference)
        errors[index] = total / max((bottom - top) * (right - left), 1)


def clipped_errors(original: np.ndarray, shown: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the (count,) errors of these cells' patch means, after clipping luma to the limited range.

    ``original`` and ``shown`` are (H, W) luma. A player clips in this way. So pixel errors that cancel in the
    mean of the stored samples may not cancel on the screen.
    """
    errors = np.empty(len(cells), np.float32)
    _measure_clipped_errors(original, shown, cells, errors)
    return errors


@kernel
def _measure_clipped_errors(
    first: np.ndarray, second: np.ndarray, cells: np.ndarray, errors: np.ndarray
) -> None:
    """Write the error of each cell's patch means in two clipped (H, W) planes to the (count,) ``errors``."""
    height, width = first.shape
    for index in range(len(cells)):
        squares = 0.0
        patches = 0
        for top in range(CELL * cells[index, 0], min(CELL * (cells[index, 0] + 1), height), PATCH):
            for left in range(CELL * cells[index, 1], min(CELL * (cells[index, 1] + 1), width), PATCH):
                bottom = min(top + PATCH, height)
                right = min(left + PATCH, width)
                total = 0
                for y in range(uint64(top), uint64(bottom)):
                    for x in range(uint64(left), uint64(right)):
                        total += min(max(int32(first[y, x]), LIMITED_BLACK), LIMITED_WHITE)
                        total -= min(max(int32(second[y, x]), LIMITED_BLACK), LIMITED_WHITE)
                squares += (total / ((bottom - top) * (right - left))) ** 2
                patches += 1
        errors[index] = squares / patches


def copy_cells(target: Planes, source: Planes, cells: np.ndarray) -> None:
    """Copy these cells from one 4:2:0 picture to another."""
    for plane in range(len(target)):
        _copy_plane_cells(target[plane], source[plane], cells, cell_side(plane))


def copy_cell_means(target: np.ndarray, source: np.ndarray, cells: np.ndarray) -> None:
    """Copy these cells from one (3, rows, columns) array of patch means to another."""
    for target_plane, source_plane in zip(target, source, strict=True):
        _copy_plane_cells(target_plane, source_plane, cells, PATCH)


@kernel
def _copy_plane_cells(target: np.ndarray, source: np.ndarray, cells: np.ndarray, side: int) -> None:
    """Copy these cells, of ``side`` values a side, from one (H, W) plane to another."""
    height, width = target.shape
    for index in range(len(cells)):
        top = side * cells[index, 0]
        left = side * cells[index, 1]
        for y in range(uint64(top), uint64(min(top + side, height))):
            for x in range(uint64(left), uint64(min(left + side, width))):
                target[y, x] = source[y, x]


def correct_cells(
    canvas: Planes, original: Planes, aims: np.ndarray, cells: np.ndarray, allowed_error: float
) -> None:
    """Bring the patch means of these cells near the original's, by a change that costs H.264 few bits.

    The canvas is changed in place, and keeps its fine detail. Each quarter of a cell gets at most the four
    lowest cosines of the DCT, and only as many as it takes to bring the cell's patch means within
    ``allowed_error`` in each plane. Two kinds of cell get the original's pixels instead: one that the
    picture's edge cuts off, and one that still misses by over ``MAX_MISS_MULTIPLE`` times that error.

    Args:
        aims: (3, patch rows, patch columns) uint8; the means to move toward, as far as ``allowed_error``
            allows. With the average of the next few frames, a correction lasts longer than with this frame's
            own means.
    """
    for plane in range(len(canvas)):
        side = cell_side(plane)
        _correct_plane_cells(canvas[plane], original[plane], aims[plane], cells, side, allowed_error)


@fast_kernel
def _correct_plane_cells(
    canvas: np.ndarray, original: np.ndarray, aims: np.ndarray, cells: np.ndarray, side: int, allowed: float
) -> None:
    """Correct these cells in one plane of the canvas, as ``correct_cells`` describes.

    Args:
        canvas, original: (H, W) uint8.
        aims: (patch rows, patch columns) uint8.
        allowed: The error that a cell's patch means may keep, in levels squared.
    """
    height, width = canvas.shape
    half = side // 2
    # The first cosine of a DCT over a quarter of a cell, scaled so that its halves have means of 1 and -1.
    cosine = np.cos((2 * np.arange(half) + 1) * np.pi / (2 * half))
    cosine /= cosine[: half // 2].mean()
    # These three have a row for each quarter of a cell, and a column for each patch in that quarter.
    canvas_means = np.empty((4, 4))
    errors = np.empty((4, 4))
    changes = np.empty((4, 4))

    for index in range(len(cells)):
        row = cells[index, 0]
        column = cells[index, 1]
        top = side * row
        left = side * column
        window = canvas[top : top + side, left : left + side]
        original_window = original[top : top + side, left : left + side]
        if top + side > height or left + side > width:
            _copy_window(window, original_window)
            continue

        # Subtract the canvas's means from the original's for ``errors``, and from the aims for ``changes``.
        _quarter_means(window, canvas_means)
        _quarter_means(original_window, errors)
        original_means = errors.copy()
        errors -= canvas_means
        _quarter_means(aims[PATCH * row : PATCH * (row + 1), PATCH * column : PATCH * (column + 1)], changes)
        changes -= canvas_means
        weights = _choose_cosines(errors, changes, allowed)

        for y in range(side):
            for x in range(side):
                flat, across, down, diagonal = weights[2 * (y // half) + x // half]
                horizontal = cosine[x % half]
                change = flat + across * horizontal + (down + diagonal * horizontal) * cosine[y % half]
                window[y, x] = min(max(window[y, x] + change + 0.5, 0), 255)

        _quarter_means(window, canvas_means)
        if np.square(original_means - canvas_means).mean() > MAX_MISS_MULTIPLE * allowed:
            _copy_window(window, original_window)


@fast_inner_kernel
def _copy_window(target: np.ndarray, source: np.ndarray) -> None:
    """Copy one two-dimensional array to another of the same shape."""
    for y in range(target.shape[0]):
        for x in range(target.shape[1]):
            target[y, x] = source[y, x]


@fast_inner_kernel
def _quarter_means(cell: np.ndarray, means: np.ndarray) -> None:
    """Write the mean of each patch of a cell to the (4, 4) ``means[quarter, patch]``, both in reading order.

    ``cell`` is 16x16 or 8x8 samples, or 4x4 patch means, which are then only put in that order.
    """
    step = len(cell) // PATCH
    for patch_row in range(PATCH):
        for patch_column in range(PATCH):
            total = 0
            for y in range(step * patch_row, step * (patch_row + 1)):
                for x in range(step * patch_column, step * (patch_column + 1)):
                    total += cell[y, x]
            quarter = 2 * (patch_row // 2) + patch_column // 2
            means[quarter, 2 * (patch_row % 2) + patch_column % 2] = total / step**2


@fast_inner_kernel
def _choose_cosines(errors: np.ndarray, changes: np.ndarray, allowed: float) -> np.ndarray:
    """Return the weights, in levels, of a few cosines that correct a cell, as (4 quarters, 4 cosines).

    The choice is greedy. The largest cosines of the change are taken, until the cell's error in this frame is
    at most ``allowed``. The other weights are zero.

    Args:
        errors: (4 quarters, 4 patches); the levels to add to each patch's mean to match this frame.
        changes: The same shape; the levels to add to reach the aim.
        allowed: A mean squared error, in levels squared.
    """
    # Go from this frame's means toward the aim only as far as this frame can afford.
    aiming_error = np.square(changes - errors).mean()
    aiming_share = min(np.sqrt(_MAX_AIMING_SHARE * allowed / aiming_error), 1.0) if aiming_error else 1.0

    # Transform both to cosines: ``needed`` matches this frame, and ``aimed`` goes that far toward the aim.
    needed = np.zeros((4, 4))
    aimed = np.zeros((4, 4))
    for quarter in range(4):
        for cosine in range(4):
            for patch in range(4):
                error = errors[quarter, patch]
                change = error + aiming_share * (changes[quarter, patch] - error)
                needed[quarter, cosine] += _QUADRANT_SIGNS[cosine, patch] * error / 4
                aimed[quarter, cosine] += _QUADRANT_SIGNS[cosine, patch] * change / 4

    weights = np.zeros((4, 4))
    for _ in range(weights.size):
        # The cosines are orthogonal over the patches, so this is the mean squared error that is left.
        if np.square(needed - weights).sum() / 4 <= allowed:
            break
        quarter, cosine = divmod(int(np.abs(aimed - weights).argmax()), 4)
        weights[quarter, cosine] = aimed[quarter, cosine]
    return weights
