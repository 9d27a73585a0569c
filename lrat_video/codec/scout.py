"""A quick look at what the low-rank layer alone would need, from a sample of the picture."""

from typing import NamedTuple

import numpy as np

from ..clip import Region
from .effort import DRAFT
from .layer import LayerFitter
from .rate import Goal, Try, decibels, next_x
from .terms import squares
from .workers import Workers

_SIDE, _LEAST_SQUARES, _ONE_IN = 32, 20, 24


class Estimate(NamedTuple):
    """At step 2^x a draft of the luma has about this PSNR and size."""

    x: float
    psnr: float
    size: float


def _sample(luma: np.ndarray) -> np.ndarray:
    """Squares from the calmest to the busiest, evenly picked, set side by side."""
    frames, height, width = luma.shape
    boxes = [box for box in squares(Region(0, 0, width, height), _SIDE) if box[2:] == (_SIDE, _SIDE)]
    count = max(_LEAST_SQUARES, len(boxes) // _ONE_IN)
    if len(boxes) <= count:
        return luma
    variance = luma[:: max(1, frames // 24), ::4, ::4].var(axis=0, dtype=np.float32)
    boxes.sort(key=lambda box: variance[Region(*(value // 4 for value in box)).window].sum())
    chosen = (boxes[(2 * i + 1) * len(boxes) // (2 * count)] for i in range(count))
    return np.concatenate([luma[:, *box.window] for box in chosen], axis=2)


def draft_size(luma: np.ndarray, x: float, workers: Workers) -> float:
    sample = _sample(luma)
    return LayerFitter([sample], DRAFT, workers).fit(2**x).estimated_bytes * luma.size / sample.size


def scout(luma: np.ndarray, goal: Goal, workers: Workers) -> Estimate:
    sample = _sample(luma)
    fitter, tries = LayerFitter([sample], DRAFT, workers), []
    x = 4.5 - (goal.psnr - 38) / 6
    for _ in range(6):
        layer = fitter.fit(2**x)
        error, size = layer.quality.squared_error, layer.estimated_bytes * luma.size / sample.size
        tries.append(Try(x, goal.excess(error, sample.size, size), Estimate(x, decibels(error, sample.size), size)))
        x = float(np.clip(next_x(tries, 0), -2, 10))
        if abs(x - tries[-1].x) < 0.4:
            break
    last = tries[-1].result
    return Estimate(x, last.psnr + 3 * (last.x - x) if goal.size else goal.psnr, last.size * 2 ** (last.x - x))
