"""Quality measures on 8-bit luma.

Find, frame by frame, the moving thing that came out worst.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ..base.clip import Region

PSNR_CEILING = 100.0
"""Reported for identical frames, whose PSNR is infinite, because JSON has no infinity."""


def psnr(squared_error: float, samples: int) -> float:
    """``10 log10(255^2 / mean squared error)``."""
    if not squared_error:
        return PSNR_CEILING
    return min(PSNR_CEILING, float(10 * np.log10(255.0**2 * samples / squared_error)))


def frame_squared_errors(original: np.ndarray, result: np.ndarray) -> np.ndarray:
    """The summed squared error of each frame of two (T, H, W) stacks."""
    return np.array([cv2.norm(a, b, cv2.NORM_L2SQR) for a, b in zip(original, result, strict=True)])


def ssim(original: np.ndarray, result: np.ndarray) -> float:
    """Mean SSIM of two (T, H, W) stacks: an 11x11 Gaussian window with sigma 1.5."""
    inner = (slice(5, -5),) * 2 if min(original.shape[1:]) > 10 else (slice(None),) * 2

    def blur(image: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(image, (11, 11), 1.5)[inner]

    c1, c2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
    scores = []
    for first, second in zip(original, result, strict=True):
        a, b = first.astype(np.float64), second.astype(np.float64)
        mean_a, mean_b = blur(a), blur(b)
        product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
        structure = (2 * (blur(a * b) - product) + c2) / (blur(a * a + b * b) - squares + c2)
        scores.append(((2 * product + c1) / (squares + c1) * structure).mean())
    return float(np.mean(scores))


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
