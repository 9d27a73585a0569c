"""Find small, faint things that a coded scene lacks. They show only in a mean over some pixels and frames."""

import cv2
import numpy as np

from .marks import bridged, crowded, grown, widened, without_specks
from .patches import by_patch, cell_means, cell_peaks
from .unusual import Unusual

_CALM = 1.5
"""They are looked for where a mean's limit is under this many of a square's least."""
_WEAK, _GAP, _MOST_SPECK = 0.4, 8, 40.0
"""Of the limit: enough beside one; frames that one may go unseen; and the most that a speck adds up to."""
_FRAMES, _EVERYWHERE = 7, 0.02
"""The mean is over this many frames. In each, no more than this share of the cells count."""
_DAPPLED = 11, 0.3
"""Where they come and go in more than this share of a square of this side, they are dappled light."""


def missed(small: np.ndarray, decoded: np.ndarray, found: Unusual) -> np.ndarray:
    """The (T, rows, columns) cells, from the quarter-size luma and what it decodes to."""
    limits = found.limits
    errors = cv2.blur(_unmarked_errors(small, decoded, found.marks).reshape(len(small), -1), (1, _FRAMES))
    blobs = (np.square(cv2.blur(one.astype(np.float32), (3, 3))) for one in errors.reshape(small.shape))
    strengths = np.array([cell_peaks(blob / limits.blob) for blob in blobs])
    strengths *= cell_means(limits.blob) < _CALM * limits.least
    strengths /= np.maximum(np.quantile(strengths, 1 - _EVERYWHERE, axis=(1, 2), keepdims=True), 1)
    faint, beside = without_specks(strengths > 1, strengths, _MOST_SPECK)[0], widened(found.marks)
    faint &= beside | ~crowded((faint & ~beside).any(axis=0, keepdims=True), *_DAPPLED)
    return bridged(faint | (grown(faint) & (strengths > _WEAK)), _GAP)


def _unmarked_errors(small: np.ndarray, decoded: np.ndarray, marks: np.ndarray) -> np.ndarray:
    errors = np.subtract(small, decoded, dtype=np.int16)
    for t in np.flatnonzero(marks.any(axis=(1, 2))):
        errors[t][by_patch(marks[t], small.shape[1:])] = 0
    return errors
