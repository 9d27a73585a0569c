"""Compare a full-size picture with its original in one pass: its errors, and those of its patches' means.

The errors of packed cells. Only their samples that lie in the picture count.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import Colour
from ....base.jit import float32, inlined_kernel, int16, int32, kernel
from ....base.simd import (
    LANES,
    Lanes,
    cast_lanes,
    first_lanes_mask,
    group_maxima,
    group_sums,
    load_partial_lanes,
    multiply_high,
    pair_square_sums,
    prefetch_rows,
    store_lanes,
)
from ....scene.background import apply_lighting, lighting_to_fixed_point
from ...format.packed_cells import copy_cell
from ..measure import chroma_weight, display_gain_and_offset, to_display_range

LIMITED_BLACK, LIMITED_WHITE = 16, 235
"""A player clips limited luma to these, so a mean must hold both with and without what lies beyond."""
_LIMITED, _FULL = (LIMITED_BLACK, LIMITED_WHITE, LIMITED_BLACK - 3, 10776), (0, 255, 0, 0)
"""The ends of a range; and a ``z`` and ``k`` for which ``v + ((v - z) * k >> 16)`` is the luma table of a
sample ``v`` in it, plus the low end."""
_PATCH_ROWS = (0, 1, 2, 3), (0, 1)
"""Of luma and of chroma. A kernel is compiled for each length, which it then knows."""


def lowpass_weight(number: int, colour: Colour) -> float:
    """Brings the square of a plane's mean error to the full range."""
    return chroma_weight(colour) if number else colour.luma_per_level**2


def comparison_parameters(
    number: int, colour: Colour
) -> tuple[tuple[int, ...], tuple[int, int, int, int], float]:
    """The ``patch``, ``span`` and ``weight`` with which a plane is compared."""
    span = _LIMITED if colour.limited and not number else _FULL
    return _PATCH_ROWS[number > 0], span, lowpass_weight(number, colour)


@kernel
def measure_picture_errors(
    original: np.ndarray,
    decoded: np.ndarray,
    patch: tuple[int, ...],
    span: tuple[int, int, int, int],
    weight: float,
    squares: np.ndarray,
    largest: np.ndarray,
    broad: np.ndarray,
) -> None:
    """``broad`` gets each cell's mean square of its patches' mean errors, in the full range.

    Patches at the picture's edge may be smaller. They count fully or by their area, whichever is worse.
    """
    (height, width), size = original.shape, len(patch)
    for row in range(len(squares)):
        top = 4 * size * row
        for x in range(0, width, LANES):
            prefetch_rows(original, top + 4 * size, 4 * size, x)
            widths, least = (
                cast_lanes(group_sums(first_lanes_mask(width - x), patch), float32),
                first_lanes_mask(0),
            )
            most, total, areas = least, pair_square_sums(least), widths * 0
            count = plain = plain_by_area = clipped = clipped_by_area = areas
            for first in range(top, min(top + 4 * size, height), size):
                errors = shown_errors = first_lanes_mask(0)
                for k in range(len(patch)):
                    if first + k == height:
                        break
                    a, b = (
                        load_partial_lanes(original, first + k, x),
                        load_partial_lanes(decoded, first + k, x),
                    )
                    error = cast_lanes(a, int16) - cast_lanes(b, int16)
                    errors += error
                    if len(patch) == 4:
                        theirs, ours = _in_span(a, span), _in_span(b, span)
                        shown_errors += theirs - ours
                        error = theirs - ours + multiply_high(theirs, span[3]) - multiply_high(ours, span[3])
                    total, least, most = total + pair_square_sums(error), min(least, error), max(most, error)
                area = widths * min(size, height - first)
                areas, count = areas + area, count + min(area, 1)
                square = _mean_square(errors, patch, area)
                plain, plain_by_area = plain + square, plain_by_area + square * area
                if len(patch) == 4:
                    square = _mean_square(shown_errors, patch, area)
                    clipped, clipped_by_area = clipped + square, clipped_by_area + square * area
            evenly = max(group_sums(plain, 4), group_sums(clipped, 4)) / group_sums(count, 4)
            by_area = max(group_sums(plain_by_area, 4), group_sums(clipped_by_area, 4)) / group_sums(areas, 4)
            column, peak = (
                x // (4 * size),
                cast_lanes(group_maxima(group_maxima(max(most, least * -1), 4), patch), int32),
            )
            store_lanes(broad, row, column, max(evenly, by_area) * weight)
            store_lanes(squares, row, column, group_sums(group_sums(total, 2), patch))
            store_lanes(largest, row, column, peak * peak)


