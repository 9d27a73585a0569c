"""A quick look at what low-rank tiles would need, from a sample of the picture."""

from typing import NamedTuple

import numpy as np

from ...base.clip import Region
from ...base.workers import Workers
from ..format.grids import split_into_squares
from ..format.limits import CELL
from .effort import MAX_TILE_SIDE
from .quantiser import RD_LAMBDA
from .rate import RateTrial, next_log_step
from .residual import BackgroundResidual
from .tiles import TileFitter

_MIN_SAMPLED_SQUARES, _ENOUGH = 6, 12
_STILL_ERROR = 0.2
"""The squared error, in steps, that a background leaves in each pixel of a typical picture."""


class StepEstimate(NamedTuple):
    """At step 2^log_step, tiles take about this many bytes."""

    log_step: float
    tile_bytes: float


def sample_squares(width: int, height: int, weights: np.ndarray, count: int) -> list[tuple[Region, float]]:
    """Squares drawn by the weight of their cells, each with the number of squares that it stands for."""
    boxes = split_into_squares(Region(0, 0, width, height), MAX_TILE_SIDE)
    for axis in range(2):
        weights = np.add.reduceat(weights, np.arange(0, weights.shape[axis], MAX_TILE_SIDE // CELL), axis)
    order = np.argsort(weights, axis=None, kind="stable")
    rising = weights.ravel()[order].astype(np.float64)
    if not rising[-1]:
        return []
    drawn = np.searchsorted(rising.cumsum(), (np.arange(count) + 0.5) * rising.sum() / count)
    return [
        (boxes[order[i]], times * rising.sum() / count / rising[i])
        for i, times in zip(*np.unique(drawn, return_counts=True), strict=True)
    ]


def estimate_tile_cost(
    luma: np.ndarray, picked: list[tuple[Region, float]], step: float, workers: Workers
) -> tuple[float, float]:
    """The squared error and the bytes of the tiles that a sample stands for, still pictures aside."""
    residual = BackgroundResidual(luma, luma[0], Region(0, 0, luma.shape[2], luma.shape[1]))
    constant = np.full((1, len(luma)), len(luma) ** -0.5, np.float32)
    fits = workers.map(lambda pick: TileFitter(residual, pick[0], step, constant).fit_plane_terms(1), picked)
    error = sum(count * fit.error for fit, (_, count) in zip(fits, picked, strict=True))
    return error * step**2, sum(
        count * fit.rate_cost for fit, (_, count) in zip(fits, picked, strict=True)
    ) / (8 * RD_LAMBDA)


def estimate_scene_step(
    luma: np.ndarray, energy: np.ndarray, allowed: float, coarsest: float, workers: Workers
) -> StepEstimate:
    """The coarsest step, up to 2^coarsest, that leaves about the squared error allowed."""
    pixels, tries = luma[0].size, []
    if not allowed or energy.sum() + _STILL_ERROR * pixels * 4**coarsest < allowed:
        return StepEstimate(coarsest, 0.0)
    count = int(np.clip(pixels // MAX_TILE_SIDE**2 // 6, _MIN_SAMPLED_SQUARES, _ENOUGH))
    picked = sample_squares(luma.shape[2], luma.shape[1], np.sqrt(energy), count)
    log_step = min(coarsest, 3.6 + 0.5 * float(np.log2(allowed / luma.size)))
    for _ in range(5):
        error, size = estimate_tile_cost(luma, picked, 2**log_step, workers)
        tries.append(
            RateTrial(
                log_step, 10 * float(np.log10(allowed / (error + _STILL_ERROR * pixels * 4**log_step))), None
            )
        )
        tried, log_step = log_step, float(np.clip(next_log_step(tries, 0), -2, coarsest))
        if abs(log_step - tried) < 0.3:
            break
    return StepEstimate(log_step, size * 2 ** (tried - log_step))
