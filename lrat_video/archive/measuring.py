"""How far a frame read back is from its original. No code is shared with the encoder's measures."""

import cv2
import numpy as np

from ..base.clip import Colour
from ..base.planes import Planes, luma
from ..codec.container.header import Header
from ..codec.format.grids import cell_areas, cell_side


def errors_of(original: Planes, result: Planes, theirs: Colour, header: Header) -> tuple[float, float]:
    """The squared error of luma, and the mean square of the worst cell in any plane that both have.

    For a coarse scene, a cell's is that of its sixteen means.
    """
    pairs = [
        (luma(original, theirs), luma(result, header.clip.colour)),
        *zip(original[1:], result[1:], strict=False),
    ]
    worst_of = _worst_means if header.about.is_coarse else _worst_cell
    worst = max(worst_of(a, b, cell_side(number)) for number, (a, b) in enumerate(pairs))
    return cv2.norm(*pairs[0], cv2.NORM_L2SQR), worst


def _sums(integral: np.ndarray, side: int) -> np.ndarray:
    edges = (np.append(np.arange(0, length - 1, side), length - 1) for length in integral.shape)
    return np.diff(np.diff(integral[np.ix_(*edges)], axis=0), axis=1)


def _worst_cell(a: np.ndarray, b: np.ndarray, side: int) -> float:
    squares = cv2.integral2(cv2.absdiff(a, b), sqdepth=cv2.CV_64F)[1]
    return float((_sums(squares, side) / cell_areas(a, side)).max())


def _worst_means(a: np.ndarray, b: np.ndarray, side: int) -> float:
    patch, difference = side // 4, cv2.subtract(a, b, dtype=cv2.CV_32F)
    if a.shape[0] % patch or a.shape[1] % patch:
        means = _sums(cv2.integral(difference, sdepth=cv2.CV_64F), patch) / cell_areas(a, patch)
    else:
        means = cv2.resize(difference, None, fx=1 / patch, fy=1 / patch, interpolation=cv2.INTER_AREA)
    return float((_sums(cv2.integral(means * means, sdepth=cv2.CV_64F), 4) / cell_areas(means, 4)).max())
