"""A coarse chunk's frame: a full-size still, plus the enlarged change of a quarter-size picture."""

import numpy as np

from ...base.clip import Region
from ...base.jit import inlined_kernel, inner_kernel, int16, int32, kernel, uint8, uint64
from ...base.simd import (
    LANES,
    Lanes,
    cast_lanes,
    interleave,
    load_lanes,
    load_partial_lanes,
    multiply_high,
    store_lanes,
)

UPSAMPLING_TAPS = np.array(
    [[-19, 93, 224, -52, 10], [-1, 4, 288, -45, 10], [10, -45, 288, 4, -1], [10, -52, 224, 93, -19]], np.int32
)
"""Out of 256, for each of the four samples that one becomes. Their mean is that one, so the means of a
frame's 4x4 squares are what the quarter-size picture says."""
UPSAMPLING_REACH = 8
"""In full-size samples."""


def downsample_4x(plane: np.ndarray) -> np.ndarray:
    """The rounded mean of each 4x4 square. The last row and column repeat to fill theirs."""
    height, width = plane.shape
    padded = np.pad(plane, ((0, -height % 4), (0, -width % 4)), "edge").astype(np.uint16)
    rows = padded[::4] + padded[1::4] + padded[2::4] + padded[3::4]
    return ((rows[:, ::4] + rows[:, 1::4] + rows[:, 2::4] + rows[:, 3::4] + 8) >> 4).astype(np.uint8)


def upsample_onto_still(
    small: np.ndarray, base: np.ndarray, still: np.ndarray, area: Region, out: np.ndarray
) -> None:
    """Write an area of each frame of one plane, and up to 31 samples to its right.

    ``base`` is the still, quartered."""
    right, bottom = min(area.x + area.width, out.shape[2]), min(area.y + area.height, out.shape[1])
    if right > area.x and bottom > area.y:
        count = 1 if len(small) > 1 and (small[1:] == small[0]).all() else len(small)
        for t in range(count):
            upsample_picture(
                small[t], base, still, np.array([area.x // 4, area.y // 4, right, bottom]), out[t]
            )
        out[count:, *area.window] = out[0, *area.window]


@kernel
def upsample_picture(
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
                load_lanes(wide, (row - 4) & 7, x),
                load_lanes(wide, (row - 3) & 7, x),
                load_lanes(wide, (row - 2) & 7, x),
            )
            d, e = load_lanes(wide, (row - 1) & 7, x), load_lanes(wide, row & 7, x)
            for phase in range(4):
                if first + phase < bottom:
                    under = cast_lanes(load_partial_lanes(still, first + phase, 4 * left + x), int16)
                    value = min(max(under + _down(a, b, c, d, e, phase), 0), 255)
                    store_lanes(out, first + phase, 4 * left + x, cast_lanes(value, uint8))


@inlined_kernel
def _down(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, phase: int) -> Lanes:
    """The change in one row, from the five nearest that were enlarged across."""
    total = (
        multiply_high(a, 64 * UPSAMPLING_TAPS[phase, 0])
        + multiply_high(b, 64 * UPSAMPLING_TAPS[phase, 1])
        + multiply_high(c, 64 * UPSAMPLING_TAPS[phase, 2])
    )
    return (
        total
        + multiply_high(d, 64 * UPSAMPLING_TAPS[phase, 3])
        + multiply_high(e, 64 * UPSAMPLING_TAPS[phase, 4])
        + 10
    ) >> 4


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
        a, b, c = load_lanes(change, 0, k), load_lanes(change, 0, k + 1), load_lanes(change, 0, k + 2)
        p, q, r, s = _four(a, b, c, load_lanes(change, 0, k + 3), load_lanes(change, 0, k + 4))
        store_lanes(
            wide,
            row,
            4 * k,
            interleave(
                interleave(_sixteenths(p), _sixteenths(r)), interleave(_sixteenths(q), _sixteenths(s))
            ),
        )


@inlined_kernel
def _sixteenths(totals: Lanes) -> Lanes:
    return cast_lanes((totals + 8) >> 4, int16) * 4


@inlined_kernel
def _four(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The taps on five samples. Their rows mirror each other, which halves the products."""
    first, last = _mirrored_pair(a, b, c, d, e, 0)
    second, third = _mirrored_pair(a, b, c, d, e, 1)
    return first, second, third, last


@inlined_kernel
def _mirrored_pair(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, k: int) -> tuple[Lanes, Lanes]:
    outer, inner, middle = (
        UPSAMPLING_TAPS[k, 0] + UPSAMPLING_TAPS[k, 4],
        UPSAMPLING_TAPS[k, 1] + UPSAMPLING_TAPS[k, 3],
        2 * UPSAMPLING_TAPS[k, 2],
    )
    even = cast_lanes(a + e, int32) * outer + cast_lanes(b + d, int32) * inner + cast_lanes(c, int32) * middle
    odd = cast_lanes(a - e, int32) * (UPSAMPLING_TAPS[k, 0] - UPSAMPLING_TAPS[k, 4]) + cast_lanes(
        b - d, int32
    ) * (UPSAMPLING_TAPS[k, 1] - UPSAMPLING_TAPS[k, 3])
    return (even + odd) >> 1, (even - odd) >> 1
