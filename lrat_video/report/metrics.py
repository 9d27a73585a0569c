"""Measure the quality of decoded 8-bit luma: PSNR, SSIM, and the moving object that came out worst.

``psnr`` serves the results of compress, info, compare and shrink, and the archive's verifier. ``ssim`` serves
compare, and ``WorstObjectFinder`` the page of ``compress --report``.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ..base.clip import Region

# The highest PSNR that is reported, in dB. It stands for identical frames, since JSON has no infinity.
PSNR_CEILING = 100.0

# The side of SSIM's Gaussian window, in pixels.
_SSIM_WINDOW = 11
# The standard deviation of that window, in pixels.
_SSIM_SIGMA = 1.5
# The usual constant that keeps SSIM's luminance term stable, for 8-bit samples.
_SSIM_C1 = (0.01 * 255) ** 2
# The same for its term of contrast and structure.
_SSIM_C2 = (0.03 * 255) ** 2

# A pixel counts as different from the background, or from the frame before, above this many grey levels.
_MIN_CHANGE = 20
# The smallest object, in pixels.
_MIN_OBJECT_PIXELS = 24
# The smallest object as a share of the frame, which decides in large frames.
_MIN_OBJECT_SHARE = 1 / 4000
# An object is moving if more than this share of its pixels changed since the frame before.
_MIN_MOVING_SHARE = 0.05
# The weight of each new frame in the running mean that stands for the background.
_BACKGROUND_LEARNING_RATE = 0.02


def psnr(squared_error: float, samples: int) -> float:
    """Return the PSNR in dB, for a squared error that is summed over this many samples.

    That is ``10 log10(255^2 / mean squared error)``, and at most ``PSNR_CEILING``.
    """
    if not squared_error:
        return PSNR_CEILING
    return min(PSNR_CEILING, float(10 * np.log10(255.0**2 * samples / squared_error)))


def frame_squared_errors(original: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Return the summed squared error of each frame, as (T,) float64, for two (T, H, W) uint8 stacks."""
    return np.array([cv2.norm(a, b, cv2.NORM_L2SQR) for a, b in zip(original, result, strict=True)])


def ssim(original: np.ndarray, result: np.ndarray) -> float:
    """Return the mean structural similarity (SSIM) of two (T, H, W) uint8 stacks.

    The border in which the window leaves the frame is left out, unless the frame is smaller than the window.
    """
    border = _SSIM_WINDOW // 2
    inner = slice(border, -border) if min(original.shape[1:]) >= _SSIM_WINDOW else slice(None)

    def local_mean(image: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(image, (_SSIM_WINDOW, _SSIM_WINDOW), _SSIM_SIGMA)[inner, inner]

    frame_scores = []
    for original_frame, result_frame in zip(original, result, strict=True):
        a = original_frame.astype(np.float64)
        b = result_frame.astype(np.float64)
        mean_a = local_mean(a)
        mean_b = local_mean(b)
        mean_product = mean_a * mean_b
        squared_means = mean_a**2 + mean_b**2
        covariance = local_mean(a * b) - mean_product
        variance_sum = local_mean(a * a + b * b) - squared_means

        luminance = (2 * mean_product + _SSIM_C1) / (squared_means + _SSIM_C1)
        structure = (2 * covariance + _SSIM_C2) / (variance_sum + _SSIM_C2)
        frame_scores.append((luminance * structure).mean())
    return float(np.mean(frame_scores))


class ObjectQuality(NamedTuple):
    """The PSNR in dB of one object's pixels in one frame, and the box around them."""

    psnr: float
    box: Region


class WorstObjectFinder:
    """Finds the moving object with the lowest PSNR, in a clip that it is shown frame by frame.

    An object is a connected area that differs from a running mean of the original. It counts only if it is
    large enough, and some of it has changed since the frame before. This simple test is not the encoder's,
    and so does not share the encoder's blind spots.
    """

    def __init__(self) -> None:
        self.running_background: np.ndarray | None = None
        self.previous_frame: np.ndarray | None = None
        self.worst_psnr = np.inf

    def add_frame(self, original: np.ndarray, result: np.ndarray) -> ObjectQuality | None:
        """Take the next frame, and return its worst object if that is the worst so far.

        ``original`` and the decoded ``result`` are (H, W) uint8 luma.
        """
        if self.running_background is None or self.previous_frame is None:
            self.running_background = original.astype(np.float32)
            self.previous_frame = original.copy()
            return None

        is_foreground = cv2.absdiff(original, cv2.convertScaleAbs(self.running_background)) > _MIN_CHANGE
        has_just_changed = cv2.absdiff(original, self.previous_frame) > _MIN_CHANGE
        self.previous_frame = original.copy()
        cv2.accumulateWeighted(original, self.running_background, _BACKGROUND_LEARNING_RATE)

        without_specks = cv2.morphologyEx(is_foreground.view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3)))
        _, labels, stats, _ = cv2.connectedComponentsWithStats(without_specks)
        min_area = max(_MIN_OBJECT_PIXELS, _MIN_OBJECT_SHARE * is_foreground.size)
        object_labels = 1 + np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= min_area)  # 0 is the background.

        worst = None
        for label in object_labels:
            box = Region(*stats[label, :4].tolist())  # Left, top, width and height.
            inside = labels[box.window] == label
            errors = original[box.window][inside].astype(np.int64) - result[box.window][inside]
            object_psnr = psnr(float(errors @ errors), len(errors))
            if (
                object_psnr < self.worst_psnr
                and has_just_changed[box.window][inside].mean() > _MIN_MOVING_SHARE
            ):
                self.worst_psnr = object_psnr
                worst = ObjectQuality(object_psnr, box)
        return worst
