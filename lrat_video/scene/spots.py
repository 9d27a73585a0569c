"""What stirs by itself in calm surroundings is no scene: it may be a clock, or someone who sits there."""

import cv2
import numpy as np

from .marks import dilate_marks_spatially
from .patches import cell_maxima

# Set so that the leaves and water of drive, canoe and highway do not count, and planted things do.
_CORE, _RIM = (8.0, 0.2), (4.0, 0.3)
"""A spot has this many times the energy of all but this share of a window around it."""
_WINDOWS = ((7, 0.0, 2.5**2), (9, 0.2, 8.0**2), (11, 0.4, 14.0**2))
"""Each one's side, as the larger of so many cells and a share of the height, and a spot's least energy."""
_ARTEFACTS = 2.5
"""It also has this many times what the camera's coding may give it."""
_RIM_CELLS = 2


def find_isolated_motion(usual: np.ndarray, artefacts: np.ndarray) -> np.ndarray:
    """The cells, from two energies for each patch."""
    energy, own = cell_maxima(usual), cell_maxima(usual * (usual > _ARTEFACTS * artefacts))
    found, rim = _apart(own, energy, *_CORE), _apart(own, energy, *_RIM)
    for _ in range(_RIM_CELLS):
        found |= dilate_marks_spatially(found[None])[0] & rim
    return found


def _apart(own: np.ndarray, energy: np.ndarray, times: float, most_alike: float) -> np.ndarray:
    found = np.zeros(energy.shape, bool)
    for cells, share, level in _WINDOWS:
        side = max(round(share * len(energy)), cells) | 1
        while (own > level).any():
            alike = cv2.blur((energy > level / times).astype(np.float32), (side, side))
            found |= (own > level) & (alike < most_alike)
            level *= 2
    return found
