"""Reduce a frame to the means of its patches, and compare two such reduced frames cell by cell.

A *patch* is 4x4 pixels of luma, or the 2x2 samples of each chroma plane that cover those. A *cell* is 4x4
patches, and a *level* is one step of an 8-bit value. The *floor* of ``shrink``, the lowest quality that it
allows in any cell, is stated on the patches' means. Its encoder checks that with ``cell_errors``.

The scene model (``model.py``) reduces a frame to five *channels*, with a value for each patch, and works on
those, except to find a clock. In order, they are:

* The means of Y, Cb and Cr.
* *Smoothed luma*, averaged over 3x3 patches and a few frames. Noise and leaves cancel in it, and a faint
  object does not.
* *Motion*, the mean absolute change of the luma pixels since the frame before. It shows when a clock's pale
  digit changes, though its thin strokes hardly change a mean.
"""

import cv2
import numpy as np

from ...base.clip import Colour
from ...base.jit import float32, inner_kernel, int32, kernel, uint8, uint16, uint64
from ...base.planes import Planes, downsample_by_two
from ..background import PATCH

# The indices of three of the channels. Cb and Cr are 1 and 2.
LUMA = 0
SMOOTHED_LUMA = 3
MOTION = 4
# The weight of the newest frame in smoothed luma.
_SMOOTHING_WEIGHT = 0.35
# Sixteenths of a level that are added before a patch's mean is rounded down. On average, it then rounds as
# ``patch_means`` does.
_PATCH_ROUNDING = 12


def patch_means(planes: Planes) -> np.ndarray:
    """Return the means of a 4:2:0 frame's patches, as (3, rows, columns) uint8 for Y, Cb and Cr.

    Luma is halved twice, which takes OpenCV's vectorised path. Each halving rounds, so the mean of a whole
    patch may be up to a level from the exact one.
    """
    luma, blue, red = planes
    return np.stack([downsample_by_two(plane) for plane in (downsample_by_two(luma), blue, red)])


class ChannelMaker:
    """Reduces consecutive frames to the five channels on which the scene model works."""

    def __init__(self) -> None:
        self._previous_luma: np.ndarray | None = None
        self._smoothed: np.ndarray | None = None

    def reduce(self, planes: Planes) -> np.ndarray:
        """Return the channels of the next 4:2:0 frame, as (5, rows, columns) uint8.

        The luma plane is kept, uncopied, to measure the next frame's motion. It must not change until then.
        """
        luma, blue, red = planes
        height, width = luma.shape
        channels = np.empty((MOTION + 1, -(-height // PATCH), -(-width // PATCH)), np.uint8)
        padded = _padded_to_patches(luma)
        _reduce_luma(padded, padded if self._previous_luma is None else self._previous_luma, channels)
        self._previous_luma = padded
        channels[LUMA + 1] = downsample_by_two(blue)
        channels[LUMA + 2] = downsample_by_two(red)

        blurred = cv2.blur(channels[LUMA], (3, 3))
        if self._smoothed is None:
            self._smoothed = blurred.astype(np.float32)
        cv2.accumulateWeighted(blurred, self._smoothed, _SMOOTHING_WEIGHT)
        cv2.convertScaleAbs(self._smoothed, channels[SMOOTHED_LUMA])
        return channels


def _padded_to_patches(luma: np.ndarray) -> np.ndarray:
    """Return luma as a contiguous array of whole patches, in which the last row and column may repeat."""
    below, right = (-length % PATCH for length in luma.shape)
    if below or right:
        return cv2.copyMakeBorder(luma, 0, below, 0, right, cv2.BORDER_REPLICATE)
    return luma if luma.flags.carray else luma.copy()


@kernel
def _reduce_luma(luma: np.ndarray, previous: np.ndarray, channels: np.ndarray) -> None:
    """Write the mean and the motion of each patch to ``channels``, in one pass over two (H, W) pictures."""
    _, rows, columns = channels.shape
    # For each column of pixels in a row of patches: the sum of luma, and that of its absolute change.
    luma_sums = np.empty(PATCH * columns, np.uint16)
    change_sums = np.empty(PATCH * columns, np.uint16)
    for row in range(uint64(rows)):
        for x in range(uint64(PATCH * columns)):
            luma_sum = uint16(0)
            change_sum = uint16(0)
            for k in range(PATCH):
                now = luma[uint64(PATCH) * row + uint64(k), x]
                before = previous[uint64(PATCH) * row + uint64(k), x]
                luma_sum = uint16(luma_sum + now)
                change_sum = uint16(change_sum + uint8(max(now, before) - min(now, before)))
            luma_sums[x] = luma_sum
            change_sums[x] = change_sum
        _write_patch_means(luma_sums, channels[LUMA, row])
        _write_patch_means(change_sums, channels[MOTION, row])


@inner_kernel
def _write_patch_means(column_sums: np.ndarray, means: np.ndarray) -> None:
    """Write the means of a row of patches, from the sums of their columns."""
    for column in range(uint64(len(means))):
        total = uint16(_PATCH_ROUNDING)
        for k in range(PATCH):
            total = uint16(total + column_sums[uint64(PATCH) * column + uint64(k)])
        means[column] = total >> 4


def cell_shape(means: np.ndarray) -> tuple[int, int]:
    """Return how many rows and columns of cells cover a (..., rows, columns) array of patches."""
    rows, columns = means.shape[-2:]
    return -(-rows // PATCH), -(-columns // PATCH)


def cell_errors(first: np.ndarray, second: np.ndarray, colour: Colour) -> np.ndarray:
    """Return the mean squared difference of each cell's patch means, in the plane where that is largest.

    ``first`` and ``second`` are (3, rows, columns) uint8 patch means. The result is (cell rows, cell columns)
    float32, in levels squared of the full range. If ``colour`` has the limited range, all three planes are
    stretched by luma's factor, which errs on the safe side for chroma.
    """
    errors = np.zeros(cell_shape(first), np.float32)
    _worst_plane_errors(first, second, errors)
    return errors * np.float32(colour.luma_per_level**2)


@kernel
def _worst_plane_errors(first: np.ndarray, second: np.ndarray, errors: np.ndarray) -> None:
    """Write each cell's mean squared difference, in the plane where that is largest.

    Args:
        first, second: (planes, rows, columns) uint8 patch means. Cells at the edges may have fewer patches.
        errors: (cell rows, cell columns) float32, in levels squared. It must start as zeros.
    """
    planes, height, width = first.shape
    rows, columns = errors.shape
    # The squared differences in each column of patches, summed over one row of cells.
    sums = np.zeros(PATCH * columns, np.int32)
    cell_widths = np.minimum(width - PATCH * np.arange(columns), PATCH).astype(np.float32)
    for plane in range(planes):
        for row in range(rows):
            top = PATCH * row
            bottom = min(top + PATCH, height)
            sums[:] = 0
            for y in range(uint64(top), uint64(bottom)):
                for x in range(uint64(width)):
                    difference = int32(int32(first[plane, y, x]) - int32(second[plane, y, x]))
                    sums[x] += int32(difference * difference)

            for column in range(uint64(columns)):
                total = int32(0)
                for k in range(PATCH):
                    total = int32(total + sums[uint64(PATCH) * column + uint64(k)])
                mean = float32(total) / (cell_widths[column] * float32(bottom - top))
                errors[row, column] = mean if mean > errors[row, column] else errors[row, column]
