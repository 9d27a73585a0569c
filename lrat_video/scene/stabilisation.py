"""Take a camera's shaking out of small (3, H, W) frames, and put it back into masks."""

import cv2
import numpy as np

from .background import evenly_spaced_indices

_LEAST_SHIFT, _MOST_SHARE = 0.4, 0.15
"""In pixels, and as a share of the picture's height."""
_QUARTER, _LOOKS, _SHAKEN = 192, 12, 0.3
"""The longest side of a part that is compared; the pairs of frames; the share of them that must move."""
_STRONG, _CLEARLY = 12, 0.85
"""A difference of more levels is strong. One fit is clearly better with this share of another's."""
_CALM = 0.04
"""A frame with no larger a share of strong differences from the reference is taken to be in place."""


def estimate_shift(frame: np.ndarray, reference: np.ndarray) -> tuple[float, float] | None:
    """How far a frame lies from the reference, if moving it back makes the two clearly more alike."""
    if (
        min(frame.shape[1:]) < 32
        or _misfit(frame, reference, 4) < _CALM
        or _is_aligned(frame[0], reference[0])
    ):
        return None
    pair = [one[0].astype(np.float32) for one in (reference, frame)]
    window = cv2.createHanningWindow(pair[0].shape[::-1], cv2.CV_32F)
    x, y = cv2.phaseCorrelate(pair[0], pair[1], window)[0]
    if not _LEAST_SHIFT < np.hypot(x, y) < _MOST_SHARE * frame.shape[1]:
        return None
    return (
        (x, y)
        if _misfit(translate_picture(frame[0], -x, -y)[None], reference, 2)
        < _CLEARLY * _misfit(frame, reference, 2)
        else None
    )


def _is_aligned(luma: np.ndarray, reference: np.ndarray) -> bool:
    """Whether a step of one pixel in any direction fits clearly worse. That is far quicker than a search."""
    (height, width), inner = luma.shape, reference[1:-1, 1:-1]

    def misfit(x: int, y: int) -> int:
        moved = luma[1 + y : height - 1 + y, 1 + x : width - 1 + x]
        return int(np.count_nonzero(cv2.absdiff(moved, inner) > _STRONG))

    least = misfit(0, 0) / _CLEARLY
    return all(misfit(x, y) > least for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1)))


def _misfit(frame: np.ndarray, reference: np.ndarray, stride: int) -> float:
    difference = frame[0, ::stride, ::stride].astype(np.int16) - reference[0, ::stride, ::stride]
    return np.count_nonzero(np.abs(difference) > _STRONG) / difference.size


def translate_picture(
    picture: np.ndarray, x: float, y: float, behind: np.ndarray | None = None
) -> np.ndarray:
    """What comes in at the edges is from ``behind``, or else repeats the edge."""
    matrix, size = np.array([[1, 0, x], [0, 1, y]]), picture.shape[1::-1]
    if behind is None:
        return cv2.warpAffine(picture, matrix, size, borderMode=cv2.BORDER_REPLICATE)
    return cv2.warpAffine(picture, matrix, size, behind.copy(), borderMode=cv2.BORDER_TRANSPARENT)


def align_to_reference(
    frame: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, tuple[float, float] | None]:
    """The frame moved onto the reference, and the shift that it had."""
    if (shift := estimate_shift(frame, reference)) is None:
        return frame, None
    planes = zip(frame, reference, strict=True)
    return np.array(
        [translate_picture(plane, -shift[0], -shift[1], behind) for plane, behind in planes]
    ), shift


def is_shaking(luma: np.ndarray) -> bool:
    """Whether these (T, H, W) frames often move as a whole: alike in three of their four quarters."""
    height, width = (min(length // 2, _QUARTER) for length in luma.shape[1:])
    if min(height, width) < 32 or len(luma) < 3:
        return False
    window, shaken = cv2.createHanningWindow((width, height), cv2.CV_32F), []
    corners = [(y, x) for y in (0, luma.shape[1] - height) for x in (0, luma.shape[2] - width)]
    for t in evenly_spaced_indices(len(luma) - 2, _LOOKS):
        pairs = (luma[[t, t + 2], y : y + height, x : x + width].astype(np.float32) for y, x in corners)
        shifts = np.array([cv2.phaseCorrelate(before, after, window)[0] for before, after in pairs])
        common = np.median(shifts, axis=0)
        agree = np.hypot(*(shifts - common).T) < np.hypot(*common) / 2
        shaken.append(np.hypot(*common) > _LEAST_SHIFT and agree.sum() >= 3)
    return bool(np.mean(shaken) >= _SHAKEN)
