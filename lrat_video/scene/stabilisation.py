"""Measure a camera's shaking as a translation, and take it out of frames.

The background subtractor (``detect/subtractor.py``) aligns its downscaled (3, H, W) uint8 Y'CbCr frames with
the background, and moves each mask back afterwards. The encoder never moves a frame. It only asks
``is_shaking`` about full-size luma, to decide whether x264 should code the whole picture. Shifts come from
phase correlation of luma, and are (x, y) in pixels.
"""

import cv2
import numpy as np

from .background import evenly_spaced_indices

# Pictures with a shorter side than this, in pixels, are not searched for a shift.
_MIN_SIDE = 32
# A smaller shift than this, in pixels, is ignored.
_MIN_SHIFT = 0.4
# A larger shift than this share of the picture's height is not believed.
_MAX_SHIFT_SHARE = 0.15
# A pixel mismatches if it differs by more than this many levels.
_MISMATCH_LEVELS = 12
# One alignment is clearly better than another if it has under this share of the other's mismatches.
_CLEARLY_BETTER = 0.85
# A frame in which less than this share of the pixels mismatch the reference is taken to be in place.
_IN_PLACE_MISMATCH = 0.04

# The longest side, in pixels, of each corner that ``is_shaking`` compares.
_MAX_CORNER_SIDE = 192
# It compares up to this many pairs of frames, each two frames apart.
_SHAKE_SAMPLES = 12
# The camera is shaking if the whole picture shifts in at least this share of those pairs.
_MIN_SHAKEN_SHARE = 0.3


def estimate_shift(frame: np.ndarray, reference: np.ndarray) -> tuple[float, float] | None:
    """Return how far a frame lies from the reference, or None unless moving it back fits clearly better."""
    if (
        min(frame.shape[1:]) < _MIN_SIDE
        or _mismatch_share(frame, reference, stride=4) < _IN_PLACE_MISMATCH
        or _is_aligned(frame[0], reference[0])
    ):
        return None

    reference_luma = reference[0].astype(np.float32)
    frame_luma = frame[0].astype(np.float32)
    window = cv2.createHanningWindow(reference_luma.shape[::-1], cv2.CV_32F)
    x, y = cv2.phaseCorrelate(reference_luma, frame_luma, window)[0]
    if not _MIN_SHIFT < np.hypot(x, y) < _MAX_SHIFT_SHARE * frame.shape[1]:
        return None

    mismatch_if_moved = _mismatch_share(translate_picture(frame[0], -x, -y)[None], reference, stride=2)
    if mismatch_if_moved < _CLEARLY_BETTER * _mismatch_share(frame, reference, stride=2):
        return x, y
    return None


def _is_aligned(luma: np.ndarray, reference: np.ndarray) -> bool:
    """Whether each of the four one-pixel shifts fits clearly worse. That is far quicker than a search."""
    height, width = luma.shape
    interior = reference[1:-1, 1:-1]

    def count_mismatches(x: int, y: int) -> int:
        moved = luma[1 + y : height - 1 + y, 1 + x : width - 1 + x]
        return int(np.count_nonzero(cv2.absdiff(moved, interior) > _MISMATCH_LEVELS))

    clearly_worse = count_mismatches(0, 0) / _CLEARLY_BETTER
    return all(count_mismatches(x, y) > clearly_worse for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1)))


def _mismatch_share(frame: np.ndarray, reference: np.ndarray, stride: int) -> float:
    """Return the share of luma pixels that mismatch, among those on a grid of this stride."""
    difference = frame[0, ::stride, ::stride].astype(np.int16) - reference[0, ::stride, ::stride]
    return np.count_nonzero(np.abs(difference) > _MISMATCH_LEVELS) / difference.size


def translate_picture(
    picture: np.ndarray, x: float, y: float, behind: np.ndarray | None = None
) -> np.ndarray:
    """Return an (H, W) picture moved right by ``x`` pixels and down by ``y``, with bilinear interpolation.

    What comes in at the edges is taken from ``behind``, or else repeats the edge.
    """
    matrix = np.array([[1, 0, x], [0, 1, y]])
    size = picture.shape[1::-1]
    if behind is None:
        return cv2.warpAffine(picture, matrix, size, borderMode=cv2.BORDER_REPLICATE)
    return cv2.warpAffine(picture, matrix, size, behind.copy(), borderMode=cv2.BORDER_TRANSPARENT)


def align_to_reference(
    frame: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, tuple[float, float] | None]:
    """Return the frame moved onto the reference and its shift, or the frame and None if none is found."""
    shift = estimate_shift(frame, reference)
    if shift is None:
        return frame, None
    x, y = shift
    planes = zip(frame, reference, strict=True)
    return np.array([translate_picture(plane, -x, -y, behind) for plane, behind in planes]), shift


def is_shaking(luma: np.ndarray) -> bool:
    """Whether these (T, H, W) frames often shift as a whole, so that at least three corners move alike."""
    height, width = (min(length // 2, _MAX_CORNER_SIDE) for length in luma.shape[1:])
    if min(height, width) < _MIN_SIDE or len(luma) < 3:
        return False

    window = cv2.createHanningWindow((width, height), cv2.CV_32F)
    corners = [(y, x) for y in (0, luma.shape[1] - height) for x in (0, luma.shape[2] - width)]
    shaken = []
    for t in evenly_spaced_indices(len(luma) - 2, _SHAKE_SAMPLES):
        pairs = (luma[[t, t + 2], y : y + height, x : x + width].astype(np.float32) for y, x in corners)
        shifts = np.array([cv2.phaseCorrelate(before, after, window)[0] for before, after in pairs])
        common_shift = np.median(shifts, axis=0)
        agrees = np.hypot(*(shifts - common_shift).T) < np.hypot(*common_shift) / 2
        shaken.append(np.hypot(*common_shift) > _MIN_SHIFT and agrees.sum() >= 3)
    return bool(np.mean(shaken) >= _MIN_SHAKEN_SHARE)
