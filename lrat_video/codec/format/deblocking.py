"""The seam filter: spread a small jump between two flat areas over the samples on both sides.

It runs on the grid where tiles, blocks and the two layers meet.
"""

import functools

import numpy as np

from ...base.clip import Region
from ...base.jit import inner_kernel, int16, int32, kernel, prefetch, uint64
from ...base.workers import Workers

DEBLOCK_GRID, DEBLOCK_REACH = 32, 8
"""In luma samples; chroma has half of each."""
DEBLOCK_MARGIN = 2 * DEBLOCK_REACH
"""A filtered luma or chroma sample depends on nothing further away than this many luma samples."""
_BATCH = 16
_MOST_SIZE = 6 * 255


def deblock(
    plane: np.ndarray, is_chroma: bool, area: Region, limits: tuple[int, int], workers: Workers
) -> None:
    """Filter, in place, the seams that lie in this area of the plane. ``limits`` is jump and roughness."""
    changes = _changes(DEBLOCK_REACH >> is_chroma)

    def batch(first: int) -> None:
        _smooth(plane[first : first + _BATCH], np.array(area), DEBLOCK_GRID >> is_chroma, changes, *limits)

    workers.map(batch, range(0, len(plane) if limits[0] else 0, _BATCH))


@functools.cache
def _changes(reach: int) -> np.ndarray:
    """For each size of seam from -_MOST_SIZE on, what is added to the samples that lie across it."""
    size, distance = np.ogrid[-_MOST_SIZE : _MOST_SIZE + 1, :reach]
    half = np.sign(size) * ((abs(size) * (2 * (reach - distance) - 1) + 12 * reach - 1) // (24 * reach))
    return np.hstack([half[:, ::-1], -half]).astype(np.int16)


@kernel
def _smooth(
    plane: np.ndarray, area: np.ndarray, grid: int, changes: np.ndarray, jump: int, roughness: int
) -> None:
    _, height, width = plane.shape
    reach = changes.shape[1] // 2
    left, top, right, bottom = area[0], area[1], min(area[0] + area[2], width), min(area[1] + area[3], height)
    columns = range(max(grid, -(-left // grid) * grid), min(right, width - reach + 1), grid)
    rows = range(max(grid, -(-top // grid) * grid), min(bottom, height - reach + 1), grid)
    sizes, found = np.empty(width, np.int16), np.empty(width, np.uint32)
    for t in range(len(plane)):
        samples = plane[t].ravel()
        for y in range(top, bottom):
            count = 0
            for x in range(left, right, 64):
                prefetch(samples, (y + 8) * width + x)
            for x in columns:
                size = _seam(samples, uint64(y * width + x - 4), uint64(1), jump, roughness)
                sizes[uint64(count)], found[uint64(count)] = size, x
                count += size != 0
            for k in range(count):
                at, row = uint64(y * width + found[k] - reach), uint64(sizes[k] + _MOST_SIZE)
                for i in range(uint64(2 * reach)):
                    samples[at + i] = _clipped(samples[at + i], changes[row, i])
        for y in rows:
            at, stride = uint64((y - 4) * width + left), uint64(width)
            for x in range(uint64(right - left)):
                sizes[x] = _seam(samples, at + x, stride, jump, roughness)
            for row in range(2 * reach):
                taps = 2 * row + 1 if row < reach else 2 * row + 1 - 4 * reach
                at, share = uint64((y - reach + row) * width + left), np.float32(taps / (24 * reach))
                for x in range(uint64(right - left)):
                    samples[at + x] = _clipped(samples[at + x], _nearest(np.float32(sizes[x]) * share))


@inner_kernel
def _nearest(value: np.float32) -> int:
    """Round a multiple of 1/192, with halves toward zero."""
    return int32(value + np.copysign(np.float32(0.4975), value))


@inner_kernel
def _clipped(sample: int, change: int) -> int:
    return min(max(int16(sample + change), int16(0)), int16(255))


@inner_kernel
def _seam(samples: np.ndarray, at: int, stride: int, jump: int, roughness: int) -> int:
    """Six times the jump in the middle of the 8 samples from ``at``, less the slope around it; or 0."""
    p3, p1 = int32(samples[at]), int32(samples[at + uint64(2) * stride])
    p0, q0 = int32(samples[at + uint64(3) * stride]), int32(samples[at + uint64(4) * stride])
    q1, q3 = int32(samples[at + uint64(5) * stride]), int32(samples[at + uint64(7) * stride])
    size = int32(6 * (q0 - p0) - (p0 - p3) - (q3 - q0))
    rough = int32(abs(int32(p0 - p1)) + abs(int32(p1 - p3)) + abs(int32(q0 - q1)) + abs(int32(q1 - q3)))
    return int32(size * ((abs(size) > 6) & (abs(size) <= int32(6 * jump)) & (rough <= int32(roughness))))
