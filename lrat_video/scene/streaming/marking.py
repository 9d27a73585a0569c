"""Compare one frame with the learnt scene, and mark the cells that are unusual, for ``model.py``.

A *patch* is 4x4 pixels, a *cell* is 4x4 patches, and a *level* is one step of an 8-bit value. A frame comes
as five *channels*, with a value for each patch: the means of Y, Cb and Cr, smoothed luma, and motion
(``patches.py``). The scene has a *background* and a *variance* for each patch and channel (``learning.py``).
The *light* is a smooth gain that is fitted to each frame, so that a thin cloud or a small change of exposure
marks nothing. A *marked* cell is one that the encoder keeps sharp.

A cell's *strength* is its squared difference from the scene, scaled so that 1 is the most that its variance
explains. A cell has two strengths, and is marked if either is above 1:

* That of its *look*: how its luma, chroma and smoothed luma differ from the background. This finds objects.
* That of its *motion*: how its pixels differ from the frame before. This finds a clock's digit as it changes.

``compare_with_scene`` measures the strengths. ``CellMarker`` scales them down in a frame that is noisy all
over, and applies the threshold. It uses a lower one beside a strong cell, as in hysteresis thresholding.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ...base.jit import float32, inner_kernel, int32, kernel, uint64
from ..background import PATCH
from ..grid import fast_max, means_4x4
from .learning import LearntScene
from .light import relight
from .patches import LUMA, MOTION, SMOOTHED_LUMA, cell_shape
from .ticks import is_in_band

# A cell reaches a strength of 1 if its patches' squared differences average this many times their variances.
_CELL_MULTIPLE = 9.0
# It also does if a single patch has this many times its variance. There is a value for each channel, and that
# of smoothed luma is lower because it has fewer outliers.
_PATCH_MULTIPLES = np.array([30.0, 30.0, 30.0, 6.5, 30.0], np.float32)

# A *step* is a change that happens in one frame only. Leaves never stop, so a step shows a digit even among
# them. Its size is a patch's motion, less this multiple of the patch's largest motion in the frames around.
_STEP_MULTIPLE = 1.2
# The frames around are the one before, and this many after.
_STEP_FRAMES_AHEAD = 2
# A step of this many levels has a strength of 1.
_STEP_LEVELS = 30.0
# Clocks are usually in a band at the top or the bottom. There a step has this many times the strength.
_CLOCK_BAND_GAIN = 4.0
# If frames are more seconds apart than this, a clock may tick in the frames around too, which would hide its
# step. All motion in the bands then counts as a step.
_MAX_STEP_FRAME_SECONDS = 0.3

# A frame's noise is measured by this quantile of the strengths of its cells' looks.
_LOOK_QUANTILE = 0.35
# If the quantile is above this, as in a camera's keyframe, all the looks are scaled down in proportion.
_TYPICAL_LOOK = 0.12
# They are divided by at most this factor.
_MAX_LOOK_SCALING = 4.0
# The noise in motion is measured by this quantile of its strengths, among the cells whose look is usual.
_MOTION_QUANTILE = 0.8
# Above this, motion is scaled down in proportion. There is no limit, as a keyframe redraws every texture.
_TYPICAL_MOTION = 0.02

# Above this strength, a cell is marked if a neighbour's strength of the same kind is above 1.
_WEAK_STRENGTH = 0.38
# A weak look is also enough for this many seconds after the cell's own look was above 1, as something may be
# lingering there.
_LINGER_SECONDS = 1.0
# A look above this strength is a solid object. The eight cells around it are marked, for its faint edges.
_SOLID_STRENGTH = 9.0

# Dilating by this spreads a value to its eight neighbours.
_SQUARE = np.ones((3, 3), np.uint8)


class SceneComparison(NamedTuple):
    """How one frame differs from the scene.

    Attributes:
        scene: (3, patch rows, patch columns) uint8; the background's Y, Cb and Cr. Y is in the frame's light.
        looks, motions: (cell rows, cell columns) float32; the two strengths of each cell.
    """

    scene: np.ndarray
    looks: np.ndarray
    motions: np.ndarray


def compare_with_scene(channels: np.ndarray, learnt: LearntScene) -> SceneComparison:
    """Fit the light to a frame's (5, rows, columns) channels, and measure the strengths of its cells."""
    scene = learnt.background.copy()
    # Smoothed luma lags behind a change of light, so it gets a gain of its own.
    for channel, background_means in zip((LUMA, SMOOTHED_LUMA), learnt.luma_means, strict=True):
        relight(scene[channel], background_means, means_4x4(channels[channel]))
    # A patch with less motion than the background's must not count as different.
    np.minimum(scene[MOTION], channels[MOTION], out=scene[MOTION])

    strengths = np.empty((len(channels), *cell_shape(channels)), np.float32)
    _measure_strengths(channels, scene, learnt.weights, _PATCH_MULTIPLES, strengths)
    # Motion is the last channel, and Y, Cb and Cr are those before smoothed luma.
    return SceneComparison(
        scene=scene[:SMOOTHED_LUMA], looks=strengths[:MOTION].max(axis=0), motions=strengths[MOTION]
    )


