"""Find a clock where the scene is restless, so that its changes never pass for those of leaves or noise."""

import cv2
import numpy as np

from .patches import by_patch, cell_peaks
from .still import CELL, evenly

_RESTLESS = 8.0**2
"""Where less is usual, a digit's change is unusual anyway."""
_STEP, _ALONE, _TICK_SLACK = 45.0**2, 10.0, 0.1
"""A digit changes by this energy, this many times more than in the frames around, and this near each second."""
_TICKING = 0.55
"""A digit that ticks is seen to do so in this share of the seconds."""
_LINE, _EDGE = (1, 25), 0.1
"""So many cells around a digit that ticks, and in this share of the picture at its top or bottom, one step is
taken for another digit's."""
_SAMPLES, _INK, _IN_BETWEEN = 23, 60, 0.13
"""Lettering's pixels span this many levels, and are in the middle half for under this share of the time."""


def lettering(usual: np.ndarray, luma: np.ndarray, jumps: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The cells. ``usual`` is each patch's usual energy, and ``jumps`` that of its change in each frame."""
    restless = cell_peaks(usual) > _RESTLESS
    if not restless.any():
        return restless
    steps = _steps(jumps, restless)
    ticking = _ticks(steps, seconds)
    beside = steps.any(axis=0) & (cv2.dilate(ticking.view(np.uint8), np.ones(_LINE)) > 0)
    beside[(edge := max(round(_EDGE * len(beside)), 3)) : -edge] = False
    return ticking | beside | _is_two_toned(luma, restless)


def _steps(jumps: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """In each frame, which of these cells have a patch that changes at once, between far calmer frames."""
    rows, columns = np.nonzero(by_patch(cells, jumps.shape[1:]) & (jumps.max(axis=0) > _STEP))
    own = np.pad(jumps[:, rows, columns], ((1, 2), (0, 0))).astype(np.float32)
    around = np.maximum(np.maximum(own[:-3], own[2:-1]), np.maximum(own[3:], np.median(own, axis=0)))
    times, patches = np.nonzero(own[1:-2] > np.maximum(_STEP, _ALONE * around))
    found = np.zeros((len(jumps), *cells.shape), bool)
    found[times, rows[patches] // 4, columns[patches] // 4] = True
    return found


def _ticks(steps: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The cells whose steps come mostly a second apart."""
    found = np.zeros(steps.shape[1:], bool)
    slack = max(_TICK_SLACK, np.ptp(seconds) / len(seconds))
    for row, column in np.argwhere(steps.sum(axis=0) > 1):
        gaps = np.diff(seconds[steps[:, row, column]])
        found[row, column] = (np.abs(gaps - 1) <= slack).sum() >= max(
            len(gaps) / 2, _TICKING * (np.ptp(seconds) - 1)
        )
    return found


def _is_two_toned(luma: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Which of these cells have pixels that flip between two levels. That finds a clock at any frame rate."""
    rows, columns = np.nonzero(cells)
    ys = np.minimum(CELL * rows[:, None] + np.arange(CELL), luma.shape[1] - 1)[:, :, None]
    xs = np.minimum(CELL * columns[:, None] + np.arange(CELL), luma.shape[2] - 1)[:, None, :]
    places = (ys * luma.shape[2] + xs).reshape(len(rows), -1)
    samples = np.array([luma[t].take(places) for t in evenly(len(luma), _SAMPLES)], np.int16)
    low, high = samples.min(axis=0), samples.max(axis=0)
    spans, offsets = high - low, 2 * samples - low - high
    is_wide = spans > np.maximum(_INK, 0.7 * spans.max(axis=1, keepdims=True))
    counted = is_wide & (np.diff(offsets > 0, axis=0).sum(axis=0) >= len(samples) / 5)
    between, counts = (
        (2 * np.abs(offsets) < spans).mean(axis=0).sum(axis=1, where=counted),
        counted.sum(axis=1),
    )
    found = np.zeros(cells.shape, bool)
    found[rows, columns] = (counts >= 4) & (between < _IN_BETWEEN * counts)
    return found
