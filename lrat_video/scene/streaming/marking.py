"""Compare one frame with the learnt scene, and mark the cells that are unusual, for ``model.py``.

A frame comes as five *channels* of 4x4-pixel *patches* (``patches.py``), and a *cell* is 4x4 patches. The
scene has a *background* and a *variance* for each patch and channel (``learning.py``). The *light* is a
smooth gain that is fitted to each frame, so that a cloud or a change of exposure marks nothing.

A cell's *strength* is its squared difference from the scene, as a share of the most that its variance
explains. A cell has two strengths, and is marked if either is above 1:

* That of its *look*: how its luma, chroma and smoothed luma differ from the background. This finds objects.
* That of its *motion*: how its pixels differ from the frame before. This finds a digit as it turns.

Near such a cell, a lower strength is enough.
"""

import functools
from typing import NamedTuple

import cv2
import numpy as np

from ...base.jit import float32, inner_kernel, int32, kernel, uint64
from ..background import PATCH
from ..grid import fast_max, interpolate_cells, maxima_4x4, means_4x4
from .learning import LearntScene
from .patches import LUMA, MOTION, SMOOTHED_LUMA, cell_shape

# The light is the median gain in a square of this many cells a side.
_LIGHT_WINDOW_CELLS = 5
# A gain beyond this factor either way is not taken for light, as it may be a large, flat object.
_MAX_GAIN = 1.18
# These levels are added to a sample before a gain is measured or applied, so that it is steady near black.
_BLACK_OFFSET = 16

# A cell has a strength of 1 if its patches have this many times their variance on average, in any channel,
_CELL_MULTIPLE = 9.0
# or if one patch has this many times its variance. Smoothed luma has fewer outliers than the other channels.
_PATCH_MULTIPLES = np.array([30.0, 30.0, 30.0, 6.5, 30.0], np.float32)

# A *step* is a patch's motion beyond this multiple of its motion in the frame before and the two after.
# Leaves never stop, so a step shows a digit even among them.
_STEP_MULTIPLE = 1.2
# A step of this many levels has a strength of 1.
_STEP_LEVELS = 30.0
# Clocks are in the top or the bottom of the picture, within this share of its height. There, a step has this
# many times the strength.
_CLOCK_BAND_SHARE = 0.12
_CLOCK_BAND_GAIN = 4.0
# If frames are more seconds apart than this, those around have the clock's other ticks. All motion in that
# band then counts as a step.
_MAX_STEP_FRAME_SECONDS = 0.3

# A frame is noisier than most, as a camera's keyframe is, if this quantile of its looks is above this.
_LOOK_QUANTILE = 0.35
_TYPICAL_LOOK = 0.12
# Its looks are then scaled down in proportion, by up to this factor.
_MAX_LOOK_SCALING = 4.0
# The same for motion, among the cells that look usual. A keyframe redraws all textures, so there is no limit.
_MOTION_QUANTILE = 0.8
_TYPICAL_MOTION = 0.02

# A cell is marked from this strength on, if it is beside a cell above 1.
_WEAK_STRENGTH = 0.38
# So is a cell whose own look was above 1 in these last seconds, as something may be lingering there.
_LINGER_SECONDS = 1.0
# A look of this strength is a solid thing, whose faint edges lie in the cells around it. Those are marked.
_SOLID_STRENGTH = 9.0

_SQUARE = np.ones((3, 3), np.uint8)


