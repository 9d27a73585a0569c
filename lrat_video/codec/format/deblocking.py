"""The deblocking filter, which spreads a small jump between two flat areas over the samples on both sides.

See docs/format.md, "Deblocking filter". It hides the seams between the tiles of the low-rank layer, and runs
after that layer is added and before the object layer is pasted. A coarse chunk codes its low-rank layer at a
quarter of the width and height, and is filtered at that size. Stored backgrounds are not filtered.

The filter looks at the edges of a fixed grid, whether or not a tile ends there. A jump is left alone if it is
large, or no more than one grey level, or has rough samples beside it.
"""

import functools

import numpy as np

from ...base.clip import Region
from ...base.jit import inner_kernel, int16, int32, kernel, prefetch, uint64
from ...base.workers import Workers

# The spacing of the edges that are filtered, in luma samples. Chroma has half.
DEBLOCK_GRID = 32
# How many luma samples change on each side of an edge. Chroma has half.
DEBLOCK_REACH = 8
# A filtered luma or chroma sample depends on nothing further away than this many luma samples. A caller that
# draws only a region pads it by this much.
DEBLOCK_MARGIN = 2 * DEBLOCK_REACH

# The frames that a worker filters in one task.
_FRAMES_PER_TASK = 16
# Below, a "size" is the signed height of a jump, in sixths of a grey level.
_SIZE_PER_LEVEL = 6
_MAX_SIZE = _SIZE_PER_LEVEL * 255
# The test of an edge spans this many samples on each side, of which it reads three (see _jump_size).
_MEASURED_SAMPLES = 4
# Samples are prefetched this many rows ahead, one cache line at a time.
_PREFETCH_ROWS = 8
_CACHE_LINE_BYTES = 64
# Added in place of 0.5 when rounding, so that exact halves go toward zero. Unrounded changes are multiples of
# 1/192, so no other value is affected.
_ALMOST_HALF = 0.4975


