"""Measure the lowpass error of cells, which a coarse scene's floor limits.

A *cell* is 16x16 luma samples or 8x8 of chroma, and is divided into 16 *patches*, four each way (no relation
to those of the object layer). Its *lowpass error* is the mean square of its patches' mean errors. That is not
the squared error of ``encode/measure.py``: noise and fine motion, which a coarse scene drops on purpose,
cancel in it. The *floor*, the lowest PSNR that a cell may have, is on the lowpass error.

``reconstruction.py`` measures the scene a picture at a time, with ``measure_picture_errors``. That sees every
sample of every frame, so the same pass also takes each cell's total and largest squared error. Its SIMD
arithmetic gives exactly the values of ``squared_error`` in ``encode/measure.py``.

Cells that are coded again after that are *packed*: copied out into an (N, side, side) uint8 array, with
(N, 3) *places* that give the frame, row and column of each. Only their samples that lie in the picture count.
``lowpass_errors`` gives their lowpass error, and ``CellMeter`` in ``encode/measure.py`` their squared error.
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
from ..measure import LIMITED_BLACK, LIMITED_WHITE, full_range_weight


class _Span(NamedTuple):
    """The mapping of stored samples to displayed ones, in 16-bit arithmetic so that SIMD is twice as wide.

    A sample v is clipped to ``low`` and ``high``, and displayed as v + ((v - zero) * gain >> 16) - low.
    """

    low: int
    high: int
    zero: int
    gain: int


# The span of limited-range luma. With this zero and gain, every sample rounds as in ``Colour.luma_table``.
_LIMITED_SPAN = _Span(low=LIMITED_BLACK, high=LIMITED_WHITE, zero=LIMITED_BLACK - 3, gain=10776)
# The span that leaves samples as they are.
_FULL_SPAN = _Span(low=0, high=255, zero=0, gain=0)
# The rows of a luma patch. Only the tuple's length matters: Numba compiles a kernel for each length, so the
# patch's side is a constant in it.
_LUMA_PATCH_ROWS = (0, 1, 2, 3)
# The rows of a chroma patch.
_CHROMA_PATCH_ROWS = (0, 1)


class ComparisonParameters(NamedTuple):
    """The arguments of ``measure_picture_errors`` that follow from the plane and its colour."""

    patch_rows: tuple[int, ...]
    span: _Span
    weight: float


def lowpass_weight(plane_number: int, colour: Colour) -> float:
    """Return the factor that brings the square of a plane's mean error to the full range."""
    return full_range_weight(colour, plane_number) if plane_number else colour.luma_per_level**2


def comparison_parameters(plane_number: int, colour: Colour) -> ComparisonParameters:
    """Return what ``measure_picture_errors`` must be told about a plane."""
    return ComparisonParameters(
        patch_rows=_CHROMA_PATCH_ROWS if plane_number else _LUMA_PATCH_ROWS,
        span=_LIMITED_SPAN if colour.limited and not plane_number else _FULL_SPAN,
        weight=lowpass_weight(plane_number, colour),
    )


@kernel
def measure_picture_errors(
    original: np.ndarray,
    decoded: np.ndarray,
    patch_rows: tuple[int, ...],
    span: _Span,
    weight: float,
    squared_errors: np.ndarray,
    peak_squared_errors: np.ndarray,
    lowpass_mse: np.ndarray,
) -> None:
    """Compare two (H, W) uint8 pictures in one pass, and write three (rows, columns) errors for each cell.

    They are the total and the largest squared error (int32; for luma, as it is displayed), and the
    lowpass error (float32, in the full range). A player may clip luma to the span, so the lowpass error is
    the worse of those with and without clipping. Patches at the picture's edge may be smaller. So the mean
    over patches is taken both with equal weights and weighted by area, and the worse of those counts too.
    """
    height, width = original.shape
    patch_side = len(patch_rows)
    for row in range(len(squared_errors)):
        top = 4 * patch_side * row
        # Each turn takes one vector's width of the row of cells.
        for x in range(0, width, LANES):
            prefetch_rows(original, top + 4 * patch_side, 4 * patch_side, x)
            patch_widths = cast_lanes(group_sums(first_lanes_mask(width - x), patch_rows), float32)

            # These all start at zero, each in its own type. The last four add up the squares of the patches'
            # mean errors: without and with clipping, and each evenly or weighted by area.
            zeros = first_lanes_mask(0)
            min_error = zeros
            max_error = zeros
            total = pair_square_sums(zeros)
            areas = patch_widths * 0
            patch_count = areas
            plain = areas
            plain_by_area = areas
            clipped = areas
            clipped_by_area = areas

            for patch_top in range(top, min(top + 4 * patch_side, height), patch_side):
                error_sums = zeros
                clipped_error_sums = zeros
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
                            + multiply_high(clipped_a, span.gain)
                            - multiply_high(clipped_b, span.gain)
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
def _clip_to_span(samples: Lanes, span: _Span) -> Lanes:
    """Return the samples as int16, clipped to the span's ends and counted from its zero."""
    return cast_lanes(min(max(samples, span.low), span.high) - span.zero, int16)


@inlined_kernel
def _squared_patch_means(error_sums: Lanes, patch_rows: tuple[int, ...], area: Lanes) -> Lanes:
    """Return the square of each patch's mean error, from the sums down its columns."""
    mean = cast_lanes(group_sums(cast_lanes(error_sums, int32), patch_rows), float32) / max(area, 1)
    return mean * mean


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