@kernel
def _measure_strengths(
    channels: np.ndarray, scene: np.ndarray, weights: np.ndarray, multiples: np.ndarray, strengths: np.ndarray
) -> None:
    """Write each cell's strength in each channel.

    Args:
        channels, scene: (5, patch rows, patch columns) uint8; the frame, and the background in its light.
        weights: The same shape in float32; one over each patch's variance.
        multiples: (5,) float32; ``_PATCH_MULTIPLES``.
        strengths: (5, cell rows, cell columns) float32; the output.
    """
    _, height, width = channels.shape
    _, rows, columns = strengths.shape
    # For each column of patches in one row of cells: the sum and the maximum of their weighted squares.
    sums = np.empty(PATCH * columns, np.float32)
    maxima = np.empty(PATCH * columns, np.float32)
    for channel in range(len(channels)):
        for row in range(rows):
            sums[:] = 0
            maxima[:] = 0
            for y in range(uint64(PATCH * row), uint64(min(PATCH * (row + 1), height))):
                for x in range(uint64(width)):
                    difference = float32(int32(int32(channels[channel, y, x]) - int32(scene[channel, y, x])))
                    ratio = difference * difference * weights[channel, y, x]
                    sums[x] += ratio
                    maxima[x] = fast_max(maxima[x], ratio)
            _pool_strengths(sums, maxima, float32(1) / multiples[channel], strengths[channel, row])


@inner_kernel
def _pool_strengths(sums: np.ndarray, maxima: np.ndarray, patch_scale: float, strengths: np.ndarray) -> None:
    """Write the (cell columns,) strengths of one row of cells, in one channel.

    ``sums`` and ``maxima`` are (4 * cell columns,) float32, of squared differences over variances. A cell
    takes the larger of its mean over ``_CELL_MULTIPLE``, and its worst patch times ``patch_scale``. Patches
    beyond the picture's edge count as zeros.
    """
    for column in range(uint64(len(strengths))):
        total = float32(0)
        largest = float32(0)
        for k in range(PATCH):
            x = uint64(PATCH) * column + uint64(k)
            total += sums[x]
            largest = fast_max(largest, maxima[x])
        strengths[column] = fast_max(total * float32(1 / (PATCH**2 * _CELL_MULTIPLE)), largest * patch_scale)


