"""Light that changes over a part of the scene: a lamp, headlights or a cloud's shadow."""

import cv2
import numpy as np

from ...base.jit import float32, int32, kernel
from ..background import CELL
from ..grid import cell_maxima, cell_means, interpolate_cells

_CELLS = 5
"""What most cells of a square of this side have in common is light."""
_OTHER_LIGHT, _LEAST_AREA, _SAME_EDGES = 5.0**2, 0.03, 0.5
"""Cells are relit if they have light of this energy, as this share of the picture has, and their edges and
those around still correlate this well with the scene's. What hides the scene has edges of its own."""
_AROUND, _FEW_GLINTS, _MOST_GLINTS = 5, 5.0**2, 16.0
"""Another light brings its own shadows and glints. Energy counts less by as many times as the patches in a
square of so many cells exceed this energy, up to this factor."""
_BLACK, _GAINS = 16, (0.1, 8.0)


def estimate_local_light(means: np.ndarray) -> np.ndarray:
    """For each cell, from the mean difference in each."""
    return cv2.medianBlur(means, _CELLS)


def may_be_relit(lights: np.ndarray) -> np.ndarray:
    """For each frame, from its cells' energies of light."""
    return np.count_nonzero(lights > _OTHER_LIGHT, axis=(1, 2)) >= _LEAST_AREA * lights[0].size


def find_relit_cells(light: np.ndarray, small: np.ndarray, still: np.ndarray) -> np.ndarray | None:
    """From each cell's energy of light, and a frame and its still at quarter size. None if there are few."""
    is_lit = light > _OTHER_LIGHT
    a, b = _edges(small.astype(np.float32)), _edges(still)
    both, own, its = (cv2.blur(cell_means(one), (3, 3)) for one in (a * b, a * a, b * b))
    cells = (cv2.dilate(is_lit.view(np.uint8), np.ones((3, 3))) > 0) & (
        both > _SAME_EDGES * np.sqrt(own * its)
    )
    return cells if cells.mean() >= _LEAST_AREA else None


def glint_factors(energy: np.ndarray, relit: np.ndarray) -> np.ndarray:
    """For each cell, from each patch's energy against the relit still. A thing stands out of them."""
    around = cv2.medianBlur(cell_maxima(energy) * relit, _AROUND) * relit
    return (around / _FEW_GLINTS).clip(1, _MOST_GLINTS)


def _edges(small: np.ndarray) -> np.ndarray:
    """Flattened, so that a few strong ones do not decide."""
    detail = small - cv2.blur(small, (5, 5))
    return np.copysign(np.sqrt(np.abs(detail)), detail)


def relight_still(still: np.ndarray, small_still: np.ndarray, small: np.ndarray) -> np.ndarray:
    """One plane of the still, at either size, times the smooth gain that brings it to a frame."""
    gains = estimate_local_light(cell_means((small + np.float32(_BLACK)) / (small_still + _BLACK))).clip(
        *_GAINS
    )
    lit = np.empty_like(still)
    _lit_by(still, interpolate_cells(gains, None, 4 if still.shape == small.shape else CELL), lit)
    return lit


@kernel
def _lit_by(still: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    black = float32(_BLACK)
    for y in range(len(still)):
        for x in range(still.shape[1]):
            value = int32((float32(still[y, x]) + black) * gains[y, x] - black + float32(0.5))
            out[y, x] = min(max(value, int32(0)), int32(255))
