"""Fit the *light* of a frame: the smooth gain by which its luma differs from another picture of the scene.

A thin cloud or a change of exposure multiplies a whole neighbourhood by about one factor. ``marking.py`` puts
the background into each frame's light, so that such a change marks nothing. ``learning.py`` puts its samples
into the background's light, so that such a change is not learnt as noise.

A *patch* is 4x4 pixels, a *cell* is 4x4 patches, and a *level* is one step of an 8-bit value.
"""

import cv2
import numpy as np

from ...base.jit import float32, int32, kernel, uint64
from ..grid import interpolate_cells

# The light is the median gain in a square of this many cells a side.
_LIGHT_WINDOW_CELLS = 5
# The gain is clipped to this factor either way, as a larger change may be a large, flat object.
_MAX_GAIN = 1.18
# This many levels are added to luma before a gain is measured or applied, to steady the gain near black.
_BLACK_OFFSET = 16


def relight(luma: np.ndarray, cell_means: np.ndarray, wanted_cell_means: np.ndarray) -> None:
    """Put a picture into the light of another, in place.

    Args:
        luma: (patch rows, patch columns) uint8; the picture to change.
        cell_means, wanted_cell_means: (cell rows, cell columns) float32; the mean luma of each cell, in this
            picture and in the other.
    """
    ratios = (wanted_cell_means + _BLACK_OFFSET) / (cell_means + _BLACK_OFFSET)
    gains = cv2.medianBlur(ratios, _LIGHT_WINDOW_CELLS)
    _apply_gains(luma, interpolate_cells(np.clip(gains, 1 / _MAX_GAIN, _MAX_GAIN, out=gains)))


@kernel
def _apply_gains(luma: np.ndarray, gains: np.ndarray) -> None:
    """Multiply each patch's luma by its gain, in place, counting levels from ``_BLACK_OFFSET`` under zero.

    ``luma`` is (patch rows, patch columns) uint8. ``gains`` is float32, and may have more rows and columns.
    """
    black = float32(_BLACK_OFFSET)
    for y in range(uint64(luma.shape[0])):
        for x in range(uint64(luma.shape[1])):
            level = int32((float32(luma[y, x]) + black) * gains[y, x] - black + float32(0.5))
            luma[y, x] = min(max(level, int32(0)), int32(255))
