"""A coarse chunk's frame: a full-size still, plus the enlarged change of a quarter-size picture."""

import numpy as np

from ...base.clip import Region
from ...base.jit import inlined_kernel, inner_kernel, int16, int32, kernel, uint8, uint64
from ...base.lanes import LANES, Lanes, cast, put, scaled, take, take_some, woven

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
    """Write an area of each frame of one plane, and up to 31 samples to its right.

    ``base`` is the still, quartered."""
    right, bottom = min(area.x + area.width, out.shape[2]), min(area.y + area.height, out.shape[1])
    if right > area.x and bottom > area.y:
        count = 1 if len(small) > 1 and (small[1:] == small[0]).all() else len(small)
        for t in range(count):
            enlarge_picture(
                small[t], base, still, np.array([area.x // 4, area.y // 4, right, bottom]), out[t]
            )
        out[count:, *area.window] = out[0, *area.window]


@kernel
def enlarge_picture(
    small: np.ndarray, base: np.ndarray, still: np.ndarray, edges: np.ndarray, out: np.ndarray
) -> None:
    """``edges`` has the left and top in small samples, and the right and bottom in full-size ones."""
    left, top, right, bottom = edges[0], edges[1], edges[2], edges[3]
    columns, rows = (right + 3) // 4 - left, (bottom + 3) // 4 - top
    columns += -columns % LANES
    change, wide = np.empty((1, columns + 4), np.int16), np.empty((8, 4 * columns), np.int16)
    for row in range(rows + 4):
        y, first = min(max(top + row - 2, 0), len(base) - 1), 4 * (top + row - 4)
        _widen(small[y], base[y], left, change, wide, row & 7)
        for x in range(0, right - 4 * left if row >= 4 else 0, LANES):
            a, b, c = (
                take(wide, (row - 4) & 7, x),
                take(wide, (row - 3) & 7, x),
                take(wide, (row - 2) & 7, x),
            )
            d, e = take(wide, (row - 1) & 7, x), take(wide, row & 7, x)
            for phase in range(4):
                if first + phase < bottom:
                    under = cast(take_some(still, first + phase, 4 * left + x), int16)
                    value = min(max(under + _down(a, b, c, d, e, phase), 0), 255)
                    put(out, first + phase, 4 * left + x, cast(value, uint8))


@inlined_kernel
def _down(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, phase: int) -> Lanes:
    """The change in one row, from the five nearest that were enlarged across."""
    total = scaled(a, 64 * TAPS[phase, 0]) + scaled(b, 64 * TAPS[phase, 1]) + scaled(c, 64 * TAPS[phase, 2])
    return (total + scaled(d, 64 * TAPS[phase, 3]) + scaled(e, 64 * TAPS[phase, 4]) + 10) >> 4


@inner_kernel
def _widen(
    now: np.ndarray, then: np.ndarray, left: int, change: np.ndarray, wide: np.ndarray, row: int
) -> None:
    """One row's change from ``left`` on, enlarged across: four times its sixteenths."""
    start, stop = max(2 - left, 0), min(change.size, len(now) + 2 - left)
    for i in range(uint64(stop - start)):
        x = uint64(left + start - 2) + i
        change[0, uint64(start) + i] = int16(now[x]) - int16(then[x])
    for k in range(start):
        change[0, k] = change[0, start]
    for k in range(stop, change.size):
        change[0, k] = change[0, stop - 1]
    for k in range(0, change.size - 4, LANES):
        a, b, c = take(change, 0, k), take(change, 0, k + 1), take(change, 0, k + 2)
        p, q, r, s = _four(a, b, c, take(change, 0, k + 3), take(change, 0, k + 4))
        put(
            wide,
            row,
            4 * k,
            woven(woven(_sixteenths(p), _sixteenths(r)), woven(_sixteenths(q), _sixteenths(s))),
        )


@inlined_kernel
def _sixteenths(totals: Lanes) -> Lanes:
    return cast((totals + 8) >> 4, int16) * 4


@inlined_kernel
def _four(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The taps on five samples. Their rows mirror each other, which halves the products."""
    first, last = _mirrored_pair(a, b, c, d, e, 0)
    second, third = _mirrored_pair(a, b, c, d, e, 1)
    return first, second, third, last


@inlined_kernel
def _mirrored_pair(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, k: int) -> tuple[Lanes, Lanes]:
    outer, inner, middle = TAPS[k, 0] + TAPS[k, 4], TAPS[k, 1] + TAPS[k, 3], 2 * TAPS[k, 2]
    even = cast(a + e, int32) * outer + cast(b + d, int32) * inner + cast(c, int32) * middle
    odd = cast(a - e, int32) * (TAPS[k, 0] - TAPS[k, 4]) + cast(b - d, int32) * (TAPS[k, 1] - TAPS[k, 3])
    return (even + odd) >> 1, (even - odd) >> 1
