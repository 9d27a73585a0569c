"""Compare a full-size picture with its original in one pass: its errors, and those of its patches' means."""

import numpy as np

from ....base.clip import Colour
from ....base.jit import float32, inlined_kernel, int16, int32, kernel
from ....base.lanes import LANES, Lanes, below, cast, fetch, peaks, put, scaled, squared, sums, take_some
from ..measure import chroma_weight

BLACK, WHITE = 16, 235
"""A player clips limited luma to these, so a mean must hold both with and without what lies beyond."""
_LIMITED, _FULL = (BLACK, WHITE, BLACK - 3, 10776), (0, 255, 0, 0)
"""The ends of a range; and a ``z`` and ``k`` for which ``v + ((v - z) * k >> 16)`` is the luma table of a
sample ``v`` in it, plus the low end."""
_PATCH_ROWS = (0, 1, 2, 3), (0, 1)
"""Of luma and of chroma. A kernel is compiled for each length, which it then knows."""


def broad_weight(number: int, colour: Colour) -> float:
    """Brings the square of a plane's mean error to the full range."""
    return chroma_weight(colour) if number else colour.level**2


def scale_of(number: int, colour: Colour) -> tuple[tuple[int, ...], tuple[int, int, int, int], float]:
    """The ``patch``, ``span`` and ``weight`` with which a plane is compared."""
    span = _LIMITED if colour.limited and not number else _FULL
    return _PATCH_ROWS[number > 0], span, broad_weight(number, colour)


@kernel
def compare(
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
            fetch(original, top + 4 * size, 4 * size, x)
            widths, least = cast(sums(below(width - x), patch), float32), below(0)
            most, total, areas = least, squared(least), widths * 0
            count = plain = plain_by_area = clipped = clipped_by_area = areas
            for first in range(top, min(top + 4 * size, height), size):
                errors = shown_errors = below(0)
                for k in range(len(patch)):
                    if first + k == height:
                        break
                    a, b = take_some(original, first + k, x), take_some(decoded, first + k, x)
                    error = cast(a, int16) - cast(b, int16)
                    errors += error
                    if len(patch) == 4:
                        theirs, ours = _in_span(a, span), _in_span(b, span)
                        shown_errors += theirs - ours
                        error = theirs - ours + scaled(theirs, span[3]) - scaled(ours, span[3])
                    total, least, most = total + squared(error), min(least, error), max(most, error)
                area = widths * min(size, height - first)
                areas, count = areas + area, count + min(area, 1)
                square = _mean_square(errors, patch, area)
                plain, plain_by_area = plain + square, plain_by_area + square * area
                if len(patch) == 4:
                    square = _mean_square(shown_errors, patch, area)
                    clipped, clipped_by_area = clipped + square, clipped_by_area + square * area
            evenly = max(sums(plain, 4), sums(clipped, 4)) / sums(count, 4)
            by_area = max(sums(plain_by_area, 4), sums(clipped_by_area, 4)) / sums(areas, 4)
            column, peak = x // (4 * size), cast(peaks(peaks(max(most, least * -1), 4), patch), int32)
            put(broad, row, column, max(evenly, by_area) * weight)
            put(squares, row, column, sums(sums(total, 2), patch))
            put(largest, row, column, peak * peak)


@inlined_kernel
def _in_span(samples: Lanes, span: tuple[int, int, int, int]) -> Lanes:
    return cast(min(max(samples, span[0]), span[1]) - span[2], int16)


@inlined_kernel
def _mean_square(errors: Lanes, patch: tuple[int, ...], area: Lanes) -> Lanes:
    mean = cast(sums(cast(errors, int32), patch), float32) / max(area, 1)
    return mean * mean
