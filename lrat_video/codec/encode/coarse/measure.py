"""Measure the errors of a coarse chunk, in whole pictures and in packed cells.

A *cell* is 16x16 luma samples or 8x8 of chroma, and is divided into 4x4 *patches*. Besides its squared error
it has a *lowpass error*, the mean square of its patches' mean errors, which a coarse scene's floor limits.

``reconstruction.py`` measures the scene a picture at a time. Cells that are coded again after that are
*packed*: copied out into an (N, side, side) uint8 array, with (N, 3) *places* that give the frame, row and
column of each. Only their samples that lie in the picture count.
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

# A player clips limited-range luma at this black, so a mean must hold both with and without that clipping.
LIMITED_BLACK = 16
# Likewise at this white.
LIMITED_WHITE = 235
# A span is (low, high, zero, gain). A sample v from low to high is displayed as
# v + ((v - zero) * gain >> 16) - low. This one is for limited-range luma.
_LIMITED_SPAN = (LIMITED_BLACK, LIMITED_WHITE, LIMITED_BLACK - 3, 10776)
# The span that leaves samples as they are.
_FULL_SPAN = (0, 255, 0, 0)
# The rows of a luma patch. A kernel is compiled for each length of tuple, so it knows that as a constant.
_LUMA_PATCH_ROWS = (0, 1, 2, 3)
# The rows of a chroma patch.
_CHROMA_PATCH_ROWS = (0, 1)


def lowpass_weight(plane_number: int, colour: Colour) -> float:
    """Return the factor that brings the square of a plane's mean error to the full range."""
    return chroma_weight(colour) if plane_number else colour.luma_per_level**2


def comparison_parameters(
    plane_number: int, colour: Colour
) -> tuple[tuple[int, ...], tuple[int, int, int, int], float]:
    """Return the ``patch_rows``, ``span`` and ``weight`` of a plane, for ``measure_picture_errors``."""
    patch_rows = _CHROMA_PATCH_ROWS if plane_number else _LUMA_PATCH_ROWS
    span = _LIMITED_SPAN if colour.limited and not plane_number else _FULL_SPAN
    return patch_rows, span, lowpass_weight(plane_number, colour)


@kernel
def measure_picture_errors(
    original: np.ndarray,
    decoded: np.ndarray,
    patch_rows: tuple[int, ...],
    span: tuple[int, int, int, int],
    weight: float,
    squared_errors: np.ndarray,
    peak_squared_errors: np.ndarray,
    lowpass_mse: np.ndarray,
) -> None:
    """Compare two (H, W) uint8 pictures in one pass, and write three (rows, columns) errors for each cell.

    They are the total and the largest squared error (int32; for luma, as it is displayed), and the
    lowpass error (float32, in the full range). That is the worse of those with and without clipping.
    Patches at the picture's edge may be smaller. They count fully or by their area, whichever is worse.
    """
    height, width = original.shape
    patch_side = len(patch_rows)
    for row in range(len(squared_errors)):
        top = 4 * patch_side * row
        # Each turn takes one vector's width of the row of cells.
        for x in range(0, width, LANES):
            prefetch_rows(original, top + 4 * patch_side, 4 * patch_side, x)
            patch_widths = cast_lanes(group_sums(first_lanes_mask(width - x), patch_rows), float32)

            # These all start at zero, each in its own type.
            min_error = first_lanes_mask(0)
            max_error = min_error
            total = pair_square_sums(min_error)
            areas = patch_widths * 0
            patch_count = areas
            plain = areas
            plain_by_area = areas
            clipped = areas
            clipped_by_area = areas

            for patch_top in range(top, min(top + 4 * patch_side, height), patch_side):
                error_sums = first_lanes_mask(0)
                clipped_error_sums = error_sums
                for k in range(len(patch_rows)):
                    if patch_top + k == height:
                        break
                    a = load_partial_lanes(original, patch_top + k, x)
                    b = load_partial_lanes(decoded, patch_top + k, x)
                    error = cast_lanes(a, int16) - cast_lanes(b, int16)
                    error_sums += error
                    if len(patch_rows) == 4:  # Luma.
                        clipped_a = _clip_to_span(a, span)
                        clipped_b = _clip_to_span(b, span)
                        clipped_error_sums += clipped_a - clipped_b
                        error = (
                            clipped_a
                            - clipped_b
                            + multiply_high(clipped_a, span[3])
                            - multiply_high(clipped_b, span[3])
                        )
                    total = total + pair_square_sums(error)
                    min_error = min(min_error, error)
                    max_error = max(max_error, error)

                area = patch_widths * min(patch_side, height - patch_top)
                areas = areas + area
                patch_count = patch_count + min(area, 1)
                square = _squared_patch_means(error_sums, patch_rows, area)
                plain = plain + square
                plain_by_area = plain_by_area + square * area
                if len(patch_rows) == 4:
                    square = _squared_patch_means(clipped_error_sums, patch_rows, area)
                    clipped = clipped + square
                    clipped_by_area = clipped_by_area + square * area

            # Four columns of patches make a cell.
            evenly = max(group_sums(plain, 4), group_sums(clipped, 4)) / group_sums(patch_count, 4)
            by_area = max(group_sums(plain_by_area, 4), group_sums(clipped_by_area, 4)) / group_sums(areas, 4)
            column = x // (4 * patch_side)
            peak = cast_lanes(
                group_maxima(group_maxima(max(max_error, min_error * -1), 4), patch_rows), int32
            )
            store_lanes(lowpass_mse, row, column, max(evenly, by_area) * weight)
            store_lanes(squared_errors, row, column, group_sums(group_sums(total, 2), patch_rows))
            store_lanes(peak_squared_errors, row, column, peak * peak)


