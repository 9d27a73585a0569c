"""A coarse chunk's frame: a full-size still, plus the enlarged change of a quarter-size picture."""

import numpy as np

from ...base.clip import Region
from ...base.jit import inner_kernel, int32, kernel, uint64

TAPS = np.array(
    [[-19, 93, 224, -52, 10], [-1, 4, 288, -45, 10], [10, -45, 288, 4, -1], [10, -52, 224, 93, -19]], np.int32
)
"""Out of 256, for each of the four samples that one becomes. Their mean is that one, so the means of a
frame's 4x4 squares are what the quarter-size picture says."""
REACH = 8
"""In full-size samples."""


def quartered(plane: np.ndarray) -> np.ndarray:
    """The rounded mean of each 4x4 square. The last row and column repeat to fill theirs."""
    height, width = plane.shape
    padded = np.pad(plane, ((0, -height % 4), (0, -width % 4)), "edge").astype(np.uint16)
    rows = padded[::4] + padded[1::4] + padded[2::4] + padded[3::4]
    return ((rows[:, ::4] + rows[:, 1::4] + rows[:, 2::4] + rows[:, 3::4] + 8) >> 4).astype(np.uint8)


def enlarge(small: np.ndarray, base: np.ndarray, still: np.ndarray, area: Region, out: np.ndarray) -> None:
    """Write an area of each frame of one plane. ``base`` is the still, quartered."""
    right, bottom = min(area.x + area.width, out.shape[2]), min(area.y + area.height, out.shape[1])
    if right > area.x and bottom > area.y:
        count = 1 if len(small) > 1 and (small[1:] == small[0]).all() else len(small)
        _enlarge(small[:count], base, still, np.array([area.x // 4, area.y // 4, right, bottom]), out)
        out[count:, *area.window] = out[0, *area.window]


@kernel
def _enlarge(
    small: np.ndarray, base: np.ndarray, still: np.ndarray, edges: np.ndarray, out: np.ndarray
) -> None:
    """``edges`` has the left and top in small samples, and the right and bottom in full-size ones."""
    left, top, right, bottom = edges[0], edges[1], edges[2], edges[3]
    columns, rows = (right + 3) // 4 - left, (bottom + 3) // 4 - top
    change, wide = np.empty(columns + 4, np.int32), np.empty((8, 4 * columns), np.int32)
    spare, start = np.empty((4, 4 * columns), np.uint8), uint64(4 * left)
    for t in range(len(small)):
        for row in range(rows + 4):
            y = min(max(top + row - 2, 0), len(base) - 1)
            _widen(small[t, y], base[y], left, change, wide[row & 7])
            if row < 4:
                continue
            first = 4 * (top + row - 4)
            a, b, c = uint64((row - 4) & 7), uint64((row - 3) & 7), uint64((row - 2) & 7)
            d, e = uint64((row - 1) & 7), uint64(row & 7)
            for i in range(uint64(right - 4 * left)):
                totals = _four(wide[a, i], wide[b, i], wide[c, i], wide[d, i], wide[e, i])
                for k in range(4):
                    under = still[uint64(min(first + k, bottom - 1)), start + i]
                    value = int32(int32(int32(totals[k] + 2048) >> 12) + int32(under))
                    spare[k, i] = min(max(value, int32(0)), int32(255))
            for k in range(min(4, bottom - first)):
                target = out[t, first + k]
                for i in range(uint64(right - 4 * left)):
                    target[start + i] = spare[k, i]


@inner_kernel
def _widen(now: np.ndarray, then: np.ndarray, left: int, change: np.ndarray, line: np.ndarray) -> None:
    """One row's change from ``left`` on, enlarged across, in sixteenths."""
    start, stop = max(2 - left, 0), min(len(change), len(now) + 2 - left)
    for i in range(uint64(stop - start)):
        x = uint64(left + start - 2) + i
        change[uint64(start) + i] = int32(now[x]) - int32(then[x])
    for k in range(start):
        change[k] = change[start]
    for k in range(stop, len(change)):
        change[k] = change[stop - 1]
    for k in range(len(change) - 4):
        totals = _four(change[k], change[k + 1], change[k + 2], change[k + 3], change[k + 4])
        for phase in range(4):
            line[uint64(4 * k + phase)] = int32(totals[phase] + 8) >> 4


@inner_kernel
def _four(a: int, b: int, c: int, d: int, e: int) -> tuple[int, int, int, int]:
    """The taps on five samples. Their rows mirror each other, which halves the products."""
    first, last = _mirrored_pair(a, b, c, d, e, 0)
    second, third = _mirrored_pair(a, b, c, d, e, 1)
    return first, second, third, last


@inner_kernel
def _mirrored_pair(a: int, b: int, c: int, d: int, e: int, k: int) -> tuple[int, int]:
    outer, inner = (
        int32((TAPS[k, 0] + TAPS[k, 4]) * int32(a + e)),
        int32((TAPS[k, 1] + TAPS[k, 3]) * int32(b + d)),
    )
    even = int32(int32(outer + inner) + int32(2 * TAPS[k, 2] * c))
    odd = int32(
        int32((TAPS[k, 0] - TAPS[k, 4]) * int32(a - e)) + int32((TAPS[k, 1] - TAPS[k, 3]) * int32(b - d))
    )
    return int32(int32(even + odd) >> 1), int32(int32(even - odd) >> 1)
