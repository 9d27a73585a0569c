"""The picture of each place while it is at rest. Whoever lingers there fidgets, and the scene does not."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from .still import temporal_order_statistic

_AROUND = 0.12
"""Change is averaged over this share of the picture's side, so that plain clothes move with their edges."""
_TIMES, _MORE = 1.25, 0.7
"""A place is at rest while it changes no more than so many times its least, and so many levels more."""
_WIDE = 0.6
"""That least is no less than its mean over this share, as a hull is calmer than the water around it."""


class LowMotionBackground(NamedTuple):
    """``at_rest`` is (samples, H, W) bool."""

    picture: np.ndarray
    at_rest: np.ndarray


def median_frame(frames: Sequence[np.ndarray]) -> np.ndarray:
    """The lower one of an even count."""
    rows = np.reshape(frames, (len(frames), -1, frames[0].shape[-1]))
    return temporal_order_statistic(rows, (len(frames) - 1) // 2).reshape(frames[0].shape)


def low_motion_background(samples: Sequence[np.ndarray]) -> LowMotionBackground:
    """From two or more small (3, H, W) frames in order, all in the same light."""
    changes = np.array([_change(*pair) for pair in pairwise(samples)])
    least = changes.min(axis=0)
    is_slight = changes <= _TIMES * np.maximum(least, _mean_over(least, _WIDE)) + _MORE
    at_rest = np.concatenate([is_slight[:1], is_slight[1:] | is_slight[:-1], is_slight[-1:]])
    return LowMotionBackground(masked_median(samples, at_rest), at_rest)


def _change(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    luma, blue, red = (cv2.absdiff(*planes) for planes in zip(a, b, strict=True))
    return _mean_over(cv2.add(luma, cv2.add(blue, red)), _AROUND)


def _mean_over(plane: np.ndarray, share: float) -> np.ndarray:
    side = int(share * np.sqrt(plane.size)) | 1
    return cv2.boxFilter(plane, cv2.CV_32F, (side, side))


def masked_median(samples: Sequence[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """Samples that do not count are made the highest and the lowest by turns, which leaves the median."""
    filler, filled = np.zeros(counts.shape[1:], np.uint8), []
    for sample, kept in zip(samples, counts * np.uint8(255), strict=True):
        filler ^= ~kept
        filled.append(sample & kept | filler & ~kept)
    return median_frame(filled)
