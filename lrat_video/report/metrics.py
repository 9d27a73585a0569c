"""Quality measures on 8-bit luma."""

import cv2
import numpy as np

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
