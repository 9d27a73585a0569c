"""The seam filter: spread a small jump between two flat areas over the samples on both sides.

It runs on the grid where tiles, blocks and the two layers meet.
"""

from typing import NamedTuple

import numpy as np

from ..clip import Region
from ..jit import int64, kernel
from .workers import Workers

GRID, REACH = 32, 8
"""In luma samples; chroma has half of each."""
MARGIN = 2 * REACH
"""A filtered luma or chroma sample depends on nothing further away than this many luma samples."""
_BATCH = 16


class Smoothing(NamedTuple):
    """The largest jump that is a seam, and the most roughness beside it. A jump of 0 is off."""

    jump: int = 0
    roughness: int = 0

    @classmethod
    def for_step(cls, step: float) -> "Smoothing":
        return cls(min(int(0.4 * step), 255), min(int(0.07 * step), 255))


def smooth(plane: np.ndarray, is_chroma: bool, area: Region, limits: Smoothing, workers: Workers) -> None:
    """Filter, in place, the seams that lie in this area of the plane."""

    def batch(first: int) -> None:
        _smooth(plane[first : first + _BATCH], np.array(area), GRID >> is_chroma, REACH >> is_chroma, *limits)

    workers.map(batch, range(0, len(plane) if limits.jump else 0, _BATCH))


@kernel
def _smooth(plane: np.ndarray, area: np.ndarray, grid: int, reach: int, jump: int, roughness: int) -> None:
    _, height, width = plane.shape
    left, top, right, bottom = area[0], area[1], min(area[0] + area[2], width), min(area[1] + area[3], height)
    first_column, first_row = max(grid, -(-left // grid) * grid), max(grid, -(-top // grid) * grid)
    for t in range(len(plane)):
        samples = plane[t].ravel()
        for y in range(top, bottom):
            for x in range(first_column, min(right, width - reach + 1), grid):
                size = _seam(samples, y * width + x, int64(1), jump, roughness)
                if size:
                    _spread(samples, y * width + x, int64(1), reach, size)
        for y in range(first_row, min(bottom, height - reach + 1), grid):
            for x in range(left, right):
                size = _seam(samples, y * width + x, width, jump, roughness)
                if size:
                    _spread(samples, y * width + x, width, reach, size)


@kernel
def _seam(samples: np.ndarray, at: int, stride: int, jump: int, roughness: int) -> int:
    """Six times the jump just before ``at``, less the slope around it; 0 if it is no seam."""
    p0, p1, p3 = int64(samples[at - stride]), int64(samples[at - 2 * stride]), int64(samples[at - 4 * stride])
    q0, q1, q3 = int64(samples[at]), int64(samples[at + stride]), int64(samples[at + 3 * stride])
    size = 6 * (q0 - p0) - (p0 - p3) - (q3 - q0)
    rough = abs(p0 - p1) + abs(p1 - p3) + abs(q0 - q1) + abs(q1 - q3)
    return size * ((abs(size) > 6) & (abs(size) <= 6 * jump) & (rough <= roughness))


@kernel
def _spread(samples: np.ndarray, at: int, stride: int, reach: int, size: int) -> None:
    for i in range(reach):
        change = np.sign(size) * ((abs(size) * (2 * (reach - i) - 1) + 12 * reach - 1) // (24 * reach))
        before, after = at - (i + 1) * stride, at + i * stride
        samples[before] = min(max(samples[before] + change, 0), 255)
        samples[after] = min(max(samples[after] - change, 0), 255)
