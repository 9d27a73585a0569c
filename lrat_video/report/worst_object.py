"""Find, frame by frame, the moving thing that came out worst."""

from typing import NamedTuple

import cv2
import numpy as np

from ..base.clip import Region
from .metrics import psnr

_CHANGE, _LEAST_PIXELS, _SHARE = 20, 24, 1 / 4000
_MEMORY = 0.02
"""The share of each frame in the running mean that stands for the scene."""


class ObjectQuality(NamedTuple):
    psnr: float
    box: Region


class WorstObjectFinder:
    """It goes by a plain difference from the recent past, and so has not the encoder's blind spots."""

    def __init__(self) -> None:
        self.running_background: np.ndarray | None = None
        self.previous_frame: np.ndarray | None = None
        self.worst_psnr = np.inf

    def add_frame(self, original: np.ndarray, result: np.ndarray) -> ObjectQuality | None:
        """The worst object of this frame, if it is the worst so far."""
        if self.running_background is None or self.previous_frame is None:
            self.running_background, self.previous_frame = original.astype(np.float32), original.copy()
            return None
        far = (cv2.absdiff(original, cv2.convertScaleAbs(self.running_background)) > _CHANGE).view(np.uint8)
        fresh, self.previous_frame = cv2.absdiff(original, self.previous_frame) > _CHANGE, original.copy()
        cv2.accumulateWeighted(original, self.running_background, _MEMORY)
        solid = cv2.morphologyEx(far, cv2.MORPH_OPEN, np.ones((3, 3)))
        found, (_, labels, stats, _) = None, cv2.connectedComponentsWithStats(solid)
        for label in 1 + np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= max(_LEAST_PIXELS, _SHARE * far.size)):
            box = Region(*stats[label, :4].tolist())
            inside = labels[box.window] == label
            errors = original[box.window][inside].astype(np.int64) - result[box.window][inside]
            own = psnr(float(errors @ errors), len(errors))
            if own < self.worst_psnr and fresh[box.window][inside].mean() > 0.05:
                self.worst_psnr, found = own, ObjectQuality(own, box)
        return found