class SceneComparison(NamedTuple):
    """How one frame differs from the scene.

    Attributes:
        scene: (3, rows, columns) uint8; the background's Y, Cb and Cr in this frame's light.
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
        ratios = (means_4x4(channels[channel]) + _BLACK_OFFSET) / (background_means + _BLACK_OFFSET)
        gains = cv2.medianBlur(ratios, _LIGHT_WINDOW_CELLS)
        _apply_light(scene[channel], interpolate_cells(np.clip(gains, 1 / _MAX_GAIN, _MAX_GAIN, out=gains)))
    # Less motion than usual is no difference.
    np.minimum(scene[MOTION], channels[MOTION], out=scene[MOTION])

    strengths = np.empty((len(channels), *cell_shape(channels)), np.float32)
    _measure_strengths(channels, scene, learnt.weights, _PATCH_MULTIPLES, strengths)
    return SceneComparison(scene[:SMOOTHED_LUMA], strengths[:MOTION].max(axis=0), strengths[MOTION])


@kernel
def _apply_light(luma: np.ndarray, gains: np.ndarray) -> None:
    """Multiply each patch of (rows, columns) uint8 luma by its gain, in place. ``gains`` may be larger."""
    black = float32(_BLACK_OFFSET)
    for y in range(uint64(luma.shape[0])):
        for x in range(uint64(luma.shape[1])):
            level = int32((float32(luma[y, x]) + black) * gains[y, x] - black + float32(0.5))
            luma[y, x] = min(max(level, int32(0)), int32(255))


@kernel
def _measure_strengths(
    channels: np.ndarray, scene: np.ndarray, weights: np.ndarray, multiples: np.ndarray, strengths: np.ndarray
) -> None:
    """Write each cell's strength in each channel. ``weights`` has one over each patch's variance."""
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
    """Write the strengths of one row of cells, from the sums and maxima of its columns of patches."""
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
        self._last_unusual = np.array(-np.inf)
        self._previous_motion: np.ndarray | None = None
        self._previous_seconds = 0.0

    def mark(
        self, comparison: SceneComparison, channels: np.ndarray, upcoming: list[np.ndarray], seconds: float
    ) -> np.ndarray:
        """Return the marks of the frame at this time. ``upcoming`` has the next frames' channels."""
        look_scaling = _quantile(comparison.looks, _LOOK_QUANTILE) / _TYPICAL_LOOK
        looks = comparison.looks / min(max(look_scaling, 1), _MAX_LOOK_SCALING)
        self._last_unusual = np.where(looks > 1, seconds, self._last_unusual)
        look_around = cv2.dilate(looks, _SQUARE)
        is_near_object = (look_around > 1) | (self._last_unusual > seconds - _LINGER_SECONDS)
        has_object = (is_near_object & (looks > _WEAK_STRENGTH)) | (look_around > _SOLID_STRENGTH)

        looks_usual = looks <= 1
        steps = self._step_strengths(channels[MOTION], upcoming, seconds)
        motions = np.maximum(
            _scaled_motion(comparison.motions, looks_usual), _scaled_motion(steps, looks_usual)
        )
        has_turned = (cv2.dilate(motions, _SQUARE) > 1) & (motions > _WEAK_STRENGTH)
        return has_object | has_turned

    def _step_strengths(self, motion: np.ndarray, upcoming: list[np.ndarray], seconds: float) -> np.ndarray:
        """Return the strength of each cell's largest step, from the motion of its patches."""
        previous = motion if self._previous_motion is None else self._previous_motion
        self._previous_motion = motion
        around = functools.reduce(cv2.max, [later[MOTION] for later in upcoming[:2]], previous)
        steps = maxima_4x4(cv2.addWeighted(motion, 1, around, -_STEP_MULTIPLE, 0))

        band = max(round(_CLOCK_BAND_SHARE * len(steps)), 1)
        is_in_band = np.ones((len(steps), 1), bool)
        is_in_band[band:-band] = False
        if seconds - self._previous_seconds > _MAX_STEP_FRAME_SECONDS:
            steps = np.where(is_in_band, maxima_4x4(motion), steps)
        self._previous_seconds = seconds
        return np.square(steps / _STEP_LEVELS) * np.where(
            is_in_band, np.float32(_CLOCK_BAND_GAIN), np.float32(1)
        )


def _scaled_motion(strengths: np.ndarray, looks_usual: np.ndarray) -> np.ndarray:
    """Return strengths of motion, scaled down if they are high all over the scene, as at a keyframe."""
    return strengths / max(_quantile(strengths[looks_usual], _MOTION_QUANTILE) / _TYPICAL_MOTION, 1)


def _quantile(values: np.ndarray, quantile: float) -> float:
    """Return the value that has this share of the others below it, or 0 if there are none."""
    rank = int(quantile * values.size)
    return float(np.partition(values, rank, axis=None)[rank]) if values.size else 0.0