def deblock(
    plane: np.ndarray, is_chroma: bool, area: Region, thresholds: tuple[int, int], workers: Workers
) -> None:
    """Filter, in place, the edges that lie in this area of a uint8 (T, H, W) plane.

    Each frame must be contiguous in memory, and ``area`` is in this plane's own samples. An edge near the
    area's rim reads and changes samples beyond it.

    ``thresholds`` is the largest jump that is filtered, and the most roughness beside it, both in levels. The
    encoder chooses them for each chunk. A largest jump of 0 turns the filter off.
    """
    max_jump, max_roughness = thresholds
    grid = DEBLOCK_GRID // 2 if is_chroma else DEBLOCK_GRID
    changes = _change_table(DEBLOCK_REACH // 2 if is_chroma else DEBLOCK_REACH)

    def filter_batch(start: int) -> None:
        frames = plane[start : start + _FRAMES_PER_TASK]
        _filter_frames(frames, np.array(area), grid, changes, max_jump, max_roughness)

    frame_count = len(plane) if max_jump else 0
    workers.map(filter_batch, range(0, frame_count, _FRAMES_PER_TASK))


@functools.cache
def _change_table(reach: int) -> np.ndarray:
    """Return what is added to each of the 2 x reach samples across an edge, for each size of jump.

    The row for a jump has the index ``size + _MAX_SIZE``. The changes fall linearly with the distance from
    the edge, so the jump becomes a ramp. Before the edge, each is
    size / 6 x (reach - distance - 1/2) / (2 x reach), rounded with halves toward zero. After the edge, they
    are mirrored and negated.
    """
    size, distance = np.ogrid[-_MAX_SIZE : _MAX_SIZE + 1, :reach]
    # That formula over the denominator 24 x reach. Adding 1 less than half the denominator does the rounding.
    half = np.sign(size) * ((abs(size) * (2 * (reach - distance) - 1) + 12 * reach - 1) // (24 * reach))
    return np.hstack([half[:, ::-1], -half]).astype(np.int16)


@kernel
def _filter_frames(
    plane: np.ndarray, area: np.ndarray, grid: int, changes: np.ndarray, max_jump: int, max_roughness: int
) -> None:
    """Filter each frame's vertical edges, then its horizontal ones. ``area`` is x, y, width and height."""
    _, height, width = plane.shape
    reach = changes.shape[1] // 2
    left = area[0]
    top = area[1]
    right = min(area[0] + area[2], width)
    bottom = min(area[1] + area[3], height)
    # The grid lines in the area that have at least ``reach`` samples of the picture on each side.
    edge_columns = range(max(grid, -(-left // grid) * grid), min(right, width - reach + 1), grid)
    edge_rows = range(max(grid, -(-top // grid) * grid), min(bottom, height - reach + 1), grid)
    sizes = np.empty(width, np.int16)
    jump_columns = np.empty(width, np.uint32)

    for t in range(len(plane)):
        samples = plane[t].ravel()

        # In each row, list the vertical edges that have a jump, and then add their rows of the table.
        for y in range(top, bottom):
            count = 0
            for x in range(left, right, _CACHE_LINE_BYTES):
                prefetch(samples, (y + _PREFETCH_ROWS) * width + x)
            for x in edge_columns:
                start = uint64(y * width + x - _MEASURED_SAMPLES)
                size = _jump_size(samples, start, max_jump, max_roughness, stride=uint64(1))
                sizes[uint64(count)] = size
                jump_columns[uint64(count)] = x
                count += size != 0
            for k in range(count):
                start = uint64(y * width + jump_columns[k] - reach)
                row = uint64(sizes[k] + _MAX_SIZE)
                for i in range(uint64(2 * reach)):
                    samples[start + i] = _add_clipped(samples[start + i], changes[row, i])

        # A horizontal edge is done a whole row at a time, in float arithmetic that gives the table's values.
        for y in edge_rows:
            start = uint64((y - _MEASURED_SAMPLES) * width + left)
            stride = uint64(width)
            for x in range(uint64(right - left)):
                sizes[x] = _jump_size(samples, start + x, max_jump, max_roughness, stride)
            for row in range(2 * reach):
                ramp = 2 * row + 1 if row < reach else 2 * row + 1 - 4 * reach
                start = uint64((y - reach + row) * width + left)
                fraction = np.float32(ramp / (24 * reach))
                for x in range(uint64(right - left)):
                    samples[start + x] = _add_clipped(
                        samples[start + x], _round_change(np.float32(sizes[x]) * fraction)
                    )


@inner_kernel
def _round_change(value: np.float32) -> int:
    """Round a multiple of 1/192, with halves toward zero."""
    return int32(value + np.copysign(np.float32(_ALMOST_HALF), value))


@inner_kernel
def _add_clipped(sample: int, change: int) -> int:
    return min(max(int16(sample + change), int16(0)), int16(255))


@inner_kernel
def _jump_size(samples: np.ndarray, start: int, max_jump: int, max_roughness: int, stride: int) -> int:
    """Return the jump in the middle of the 8 samples from ``start``, less the slope around it, in sixths.

    It is 0 if the edge is not to be filtered. As in H.264, p0 to p3 lie before the edge and q0 to q3 after,
    with p0 and q0 next to it. ``p0 - p3`` and ``q3 - q0`` each span three steps, so their sum is the mean
    slope of the two sides, in sixths of a level for each step.
    """
    p3 = int32(samples[start])
    p1 = int32(samples[start + uint64(2) * stride])
    p0 = int32(samples[start + uint64(3) * stride])
    q0 = int32(samples[start + uint64(4) * stride])
    q1 = int32(samples[start + uint64(5) * stride])
    q3 = int32(samples[start + uint64(7) * stride])
    size = int32(_SIZE_PER_LEVEL * (q0 - p0) - (p0 - p3) - (q3 - q0))
    roughness = int32(abs(int32(p0 - p1)) + abs(int32(p1 - p3)) + abs(int32(q0 - q1)) + abs(int32(q1 - q3)))
    # Multiplying by the conditions keeps the caller's loop free of branches.
    return int32(
        size
        * (
            (abs(size) > _SIZE_PER_LEVEL)
            & (abs(size) <= int32(_SIZE_PER_LEVEL * max_jump))
            & (roughness <= int32(max_roughness))
        )
    )