class CellMarker:
    """Turns the strengths of consecutive frames into marks."""

    def __init__(self) -> None:
        # For each cell, when its look was last above 1. A single value stands for all cells at first.
        self._last_unusual_seconds = np.array(-np.inf)
        self._previous_motion: np.ndarray | None = None
        self._previous_seconds = 0.0

    def mark(
        self, comparison: SceneComparison, channels: np.ndarray, upcoming: list[np.ndarray], seconds: float
    ) -> np.ndarray:
        """Return the (cell rows, cell columns) mask of a frame's marked cells. Pass each frame in turn.

        ``channels`` are the frame's, ``upcoming`` are those of the next frames, and ``seconds`` is its time.
        """
        look_scaling = _noise_scaling(comparison.looks.ravel(), _LOOK_QUANTILE, _TYPICAL_LOOK)
        looks = comparison.looks / min(look_scaling, _MAX_LOOK_SCALING)
        self._last_unusual_seconds = np.where(looks > 1, seconds, self._last_unusual_seconds)
        strongest_look_around = cv2.dilate(looks, _SQUARE)
        is_near_object = (strongest_look_around > 1) | (
            self._last_unusual_seconds > seconds - _LINGER_SECONDS
        )
        has_object = (is_near_object & (looks > _WEAK_STRENGTH)) | (strongest_look_around > _SOLID_STRENGTH)

        looks_usual = looks <= 1
        steps = self._step_strengths(channels[MOTION], upcoming, seconds)
        # Steps in the clocks' bands are amplified, so they must not count toward the frame's noise.
        shows_noise = looks_usual & ~is_in_band(len(looks))[:, None]
        motions = np.maximum(
            _scaled_motion(comparison.motions, looks_usual), _scaled_motion(steps, shows_noise)
        )
        has_changed = (cv2.dilate(motions, _SQUARE) > 1) & (motions > _WEAK_STRENGTH)
        return has_object | has_changed

    def _step_strengths(self, motion: np.ndarray, upcoming: list[np.ndarray], seconds: float) -> np.ndarray:
        """Return the strength of each cell's largest step, and remember this frame's motion and time."""
        previous = motion if self._previous_motion is None else self._previous_motion
        self._previous_motion = motion
        later_motions = [later[MOTION] for later in upcoming[:_STEP_FRAMES_AHEAD]]
        around = (previous, *later_motions, *[previous] * (_STEP_FRAMES_AHEAD - len(later_motions)))
        is_slow = seconds - self._previous_seconds > _MAX_STEP_FRAME_SECONDS
        self._previous_seconds = seconds

        strengths = np.empty(cell_shape(motion), np.float32)
        _measure_steps(motion, around, is_in_band(len(strengths)), is_slow, strengths)
        return strengths


@kernel
def _measure_steps(
    motion: np.ndarray,
    around: tuple[np.ndarray, ...],
    is_band_row: np.ndarray,
    is_slow: bool,
    strengths: np.ndarray,
) -> None:
    """Write the strength of each cell's largest step.

    Args:
        motion, around: (patch rows, patch columns) uint8; the motion of this frame, and of those around it.
        is_slow: Whether all motion in the clocks' bands counts as a step.
    """
    height, width = motion.shape
    rows, columns = strengths.shape
    usual_motion = np.empty(width, np.uint8)
    # The largest step in each column of patches, in one row of cells.
    steps = np.empty(PATCH * columns, np.float32)
    for row in range(rows):
        multiple = float32(0 if is_slow and is_band_row[row] else _STEP_MULTIPLE)
        steps[:] = 0
        for y in range(uint64(PATCH * row), uint64(min(PATCH * (row + 1), height))):
            usual_motion[:] = 0
            for other in around:
                for x in range(uint64(width)):
                    usual_motion[x] = max(usual_motion[x], other[y, x])
            for x in range(uint64(width)):
                steps[x] = fast_max(steps[x], float32(motion[y, x]) - multiple * float32(usual_motion[x]))

        gain = float32((_CLOCK_BAND_GAIN if is_band_row[row] else 1) / _STEP_LEVELS**2)
        for column in range(uint64(columns)):
            step = float32(0)
            for k in range(PATCH):
                step = fast_max(step, steps[uint64(PATCH) * column + uint64(k)])
            strengths[row, column] = gain * np.rint(step) ** 2


def _scaled_motion(strengths: np.ndarray, looks_usual: np.ndarray) -> np.ndarray:
    """Return strengths of motion, scaled down if they are high all over the scene, as at a keyframe."""
    if strengths.max() <= _WEAK_STRENGTH:
        return strengths  # They mark nothing either way.
    return strengths / _noise_scaling(strengths[looks_usual], _MOTION_QUANTILE, _TYPICAL_MOTION)


def _noise_scaling(strengths: np.ndarray, quantile: float, typical: float) -> float:
    """Return how many times a quantile of these strengths is the typical one, or 1 if it is no more."""
    rank = int(quantile * strengths.size)
    if np.count_nonzero(strengths > typical) < max(strengths.size - rank, 1):
        return 1.0
    return float(np.partition(strengths, rank)[rank]) / typical
