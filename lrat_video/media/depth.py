"""Bring samples of more than 8 bits to 8."""

from collections.abc import Iterable

import numpy as np

_STRAYS = 0.001
"""Up to this share of a frame may be dead or hot pixels."""


def robust_value_range(frames: Iterable[np.ndarray]) -> tuple[float, float]:
    """The least and greatest values, but for a frame's few pixels further off than the rest span."""
    low, high = np.inf, -np.inf
    for frame in frames:
        values = frame[np.isfinite(frame)].astype(np.float64)
        if few := min(max(int(_STRAYS * len(values)), 4), len(values) // 64):
            least, most = np.partition(values, (few, -1 - few))[[few, -1 - few]]
            reach = most - least or np.inf
            values = values[(values >= least - reach) & (values <= most + reach)]
        low, high = values.min(initial=low), values.max(initial=high)
    return (float(low), float(high)) if low <= high else (0.0, 0.0)


def scale_to_uint8(pixels: np.ndarray, low: float, high: float) -> np.ndarray:
    """NaN becomes 0."""
    scaled = (pixels.astype(np.float64) - low) * (255 / (high - low))
    return np.rint(np.nan_to_num(scaled).clip(0, 255)).astype(np.uint8)
