"""Find, frame by frame, the moving thing that came out worst."""

from typing import NamedTuple

import cv2
import numpy as np

from ..base.clip import Region
from .metrics import psnr

_CHANGE, _LEAST_PIXELS, _SHARE = 20, 24, 1 / 4000
_MEMORY = 0.02
"""The share of each frame in the running mean that stands for the scene."""


class Found(NamedTuple):
    psnr: float
    box: Region


class WorstObject:
    """It goes by a plain difference from the recent past, and so has not the encoder's blind spots."""

    def __init__(self) -> None:
        self.scene: np.ndarray | None = None
        self.before: np.ndarray | None = None
        self.psnr = np.inf

    def look(self, original: np.ndarray, result: np.ndarray) -> Found | None:
        """The worst object of this frame, if it is the worst so far."""
        if self.scene is None or self.before is None:
            self.scene, self.before = original.astype(np.float32), original.copy()
            return None
        far = (cv2.absdiff(original, cv2.convertScaleAbs(self.scene)) > _CHANGE).view(np.uint8)
        fresh, self.before = cv2.absdiff(original, self.before) > _CHANGE, original.copy()
        cv2.accumulateWeighted(original, self.scene, _MEMORY)
        solid = cv2.morphologyEx(far, cv2.MORPH_OPEN, np.ones((3, 3)))
        found, (_, labels, stats, _) = None, cv2.connectedComponentsWithStats(solid)
        for label in 1 + np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= max(_LEAST_PIXELS, _SHARE * far.size)):
            box = Region(*stats[label, :4].tolist())
            inside = labels[box.window] == label
            errors = original[box.window][inside].astype(np.int64) - result[box.window][inside]
            own = psnr(float(errors @ errors), len(errors))
            if own < self.psnr and fresh[box.window][inside].mean() > 0.05:
                self.psnr, found = own, Found(own, box)
        return found
