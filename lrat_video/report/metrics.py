"""Measure the quality of decoded 8-bit luma: PSNR and SSIM.

``psnr`` serves the results of compress, info, compare and shrink, and the archive's verifier. ``ssim`` serves
compare.
"""

import cv2
import numpy as np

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
