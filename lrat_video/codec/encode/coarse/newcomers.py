"""Find the cells in which something has come to stay, and watch them after the scene model stops.

The scene model takes whatever rests for a few seconds into its background. If that is a person who sits down
and fidgets, it soon learns the fidgeting as usual. If it is a slow boat, its motion is less than the water's
was. Either way the marks end, and the thing would be kept no better than leaves are.

So the model's scene is compared with a *lasting* one, which follows it only slowly. A 16x16 cell in which the
two differ has a *newcomer*, for up to a minute. The collector keeps its pixels whenever they clearly change.
"""

import cv2
import numpy as np

from ....scene.grid import means_4x4, repeat_cells
from ....scene.streaming.light import relight
from ....scene.streaming.model import AnalysedFrame

# The two scenes are compared this often, in seconds.
_INTERVAL_SECONDS = 0.4
# Elsewhere than under newcomers, the lasting scene follows the model's with this time constant, in seconds.
_FOLLOWING_SECONDS = 5.0
# A cell differs if its patch means do so by this many levels rms...
_MIN_LEVELS = 8.0
# ...and by this multiple of its lasting variance besides.
_VARIANCE_MULTIPLE = 1.5
# A newcomer fills at least a square of this many cells. Anything smaller the model keeps marked by itself.
_MIN_SQUARE = np.ones((2, 2), np.uint8)
# It joins the lasting scene after this many seconds.
_MAX_SECONDS = 60.0
# If more than this share of the cells differ, the light has changed. Only earlier newcomers then stay so.
_MAX_SHARE = 0.5


class NewcomerFinder:
    """Follows one clip. Give ``update`` each frame in turn."""

    def __init__(self, first: AnalysedFrame, seconds: float) -> None:
        self._lasting_luma = first.scene[0].astype(np.float32)
        self._lasting_variances = first.variances.copy()
        self._last_seconds = seconds
        # For how long each cell has had a newcomer, or 0 if it has none.
        self._ages = np.zeros(first.marks.shape, np.float32)
        self._cells = self._ages > 0

    def update(self, analysed: AnalysedFrame, seconds: float) -> np.ndarray:
        """Return the (rows, columns) mask of the cells that have a newcomer at this frame's time."""
        elapsed = seconds - self._last_seconds
        if elapsed < _INTERVAL_SECONDS:
            return self._cells
        self._last_seconds = seconds

        luma = analysed.scene[0]
        lasting = cv2.convertScaleAbs(self._lasting_luma)
        relight(lasting, means_4x4(lasting), means_4x4(luma))
        energies = means_4x4(np.square(cv2.absdiff(luma, lasting), dtype=np.float32))
        differs = energies > _MIN_LEVELS**2 + _VARIANCE_MULTIPLE * self._lasting_variances

        is_newcomer = differs & (
            cv2.dilate(cv2.erode(differs.view(np.uint8), _MIN_SQUARE), _MIN_SQUARE, anchor=(0, 0)) > 0
        )
        has_joined = self._ages > _MAX_SECONDS
        if differs.mean() > _MAX_SHARE:
            has_joined |= ~self._cells
        is_newcomer &= ~has_joined
        self._ages = (self._ages + elapsed) * is_newcomer
        self._cells = is_newcomer

        weights = np.where(has_joined, 1, min(elapsed / _FOLLOWING_SECONDS, 1) * ~is_newcomer).astype(
            np.float32
        )
        self._lasting_variances += weights * (analysed.variances - self._lasting_variances)
        self._lasting_luma += repeat_cells(weights, luma.shape) * (luma - self._lasting_luma)
        return self._cells