@inlined_kernel
def _in_span(samples: Lanes, span: tuple[int, int, int, int]) -> Lanes:
    return cast_lanes(min(max(samples, span[0]), span[1]) - span[2], int16)


@inlined_kernel
def _mean_square(errors: Lanes, patch: tuple[int, ...], area: Lanes) -> Lanes:
    mean = cast_lanes(group_sums(cast_lanes(errors, int32), patch), float32) / max(area, 1)
    return mean * mean


class PackedCellErrors(NamedTuple):
    """For each cell, as ``Errors`` has them; and of the samples that move, their error and count."""

    squared_errors: np.ndarray
    peak_squared_errors: np.ndarray
    moving_squared_errors: np.ndarray
    moving_samples: np.ndarray


class PackedCellMeter:
    """For one plane. A sample moves if it is further than ``threshold`` from the still in its ``light``."""

    def __init__(
        self, still: np.ndarray, light: np.ndarray, number: int, colour: Colour, threshold: int
    ) -> None:
        self._still, self._light = still, lighting_to_fixed_point(light)
        self._scale, self._threshold = display_gain_and_offset(colour, number), threshold

    def measure(self, wanted: np.ndarray, cells: np.ndarray, places: np.ndarray) -> PackedCellErrors:
        found = np.empty((4, len(cells)), np.int32)
        _errors(wanted, cells, places, self._still, self._light, self._scale, self._threshold, found)
        return PackedCellErrors(*found)


def lowpass_errors(
    wanted: np.ndarray, cells: np.ndarray, inside: np.ndarray, number: int, colour: Colour
) -> np.ndarray:
    """Of each cell's means, as ``compare`` measures them."""
    areas, found = patch_sums(inside), []
    for span in [(0, 255), (LIMITED_BLACK, LIMITED_WHITE)] if colour.limited and not number else [(0, 255)]:
        differences = (wanted.clip(*span) - cells.clip(*span).astype(np.int16)) * inside
        squares = np.square(patch_sums(differences) / np.maximum(areas, 1))
        found += [(squares * share).sum(axis=(1, 2)) / share.sum(axis=(1, 2)) for share in (areas, areas > 0)]
    return lowpass_weight(number, colour) * np.maximum.reduce(found)


def patch_sums(cells: np.ndarray) -> np.ndarray:
    """(count, 4, 4)."""
    patch = cells.shape[1] // 4
    return cells.reshape(-1, 4, patch, 4, patch).sum(axis=(2, 4))


@kernel
def _errors(
    wanted: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    scale: np.ndarray,
    threshold: int,
    found: np.ndarray,
) -> None:
    side, (height, width) = cells.shape[1], still.shape
    scenes, inside = np.empty((1, side, side), np.uint8), np.empty(side * side, np.uint8)
    scene, size = scenes.ravel(), (0, 0)
    for i in range(len(cells)):
        t, top, left = places[i, 0], side * places[i, 1], side * places[i, 2]
        copy_cell(still, top, left, scenes, 0)
        if size != (min(side, height - top), min(side, width - left)):
            size = min(side, height - top), min(side, width - left)
            for k in range(side * side):
                inside[k] = k // side < size[0] and k % side < size[1]
        total = peak = moving = count = int32(0)
        gain, offset, given, own = light[t, 0], light[t, 1], wanted[i].ravel(), cells[i].ravel()
        for k in range(side * side):
            error = int32(
                to_display_range(given[k], scale[0], scale[1]) - to_display_range(own[k], scale[0], scale[1])
            )
            square = int32(int32(error * error) * inside[k])
            moves = int32(
                (abs(int32(given[k] - apply_lighting(scene[k], gain, offset))) > int32(threshold)) * inside[k]
            )
            total, moving, count = int32(total + square), int32(moving + moves * square), int32(count + moves)
            peak = max(peak, square)
        found[0, i], found[1, i], found[2, i], found[3, i] = total, peak, moving, count
