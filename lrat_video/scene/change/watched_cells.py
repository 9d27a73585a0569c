"""Find the cells that change often, as leaves or noise do, but whose changes matter, as a clock's do.

There are two kinds: an on-screen display, such as the camera's clock, where the scene is restless; and a spot
that moves by itself in calm surroundings, which may be a clock or someone who sits there. When the scene is
coded at quarter size, ``encode/coarse/analysis.py`` looks for both in each chunk. ``marking.py`` then marks
such *watched* cells, to be coded at full size, at a low threshold that ignores what is usual for them.

A *patch* is 4x4 pixels, and a *cell* 4x4 patches. An *energy* is a mean squared difference, in levels
squared. A patch's *usual* energy is its difference from the background while nothing passes
(``background_variance.py``). *Ink* is the level in which text is drawn: a cell's brightest or its darkest.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from ...base.clip import CELL
from ...base.jit import inner_kernel, int16, kernel, uint64
from ..background import evenly_spaced_indices
from ..grid import marked_indices, maxima_4x4, means_4x4, repeat_cells
from ..marks import dilate_marks_spatially

# A cell is restless if one of its patches has more usual energy than this. Steps and ink are looked for only
# in such cells, because changing text in a calm cell is marked anyway.
_RESTLESS_ENERGY = 8.0**2
# A step is a patch's change by more than this energy in one frame, and by more than this many times its
# change in the frames around.
_STEP_ENERGY = 45.0**2
_STEP_MULTIPLE = 10.0
# A digit ticks if its steps are a second apart, to within this many seconds or one frame.
_TICK_SLACK_SECONDS = 0.1
# Such a tick must be seen in at least this share of the chunk's seconds.
_MIN_TICKING_SHARE = 0.55
# The share of the picture's height, at its top and at its bottom, in which weaker signs of text count.
_EDGE_BAND_SHARE = 0.1
# That band is at least this many cells high.
_MIN_EDGE_BAND_CELLS = 3
# In that band, a cell with a single step is text too, if a digit is within this window of rows and columns.
_TEXT_LINE_CELLS = (1, 25)
# In that band, a fast digit, which changes in every frame, is found by its usual energy. That must be this
# many times the median over this window of rows and columns, and also above this minimum.
_FAST_DIGIT_MULTIPLE = 6.0
_FAST_DIGIT_WINDOW_CELLS = (5, 15)
_MIN_FAST_DIGIT_ENERGY = 18.0**2
# Such digits are at most this share of the picture's height, or two cells if that is more.
_MAX_DIGIT_HEIGHT = 0.07

# Ink is looked for in this many frames, besides the first and the last.
_INK_SAMPLES = 23
# A pixel of text spans more than this many levels over time.
_MIN_INK_SPAN = 60
# It is ink while it is within this many levels of its cell's brightest or darkest.
_INK_TOLERANCE = 14
# Text is either ink or clearly not. A pixel is nearly ink within this share of its span from it.
_NEAR_INK_SHARE = 0.3
# On average, a cell's pixels of text are nearly ink for less than this share of the time.
_MAX_NEAR_INK_TIME = 0.06
# A cell of text has at least this many such pixels.
_MIN_INK_PIXELS = 4

# The rest are for isolated motion. They were set so that the leaves and water of the clips drive, canoe and
# highway do not count, and test objects that were drawn into footage do (docs/benchmarks.md).

# A cell is a spot's core if it has this many times the energy of the other cells in a window around it. Up to
# this share of the window may be exceptions.
_CORE_MULTIPLE = 8.0
_CORE_ALIKE_SHARE = 0.2
# A spot's rim passes the same test with these looser values.
_RIM_MULTIPLE = 4.0
_RIM_ALIKE_SHARE = 0.3
# The rim reaches up to this many cells from the core.
_RIM_CELLS = 2
# A spot also has this many times the energy that the camera's coding may give it.
_ARTEFACT_MULTIPLE = 2.5


class _SpotWindow(NamedTuple):
    """A square of cells within which a spot may stand out.

    Attributes:
        min_side: Its least side, in cells.
        height_share: Its side as a share of the picture's height, if that is more.
        min_energy: The least energy of a spot in it.
    """

    min_side: int
    height_share: float
    min_energy: float


_SPOT_WINDOWS = (
    _SpotWindow(min_side=7, height_share=0.0, min_energy=2.5**2),
    _SpotWindow(min_side=9, height_share=0.2, min_energy=8.0**2),
    _SpotWindow(min_side=11, height_share=0.4, min_energy=14.0**2),
)


def find_on_screen_display(
    usual_energies: np.ndarray, luma: np.ndarray, frame_differences: np.ndarray, seconds: np.ndarray
) -> np.ndarray:
    """Return the cells that hold changing text in a restless part of the scene, as (rows, columns) bool.

    Args:
        usual_energies: Each patch's usual energy.
        luma: The chunk's (T, H, W) uint8 frames.
        frame_differences: The energy of each patch's change since the frame before, in each frame.
        seconds: (T,); each frame's time.
    """
    is_restless = maxima_4x4(usual_energies) > _RESTLESS_ENERGY
    if not is_restless.any():
        return is_restless
    steps = _find_steps(frame_differences, is_restless)
    has_ink, ink_flickers = _find_ink(luma, is_restless)
    cell_energies = means_4x4(usual_energies)

    band = max(round(_EDGE_BAND_SHARE * len(is_restless)), _MIN_EDGE_BAND_CELLS)
    is_in_band = np.ones(is_restless.shape, bool)
    is_in_band[band:-band] = False

    is_digit = _find_ticking(steps, seconds) | ink_flickers | (_find_fast_digits(cell_energies) & is_in_band)
    steps_on_line = steps.any(axis=0) & (cv2.dilate(is_digit.view(np.uint8), np.ones(_TEXT_LINE_CELLS)) > 0)
    is_beside_digit = (cv2.dilate(is_digit.view(np.uint8), np.ones((3, 3))) > 0) & is_restless
    return is_digit | (is_in_band & (has_ink | steps_on_line | is_beside_digit))


def _find_fast_digits(cell_energies: np.ndarray) -> np.ndarray:
    """Return the cells of spots that are far more restless than all around, and no taller than digits."""
    surroundings = ndimage.median_filter(cell_energies, _FAST_DIGIT_WINDOW_CELLS)
    # A spot's height is measured at lower thresholds than those that its cells must pass.
    labels, _ = ndimage.label(
        cell_energies > np.maximum(_FAST_DIGIT_MULTIPLE / 2 * surroundings, _MIN_FAST_DIGIT_ENERGY / 4),
        np.ones((3, 3)),
    )
    max_rows = max(round(_MAX_DIGIT_HEIGHT * len(cell_energies)), 2)
    is_short = [False, *(rows.stop - rows.start <= max_rows for rows, _ in ndimage.find_objects(labels))]
    return np.array(is_short)[labels] & (
        cell_energies > np.maximum(_FAST_DIGIT_MULTIPLE * surroundings, _MIN_FAST_DIGIT_ENERGY)
    )


def _find_steps(frame_differences: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return in which frames each candidate cell has a patch that jumps, between far calmer frames."""
    rows, columns = np.nonzero(
        repeat_cells(candidates, frame_differences.shape[1:]) & (frame_differences.max(axis=0) > _STEP_ENERGY)
    )
    # Each frame is compared with the one before, the two after, and the patch's median.
    padded = np.pad(frame_differences[:, rows, columns], ((1, 2), (0, 0))).astype(np.float32)
    around = np.maximum(
        np.maximum(padded[:-3], padded[2:-1]), np.maximum(padded[3:], np.median(padded, axis=0))
    )
    times, patches = np.nonzero(padded[1:-2] > np.maximum(_STEP_ENERGY, _STEP_MULTIPLE * around))

    steps = np.zeros((len(frame_differences), *candidates.shape), bool)
    steps[times, rows[patches] // 4, columns[patches] // 4] = True
    return steps


def _find_ticking(steps: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the cells whose steps come mostly a second apart."""
    is_ticking = np.zeros(steps.shape[1:], bool)
    slack = max(_TICK_SLACK_SECONDS, np.ptp(seconds) / len(seconds))
    for row, column in np.argwhere(steps.sum(axis=0) > 1):
        gaps = np.diff(seconds[steps[:, row, column]])
        min_ticks = max(len(gaps) / 2, _MIN_TICKING_SHARE * (np.ptp(seconds) - 1))
        is_ticking[row, column] = (np.abs(gaps - 1) <= slack).sum() >= min_ticks
    return is_ticking


def _find_ink(luma: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which candidate cells have pixels that switch sharply to or from ink, and which do so often."""
    has_ink, flickers = np.zeros((2, *candidates.shape), bool)
    times = np.array([0, *evenly_spaced_indices(len(luma), _INK_SAMPLES), len(luma) - 1])
    _scan_cells_for_ink(luma, times, marked_indices(candidates), has_ink, flickers)
    return has_ink, flickers


@kernel
def _scan_cells_for_ink(
    luma: np.ndarray, times: np.ndarray, cell_indices: np.ndarray, has_ink: np.ndarray, flickers: np.ndarray
) -> None:
    """Set ``has_ink`` and ``flickers`` for the cells at (count, 2) rows and columns, from these frames."""
    samples = np.empty((len(times), CELL * CELL), np.int16)
    _, height, width = luma.shape
    for row, column in cell_indices:
        left = CELL * column
        for k in range(len(times)):
            for y in range(CELL):
                source = luma[times[k], min(CELL * row + y, height - 1)]
                for x in range(CELL):
                    samples[k, uint64(CELL * y + x)] = source[uint64(min(left + x, width - 1))]
        for sign in (1, -1):
            cell_has_ink, cell_flickers = _test_cell_for_ink(samples, sign)
            has_ink[row, column] |= cell_has_ink
            flickers[row, column] |= cell_flickers


@inner_kernel
def _test_cell_for_ink(samples: np.ndarray, sign: int) -> tuple[bool, bool]:
    """Return whether a cell's (frames, pixels) samples show ink that comes or goes, and if it flickers.

    ``sign`` is 1 for bright ink, and -1 for dark.
    """
    frames, pixels = samples.shape
    lows = np.full(pixels, 255, np.int16)
    highs = np.full(pixels, -255, np.int16)
    for k in range(frames):
        for i in range(pixels):
            value = int16(sign * samples[k, i])
            lows[i] = min(lows[i], value)
            highs[i] = max(highs[i], value)
    ink_level = highs.max() - _INK_TOLERANCE

    # Element 0 is for the pixels that are ink in more than two frames. Element 1 is for those of them that
    # also flip in at least a fifth of the frames.
    pixel_counts = np.zeros(2)
    near_ink_time = np.zeros(2)
    for i in range(pixels):
        span = highs[i] - lows[i]
        if span <= _MIN_INK_SPAN or highs[i] < ink_level:
            continue
        ink_frames = 0
        flips = 0
        near_ink_frames = 0
        for k in range(frames):
            value = sign * samples[k, i]
            ink_frames += value >= ink_level
            near_ink_frames += ink_level - _NEAR_INK_SHARE * span < value < ink_level
            flips += (value >= ink_level) != (sign * samples[max(k - 1, 0), i] >= ink_level)
        # The pixel counts in neither element, in the first, or in both.
        for kind in range((ink_frames > 2) * (1 + (flips >= frames / 5))):
            pixel_counts[kind] += 1
            near_ink_time[kind] += near_ink_frames / frames
    return (
        pixel_counts[0] >= _MIN_INK_PIXELS and near_ink_time[0] < _MAX_NEAR_INK_TIME * pixel_counts[0],
        pixel_counts[1] >= _MIN_INK_PIXELS and near_ink_time[1] < _MAX_NEAR_INK_TIME * pixel_counts[1],
    )


def find_isolated_motion(usual_energies: np.ndarray, artefact_energies: np.ndarray) -> np.ndarray:
    """Return the cells of spots that move by themselves in calm surroundings, as (rows, columns) bool.

    The arguments have each patch's usual energy, and the energy that the camera's coding may give it.
    """
    energies = maxima_4x4(usual_energies)
    # Only the patches that are well above the artefacts can make a spot.
    spot_energies = maxima_4x4(usual_energies * (usual_energies > _ARTEFACT_MULTIPLE * artefact_energies))
    is_spot = _find_outstanding(spot_energies, energies, _CORE_MULTIPLE, _CORE_ALIKE_SHARE)
    may_be_rim = _find_outstanding(spot_energies, energies, _RIM_MULTIPLE, _RIM_ALIKE_SHARE)
    for _ in range(_RIM_CELLS):
        is_spot |= dilate_marks_spatially(is_spot[None])[0] & may_be_rim
    return is_spot


def _find_outstanding(
    spot_energies: np.ndarray, energies: np.ndarray, multiple: float, max_alike_share: float
) -> np.ndarray:
    """Return the cells that have ``multiple`` times the energy of all but a share of some window around them.

    The test is approximate. At each of a series of doubling levels, a cell stands out if its
    ``spot_energies`` is above the level, and under ``max_alike_share`` of the window has ``energies`` above
    the level divided by ``multiple``.
    """
    stands_out = np.zeros(energies.shape, bool)
    for window in _SPOT_WINDOWS:
        side = max(round(window.height_share * len(energies)), window.min_side) | 1
        level = window.min_energy
        while (spot_energies > level).any():
            alike_share = cv2.blur((energies > level / multiple).astype(np.float32), (side, side))
            stands_out |= (spot_energies > level) & (alike_share < max_alike_share)
            level *= 2
    return stands_out
