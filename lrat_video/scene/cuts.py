"""Find where the whole picture changes and stays changed: a light, infrared, a camera that is knocked."""

from collections.abc import Sequence

import cv2
import numpy as np

_SIZE, _SIDE, _STRIDE = (16, 12), 15, 4
"""Frames are compared at this size, by the medians of this many on each side, at every so many."""
_CHANGE, _SHARE = 8, 0.45
"""A cut changes this share of the picture by this many levels."""
_EXPOSURES = np.geomspace(1 / 1.4, 1.4, 21)[:, None]
"""Such a gain is no cut. A camera applies one whenever something large and dark passes."""


def find_first_scene_cut(frames: Sequence[np.ndarray], count: int) -> int | None:
    """The first frame after a cut, if there is one among the first ``count`` small frames."""
    frames = frames[: count + _SIDE]
    thumbs = np.array(
        [cv2.resize(one[0, ::3, ::3], _SIZE, interpolation=cv2.INTER_AREA).ravel() for one in frames], int
    )
    for t in range(_STRIDE, min(count, len(frames) - _SIDE // 2), _STRIDE):
        if (np.abs(thumbs[max(t - _SIDE // 2, 0)] - thumbs[t + _SIDE // 2]) > _CHANGE).mean() < _SHARE:
            continue
        before, after = (
            np.median(thumbs[max(t - _SIDE, 0) : t], axis=0),
            np.median(thumbs[t : t + _SIDE], axis=0),
        )
        if (np.abs(after - _EXPOSURES * before) > _CHANGE).mean(axis=1).min() > _SHARE:
            near = thumbs[(first := max(t - _SIDE, 0)) : t + _SIDE]
            return first + 1 + int(np.abs(np.diff(near, axis=0)).mean(axis=1).argmax())
    return None
