"""Find small, faint things that a coded scene lacks. They show only in a mean over some pixels and frames."""

import numpy as np

from ...base.jit import float32, inner_kernel, int16, kernel
from ..grid import box_blur_3x3, cell_means, frame_quantiles, pool_to_cells, reflect_index
from ..marks import bridge_time_gaps, densely_marked, dilate_marks, dilate_marks_spatially, remove_specks
from .marking import ChangeMarks

_CALM = 1.5
"""They are looked for where a mean's limit is under this many of a square's least."""
_WEAK, _GAP, _MOST_SPECK = 0.4, 8, 40.0
"""Of the limit: enough beside one; frames that one may go unseen; and the most that a speck adds up to."""
_FRAMES, _EVERYWHERE = 7, 0.02
"""The mean is over this many frames. In each, no more than this share of the cells count."""
_DAPPLED = 11, 0.3
"""Where they come and go in more than this share of a square of this side, they are dappled light."""


def find_faint_objects(small: np.ndarray, decoded: np.ndarray, found: ChangeMarks) -> np.ndarray:
    """The (T, rows, columns) cells, from the quarter-size luma and what it decodes to."""
    limits = found.thresholds
    strengths = np.empty(found.marks.shape, np.float32)
    _strengths(small, decoded, found.marks, limits.smoothed, strengths)
    strengths *= cell_means(limits.smoothed) < _CALM * limits.min_square
    strengths /= frame_quantiles(strengths, 1 - _EVERYWHERE, 1)
    faint, beside = (
        remove_specks(strengths > 1, strengths, _MOST_SPECK)[0],
        dilate_marks_spatially(found.marks),
    )
    faint &= beside | ~densely_marked((faint & ~beside).any(axis=0, keepdims=True), *_DAPPLED)
    return bridge_time_gaps(faint | (dilate_marks(faint) & (strengths > _WEAK)), _GAP)


@kernel
def _strengths(
    small: np.ndarray, decoded: np.ndarray, marks: np.ndarray, limits: np.ndarray, found: np.ndarray
) -> None:
    """How many times its limit each cell's worst mean error has. Marked cells have no error."""
    sums, (height, width), reach = np.zeros(limits.shape, np.int16), limits.shape, _FRAMES // 2
    means, blobs = np.empty(limits.shape, np.float32), np.empty(limits.shape, np.float32)
    for t in range(-2 * reach, len(small)):
        coming, going = reflect_index(t + reach, len(small)), reflect_index(t - reach - 1, len(small))
        _add_errors(small[coming], decoded[coming], marks[coming], sums)
        if t > 0:
            _add_errors(decoded[going], small[going], marks[going], sums)
        if t < 0:
            continue
        for y in range(height):
            for x in range(width):
                means[y, x] = np.rint(float32(sums[y, x]) * float32(1 / _FRAMES))
        box_blur_3x3(means, blobs)
        for y in range(height):
            for x in range(width):
                blobs[y, x] *= blobs[y, x] / limits[y, x]
        pool_to_cells(blobs, True, found[t])


@inner_kernel
def _add_errors(first: np.ndarray, second: np.ndarray, marks: np.ndarray, sums: np.ndarray) -> None:
    counts = np.empty(4 * marks.shape[1], np.int16)
    for y in range(len(sums)):
        for column in range(marks.shape[1] if y % 4 == 0 else 0):
            for k in range(4):
                counts[4 * column + k] = not marks[y // 4, column]
        for x in range(sums.shape[1]):
            sums[y, x] += int16(int16(first[y, x]) - int16(second[y, x])) * counts[x]
