"""A quick look at what the low-rank layer alone would need, from a sample of the picture."""

from typing import NamedTuple

import numpy as np

from ...clip import Region
from ...workers import Workers
from ..format.grids import squares
from .effort import DRAFT, SQUARE
from .layer import LayerFitter
from .rate import Goal, Try, next_log_step

_FEW, _ENOUGH, _ONE_IN = 4, 12, 24


class Estimate(NamedTuple):
    """At step 2^log_step a draft of the luma has about this squared error and size.

    Unless it ``is_sound``, the sample was too small for the size to be relied on.
    """

    log_step: float
    error: float
    size: float
    is_sound: bool


def _sample(luma: np.ndarray) -> np.ndarray:
    """Squares from the calmest to the busiest, evenly picked, set side by side."""
    frames, height, width = luma.shape
    boxes = [box for box in squares(Region(0, 0, width, height), SQUARE) if box[2:] == (SQUARE, SQUARE)]
    count = max(min(max(_FEW, len(boxes) // 4), _ENOUGH), len(boxes) // _ONE_IN)
    if len(boxes) <= count:
        return luma
    variance = luma[:: max(1, frames // 24), ::4, ::4].var(axis=0, dtype=np.float32)
    boxes.sort(key=lambda box: variance[Region(*(value // 4 for value in box)).window].sum())
    chosen = (boxes[(2 * i + 1) * len(boxes) // (2 * count)] for i in range(count))
    return np.concatenate([luma[:, *box.window] for box in chosen], axis=2)


def draft_size(luma: np.ndarray, log_step: float, workers: Workers) -> float:
    sample = _sample(luma)
    return (
        LayerFitter([sample], DRAFT, workers).fit(2**log_step, draft=True).estimated_bytes
        * luma.size
        / sample.size
    )


def scout(luma: np.ndarray, goal: Goal, workers: Workers) -> Estimate:
    sample = _sample(luma)
    fitter, tries, scale = LayerFitter([sample], DRAFT, workers), [], luma.size / sample.size
    log_step = 5.3 - (goal.psnr - 38) / 6
    for _ in range(6):
        layer = fitter.fit(2**log_step, draft=True)
        error, size = scale * max(layer.quality.squared_error, 1), scale * layer.estimated_bytes
        tries.append(Try(log_step, goal.excess(error, luma.size, size), None))
        tried, log_step = log_step, float(np.clip(next_log_step(tries, 0), -2, 10))
        if abs(log_step - tried) < 0.5:
            break
    return Estimate(
        log_step,
        error * 2 ** (log_step - tried),
        size * 2 ** (tried - log_step),
        sample.shape[2] >= _ENOUGH * SQUARE,
    )
