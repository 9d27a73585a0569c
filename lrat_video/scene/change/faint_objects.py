"""Find small, faint objects that a coded coarse scene lacks, so that they can be marked too.

The coarse encoder calls this once it has coded and decoded the quarter-size scene. Such objects show only
when luma's coding error is averaged over nearby patches and frames, so that noise cancels. They are looked
for only where the scene is usually calm, and the error of cells that are already marked is left out.

A *patch* is 4x4 pixels, or one sample at quarter size. A *cell* is 4x4 patches. Here a patch's *strength* is
the square of that mean error, divided by the ``smoothed`` threshold of ``marking.py``. A cell has the
strength of its worst patch. Above 1, it is *marked*, to be coded at full size, unless it is a speck of noise
or dappled light. ``min_square``, also from ``marking.py``, is the threshold on the energy of 3x3 patches
where nothing ever moves.
"""

import numpy as np

from ...base.jit import float32, inner_kernel, int16, kernel
from ..grid import box_blur_3x3, frame_quantiles, means_4x4, pool_to_cells, reflect_index
from ..marks import bridge_time_gaps, densely_marked, dilate_marks, dilate_marks_spatially, remove_specks
from .marking import ChangeMarks

# Errors are averaged over this many frames, and over 3x3 patches.
_WINDOW_FRAMES = 7
# Objects are looked for only in calm cells, whose smoothed threshold is under this many times min_square.
_CALM_MULTIPLE = 1.5
# A frame's strengths are scaled down until at most about this share of its cells are above 1.
_MAX_MARKED_SHARE = 0.02
# A group of marks whose strengths add up to more than this is never removed as a speck.
_MAX_SPECK_STRENGTH = 40.0
# Where more than this share of a window of this many cells a side is faint at some time in the chunk, the
# cause is dappled light. Faint cells there are dropped, unless they are beside an existing mark.
_DAPPLED_SHARE = 0.3
_DAPPLED_WINDOW_CELLS = 11
# A cell next to a faint object, in space or time, is marked from this strength on.
_WEAK_STRENGTH = 0.4
# Frames for which a faint object may go unseen, and its cell stay marked.
_MAX_GAP_FRAMES = 8


def find_faint_objects(quarter_luma: np.ndarray, decoded: np.ndarray, changes: ChangeMarks) -> np.ndarray:
    """Return (T, rows, columns) marks of cells, from a chunk's quarter-size luma and what that decodes to."""
    thresholds = changes.thresholds
    strengths = np.empty(changes.marks.shape, np.float32)
    _measure_strengths(quarter_luma, decoded, changes.marks, thresholds.smoothed, strengths)
    # Restless cells get no strength. A frame with too many strong cells is scaled down.
    strengths *= means_4x4(thresholds.smoothed) < _CALM_MULTIPLE * thresholds.min_square
    strengths /= frame_quantiles(strengths, 1 - _MAX_MARKED_SHARE, minimum=1)

    faint, _ = remove_specks(strengths > 1, strengths, _MAX_SPECK_STRENGTH)
    is_beside_mark = dilate_marks_spatially(changes.marks)
    is_ever_faint = (faint & ~is_beside_mark).any(axis=0, keepdims=True)
    is_dappled = densely_marked(is_ever_faint, _DAPPLED_WINDOW_CELLS, _DAPPLED_SHARE)
    faint &= is_beside_mark | ~is_dappled
    return bridge_time_gaps(faint | (dilate_marks(faint) & (strengths > _WEAK_STRENGTH)), _MAX_GAP_FRAMES)


@kernel
def _measure_strengths(
    quarter_luma: np.ndarray, decoded: np.ndarray, marks: np.ndarray, thresholds: np.ndarray, out: np.ndarray
) -> None:
    """Write each cell's strength in each frame to ``out``. The error of marked cells counts as 0.

    The first two arrays are (T, rows, columns) uint8 of patches, and ``thresholds`` has one for each patch.
    """
    # The errors in a window that slides over the frames, which are mirrored at both ends.
    sums = np.zeros(thresholds.shape, np.int16)
    height, width = thresholds.shape
    radius = _WINDOW_FRAMES // 2
    means = np.empty(thresholds.shape, np.float32)
    smoothed = np.empty(thresholds.shape, np.float32)

    # The steps before frame 0 only fill the window.
    for t in range(-2 * radius, len(quarter_luma)):
        entering = reflect_index(t + radius, len(quarter_luma))
        leaving = reflect_index(t - radius - 1, len(quarter_luma))
        _add_unmarked_differences(quarter_luma[entering], decoded[entering], marks[entering], sums)
        if t > 0:
            # With the two pictures swapped, this subtracts the error of the frame that leaves the window.
            _add_unmarked_differences(decoded[leaving], quarter_luma[leaving], marks[leaving], sums)
        if t < 0:
            continue

        for y in range(height):
            for x in range(width):
                means[y, x] = np.rint(float32(sums[y, x]) * float32(1 / _WINDOW_FRAMES))
        box_blur_3x3(means, smoothed)
        for y in range(height):
            for x in range(width):
                smoothed[y, x] *= smoothed[y, x] / thresholds[y, x]
        pool_to_cells(smoothed, out[t], take_maximum=True)


@inner_kernel
def _add_unmarked_differences(
    first: np.ndarray, second: np.ndarray, marks: np.ndarray, sums: np.ndarray
) -> None:
    """Add ``first - second`` to int16 ``sums``, for the patches of one frame whose cells are not marked."""
    is_unmarked = np.empty(4 * marks.shape[1], np.int16)
    for y in range(len(sums)):
        # The flags of a row of patches are renewed at the top of each row of cells.
        if y % 4 == 0:
            for column in range(marks.shape[1]):
                for k in range(4):
                    is_unmarked[4 * column + k] = not marks[y // 4, column]
        for x in range(sums.shape[1]):
            sums[y, x] += int16(int16(first[y, x]) - int16(second[y, x])) * is_unmarked[x]
