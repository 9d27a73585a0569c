"""Find where a clip changes most."""

from collections.abc import Iterable

import cv2
import numpy as np

from ..base.clip import Region


def busiest_region(frames: Iterable[np.ndarray], side: int) -> Region:
    """The square of grey frames with the most variance over time; smaller if the frames are."""
    frames = iter(frames)
    total = next(frames).astype(np.float64)
    squares, count = total**2, 1
    for frame in frames:
        cv2.accumulate(frame, total)
        cv2.accumulateSquare(frame, squares)
        count += 1
    sums = cv2.integral(squares * count - total**2)
    h, w = min(side, total.shape[0]), min(side, total.shape[1])
    boxes = sums[h:, w:] - sums[:-h, w:] - sums[h:, :-w] + sums[:-h, :-w]
    y, x = np.unravel_index(boxes.argmax(), boxes.shape)
    return Region(int(x), int(y), w, h)
