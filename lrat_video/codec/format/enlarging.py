"""A coarse chunk's frame: a full-size still, plus the enlarged change of a quarter-size picture."""

import numpy as np

from ...base.clip import Region
from ...base.jit import int32, kernel, uint64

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
    _enlarge(small, base, still, TAPS, np.array([area.x // 4, area.y // 4, right, bottom]), out)


@kernel
def _enlarge(
    small: np.ndarray,
    base: np.ndarray,
    still: np.ndarray,
    taps: np.ndarray,
    edges: np.ndarray,
    out: np.ndarray,
) -> None:
    """``edges`` has the left and top in small samples, and the right and bottom in full-size ones."""
    left, top, right, bottom = edges[0], edges[1], edges[2], edges[3]
    columns, rows = (right + 3) // 4 - left, (bottom + 3) // 4 - top
    change, wide = np.empty(columns + 4, np.int32), np.empty((rows + 4, 4 * columns), np.int16)
    for t in range(len(small)):
        for row in range(rows + 4):
            y = min(max(top + row - 2, 0), len(base) - 1)
            now, then, line = small[t, y], base[y], wide[row]
            for i in range(columns + 4):
                x = uint64(min(max(left + i - 2, 0), len(then) - 1))
                change[i] = int32(now[x]) - int32(then[x])
            for i in range(uint64(columns)):
                for phase in range(4):
                    total = int32(8)
                    for k in range(5):
                        total = int32(total + taps[phase, k] * change[i + uint64(k)])
                    line[uint64(4) * i + uint64(phase)] = total >> 4
        for y in range(4 * top, bottom):
            own, row = taps[y & 3], y // 4 - top
            a, b, c, d, e = wide[row], wide[row + 1], wide[row + 2], wide[row + 3], wide[row + 4]
            ka, kb, kc, kd, ke = own[0], own[1], own[2], own[3], own[4]
            under, target = still[y, 4 * left :], out[t, y, 4 * left :]
            for i in range(uint64(right - 4 * left)):
                total = int32(ka * a[i] + kb * b[i] + kc * c[i] + kd * d[i] + ke * e[i] + 2048)
                target[i] = min(max(int32(int32(total >> 12) + int32(under[i])), int32(0)), int32(255))
