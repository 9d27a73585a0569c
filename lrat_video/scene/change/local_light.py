"""Tell objects from light that changes over a part of the scene: a lamp, headlights or a cloud's shadow.

``reduction.py`` calls this for each frame of a scene that is coded at quarter size. *Local light* is the
difference from the still picture that most nearby cells have in common, and is always subtracted. Cells in
or next to strong local light that show the same edges as the still are *relit*, if a frame has enough of
them: they are compared again, with the still under a smooth gain. Their energies are also divided by a
*glint factor*, because another light brings its own shadows and glints. Only energies are measured here and
in ``reduction.py``. ``marking.py`` decides from them which cells hold objects.

A *cell* is 16x16 pixels, and a *patch* 4x4, which is one sample of a quarter-size picture. An *energy* is a
squared difference, in levels squared.
"""

import cv2
import numpy as np

from ...base.clip import CELL
from ...base.jit import float32, int32, kernel
from ..grid import interpolate_cells, maxima_4x4, means_4x4

# Local light is the median of the cells' mean differences over a square of this many cells a side.
_LIGHT_WINDOW_CELLS = 5
# A cell is in another light if its local light has more energy than this.
_OTHER_LIGHT_ENERGY = 5.0**2
# No cell of a frame is relit unless at least this share of its cells are in another light, and at least this
# share would be relit.
_MIN_RELIT_SHARE = 0.03
# The edges in and around a relit cell correlate better than this with the still's. An object that hides the
# scene fails this test, because it has edges of its own.
_MIN_EDGE_CORRELATION = 0.5

# Glints are measured over a square of this many cells a side.
_GLINT_WINDOW_CELLS = 5
# The glint factor is the median over that square of each cell's worst patch energy, divided by this energy.
_GLINT_ENERGY = 5.0**2
# The glint factor is at least 1, and at most this.
_MAX_GLINT_FACTOR = 16.0

# Levels that are added to a sample before a gain is measured or applied, so that ratios are steady near
# black.
_BLACK_OFFSET = 16
# The lowest and the highest gain by which a still is relit.
_GAIN_RANGE = (0.1, 8.0)


def estimate_local_light(cell_differences: np.ndarray) -> np.ndarray:
    """Return each cell's local light: a spatial median of (rows, columns) float32 mean differences."""
    return cv2.medianBlur(cell_differences, _LIGHT_WINDOW_CELLS)


def may_be_relit(light_energies: np.ndarray) -> np.ndarray:
    """Return whether each frame has enough cells in another light, from their squared local light."""
    return (
        np.count_nonzero(light_energies > _OTHER_LIGHT_ENERGY, axis=(1, 2))
        >= _MIN_RELIT_SHARE * light_energies[0].size
    )


def find_relit_cells(
    light_energies: np.ndarray, quarter_frame: np.ndarray, quarter_still: np.ndarray
) -> np.ndarray | None:
    """Return the cells of one frame that show the same scene in another light, or None if there are few.

    ``light_energies`` is each cell's squared local light. The other two are luma at quarter size.
    """
    is_lit = light_energies > _OTHER_LIGHT_ENERGY
    frame_edges = _compressed_edges(quarter_frame.astype(np.float32))
    still_edges = _compressed_edges(quarter_still)
    covariance, frame_variance, still_variance = (
        cv2.blur(means_4x4(product), (3, 3))
        for product in (frame_edges * still_edges, frame_edges * frame_edges, still_edges * still_edges)
    )
    is_near_light = cv2.dilate(is_lit.view(np.uint8), np.ones((3, 3))) > 0
    is_relit = is_near_light & (covariance > _MIN_EDGE_CORRELATION * np.sqrt(frame_variance * still_variance))
    return is_relit if is_relit.mean() >= _MIN_RELIT_SHARE else None


def glint_factors(patch_energies: np.ndarray, is_relit: np.ndarray) -> np.ndarray:
    """Return the factor by which each cell's energy is divided, so that glints do not pass for objects.

    ``patch_energies`` are measured against the relit still. The factor is 1 in cells that are not relit.
    """
    typical_peak = cv2.medianBlur(maxima_4x4(patch_energies) * is_relit, _GLINT_WINDOW_CELLS) * is_relit
    return (typical_peak / _GLINT_ENERGY).clip(1, _MAX_GLINT_FACTOR)


def _compressed_edges(picture: np.ndarray) -> np.ndarray:
    """Return the signed square root of a picture's fine detail, so that a few strong edges do not decide."""
    detail = picture - cv2.blur(picture, (5, 5))
    return np.copysign(np.sqrt(np.abs(detail)), detail)


def relight_still(still: np.ndarray, quarter_still: np.ndarray, quarter_frame: np.ndarray) -> np.ndarray:
    """Return a plane of the still, at full or quarter size, under a smooth gain that matches a frame."""
    ratios = (quarter_frame + np.float32(_BLACK_OFFSET)) / (quarter_still + _BLACK_OFFSET)
    gains = estimate_local_light(means_4x4(ratios)).clip(*_GAIN_RANGE)
    relit = np.empty_like(still)
    cell_side = 4 if still.shape == quarter_frame.shape else CELL
    _apply_gains(still, interpolate_cells(gains, side=cell_side), relit)
    return relit


@kernel
def _apply_gains(still: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """Write each sample of an (H, W) still under its own gain to ``out``, rounded and clipped to 0..255."""
    black = float32(_BLACK_OFFSET)
    for y in range(len(still)):
        for x in range(still.shape[1]):
            value = int32((float32(still[y, x]) + black) * gains[y, x] - black + float32(0.5))
            out[y, x] = min(max(value, int32(0)), int32(255))