@inlined_kernel
def _clip_to_span(samples: Lanes, span: tuple[int, int, int, int]) -> Lanes:
    """Return the samples as int16, clipped to the span's ends and counted from its zero."""
    return cast_lanes(min(max(samples, span[0]), span[1]) - span[2], int16)


@inlined_kernel
def _squared_patch_means(error_sums: Lanes, patch_rows: tuple[int, ...], area: Lanes) -> Lanes:
    """Return the square of each patch's mean error, from the sums down its columns."""
    mean = cast_lanes(group_sums(cast_lanes(error_sums, int32), patch_rows), float32) / max(area, 1)
    return mean * mean


class PackedCellErrors(NamedTuple):
    """Four (N,) int32 arrays: the errors of packed cells, and of the samples in them that move.

    Attributes:
        moving_squared_errors: The total over the samples that move.
        moving_samples: How many those are.
    """

    squared_errors: np.ndarray
    peak_squared_errors: np.ndarray
    moving_squared_errors: np.ndarray
    moving_samples: np.ndarray


class PackedCellMeter:
    """Measures packed cells of one plane.

    A sample moves if it is more than ``threshold`` levels from the (H, W) ``still``, once that has been
    given its frame's gain and offset from the (T, 2) ``lighting``.
    """

    def __init__(
        self, still: np.ndarray, lighting: np.ndarray, plane_number: int, colour: Colour, threshold: int
    ) -> None:
        self._still = still
        self._lighting = lighting_to_fixed_point(lighting)
        self._display = display_gain_and_offset(colour, plane_number)
        self._threshold = threshold

    def measure(self, original: np.ndarray, decoded: np.ndarray, places: np.ndarray) -> PackedCellErrors:
        """Return the errors of the ``decoded`` cells against the ``original`` ones."""
        errors = np.empty((4, len(decoded)), np.int32)
        _measure_packed_cells(
            original, decoded, places, self._still, self._lighting, self._display, self._threshold, errors
        )
        return PackedCellErrors(*errors)


def lowpass_errors(
    original: np.ndarray, decoded: np.ndarray, inside: np.ndarray, plane_number: int, colour: Colour
) -> np.ndarray:
    """Return the (N,) lowpass errors of packed cells, just as ``measure_picture_errors`` defines them.

    ``inside`` masks the samples that lie in the picture.
    """
    areas = patch_sums(inside)
    clip_ranges = [(0, 255)]
    if colour.limited and not plane_number:
        clip_ranges.append((LIMITED_BLACK, LIMITED_WHITE))

    variants = []
    for low, high in clip_ranges:
        differences = (original.clip(low, high) - decoded.clip(low, high).astype(np.int16)) * inside
        squares = np.square(patch_sums(differences) / np.maximum(areas, 1))
        for weights in (areas, areas > 0):
            variants.append((squares * weights).sum(axis=(1, 2)) / weights.sum(axis=(1, 2)))
    return lowpass_weight(plane_number, colour) * np.maximum.reduce(variants)


def patch_sums(cells: np.ndarray) -> np.ndarray:
    """Return the (N, 4, 4) sums of the patches of (N, side, side) cells."""
    patch_side = cells.shape[1] // 4
    return cells.reshape(-1, 4, patch_side, 4, patch_side).sum(axis=(2, 4))


@kernel
def _measure_packed_cells(
    original: np.ndarray,
    decoded: np.ndarray,
    places: np.ndarray,
    still: np.ndarray,
    lighting: np.ndarray,
    display: np.ndarray,
    threshold: int,
    errors: np.ndarray,
) -> None:
    """Fill the (4, N) int32 ``errors`` with the fields of a ``PackedCellErrors``, in their order."""
    side = decoded.shape[1]
    height, width = still.shape
    still_cell = np.empty((1, side, side), np.uint8)
    inside = np.empty(side * side, np.uint8)
    still_samples = still_cell.ravel()
    inside_size = (0, 0)
    for i in range(len(decoded)):
        t = places[i, 0]
        top = side * places[i, 1]
        left = side * places[i, 2]
        copy_cell(still, top, left, still_cell, 0)

        # The mask is made again only if the picture's edge cuts this cell differently from the last.
        if inside_size != (min(side, height - top), min(side, width - left)):
            inside_size = min(side, height - top), min(side, width - left)
            for k in range(side * side):
                inside[k] = k // side < inside_size[0] and k % side < inside_size[1]

        total = int32(0)
        peak = int32(0)
        moving_total = int32(0)
        moving_count = int32(0)
        gain = lighting[t, 0]
        offset = lighting[t, 1]
        original_samples = original[i].ravel()
        decoded_samples = decoded[i].ravel()
        for k in range(side * side):
            error = int32(
                to_display_range(original_samples[k], display[0], display[1])
                - to_display_range(decoded_samples[k], display[0], display[1])
            )
            square = int32(int32(error * error) * inside[k])
            moves = int32(
                (
                    abs(int32(original_samples[k] - apply_lighting(still_samples[k], gain, offset)))
                    > int32(threshold)
                )
                * inside[k]
            )
            total = int32(total + square)
            moving_total = int32(moving_total + moves * square)
            moving_count = int32(moving_count + moves)
            peak = max(peak, square)
        errors[0, i] = total
        errors[1, i] = peak
        errors[2, i] = moving_total
        errors[3, i] = moving_count
