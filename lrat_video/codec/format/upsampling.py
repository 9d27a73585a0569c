"""Draw a coarse chunk's scene: a full-size still, plus the upsampled change of a quarter-size picture.

See docs/format.md, "Coarse chunks". The still is the chunk's background. The chunk's low-rank layer gives
frames of a quarter of the width and height, called ``small`` here. ``base`` is the still at that size, from
``downsample_4x``. The change from ``base`` to ``small`` is upsampled 4x by a separable five-tap filter, first
across and then down, and added to the still.

The kernels work on ``Lanes``, which are SIMD vectors of 32 values (see ``base/simd.py``).
"""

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

# The filter's taps, out of 256. Along an axis, each small sample becomes four full-size ones, its phases, and
# each phase has a row here. The mean of the four is the small sample, so downsampling the result gives
# ``small`` again, apart from rounding and clipping.
UPSAMPLING_TAPS = np.array(
    [[-19, 93, 224, -52, 10], [-1, 4, 288, -45, 10], [10, -45, 288, 4, -1], [10, -52, 224, 93, -19]], np.int32
)
# How far the filter reaches to each side, in full-size samples.
UPSAMPLING_REACH = 8

# The filter's reach in small samples: to one side, and to both sides together.
_RADIUS = 2
_BORDER = 4
# Rows that were upsampled across wait in a ring, which is indexed with this mask.
_RING_ROWS = 8
_RING_MASK = 7
# The format shifts each product of the vertical pass right by 8 bits, but multiply_high shifts by 16. So the
# samples and the taps are scaled up by these factors, whose product is 256.
_SAMPLE_GAIN = 4
_TAP_GAIN = 64
# Sixteenths of a level that are added before the vertical pass is rounded down: 8 to round to nearest, and 2
# to make up for its five products, each of which was rounded down.
_VERTICAL_ROUNDING = 10


def downsample_4x(plane: np.ndarray) -> np.ndarray:
    """Return the rounded mean of each 4x4 square of a uint8 plane. The edges repeat to fill the last ones."""
    height, width = plane.shape
    padded = np.pad(plane, ((0, -height % 4), (0, -width % 4)), "edge").astype(np.uint16)
    rows = padded[::4] + padded[1::4] + padded[2::4] + padded[3::4]
    return ((rows[:, ::4] + rows[:, 1::4] + rows[:, 2::4] + rows[:, 3::4] + 8) >> 4).astype(np.uint8)


def upsample_onto_still(
    small: np.ndarray, base: np.ndarray, still: np.ndarray, area: Region, out: np.ndarray
) -> None:
    """Write an area of one plane of a frame to the uint8 (H, W) ``out``.

    ``small`` is the frame at quarter size, ``still`` is (H, W), and ``base`` is ``downsample_4x(still)``.
    Up to 3 samples above and to the left of the area, and up to 31 to its right, may be overwritten too.
    """
    right = min(area.x + area.width, out.shape[1])
    bottom = min(area.y + area.height, out.shape[0])
    if right > area.x and bottom > area.y:
        _upsample_picture(small, base, still, np.array([area.x // 4, area.y // 4, right, bottom]), out)


@kernel
def _upsample_picture(
    small: np.ndarray, base: np.ndarray, still: np.ndarray, edges: np.ndarray, out: np.ndarray
) -> None:
    """Write ``still`` plus the upsampled ``small - base`` to an area of ``out``. All are uint8 and 2-D.

    ``edges`` has the area's left and top in small samples, and its right and bottom in full-size ones.
    """
    left = edges[0]
    top = edges[1]
    right = edges[2]
    bottom = edges[3]
    columns = (right + 3) // 4 - left
    rows = (bottom + 3) // 4 - top
    columns += -columns % LANES
    change = np.empty((1, columns + _BORDER), np.int16)
    ring = np.empty((_RING_ROWS, 4 * columns), np.int16)

    # Each small row is upsampled across. From the fifth on, the last five give four rows of the output.
    for row in range(rows + _BORDER):
        y = min(max(top + row - _RADIUS, 0), len(base) - 1)
        out_y = 4 * (top + row - _BORDER)
        _upsample_across(small[y], base[y], left, change, ring, row & _RING_MASK)
        for x in range(0, right - 4 * left if row >= _BORDER else 0, LANES):
            a = load_lanes(ring, (row - 4) & _RING_MASK, x)
            b = load_lanes(ring, (row - 3) & _RING_MASK, x)
            c = load_lanes(ring, (row - 2) & _RING_MASK, x)
            d = load_lanes(ring, (row - 1) & _RING_MASK, x)
            e = load_lanes(ring, row & _RING_MASK, x)
            for phase in range(4):
                if out_y + phase < bottom:
                    still_samples = cast_lanes(load_partial_lanes(still, out_y + phase, 4 * left + x), int16)
                    value = min(max(still_samples + _filter_down(a, b, c, d, e, phase), 0), 255)
                    store_lanes(out, out_y + phase, 4 * left + x, cast_lanes(value, uint8))


@inlined_kernel
def _filter_down(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, phase: int) -> Lanes:
    """Return the change in one full-size row, in levels, from the five nearest rows of the ring."""
    total = (
        multiply_high(a, _TAP_GAIN * UPSAMPLING_TAPS[phase, 0])
        + multiply_high(b, _TAP_GAIN * UPSAMPLING_TAPS[phase, 1])
        + multiply_high(c, _TAP_GAIN * UPSAMPLING_TAPS[phase, 2])
    )
    return (
        total
        + multiply_high(d, _TAP_GAIN * UPSAMPLING_TAPS[phase, 3])
        + multiply_high(e, _TAP_GAIN * UPSAMPLING_TAPS[phase, 4])
        + _VERTICAL_ROUNDING
    ) >> 4


@inner_kernel
def _upsample_across(
    small_row: np.ndarray, base_row: np.ndarray, left: int, change: np.ndarray, ring: np.ndarray, slot: int
) -> None:
    """Upsample one small row's change, from column ``left`` on, into ``ring[slot]``.

    The result is in sixteenths of a level, times _SAMPLE_GAIN. ``change`` is int16 (1, N) scratch space.
    """
    start = max(_RADIUS - left, 0)
    stop = min(change.size, len(small_row) + _RADIUS - left)
    for i in range(uint64(stop - start)):
        x = uint64(left + start - _RADIUS) + i
        change[0, uint64(start) + i] = int16(small_row[x]) - int16(base_row[x])
    # Beyond the picture, its first and last columns repeat.
    for k in range(start):
        change[0, k] = change[0, start]
    for k in range(stop, change.size):
        change[0, k] = change[0, stop - 1]

    for k in range(0, change.size - _BORDER, LANES):
        a = load_lanes(change, 0, k)
        b = load_lanes(change, 0, k + 1)
        c = load_lanes(change, 0, k + 2)
        phase0, phase1, phase2, phase3 = _all_phases(
            a, b, c, load_lanes(change, 0, k + 3), load_lanes(change, 0, k + 4)
        )
        store_lanes(
            ring,
            slot,
            4 * k,
            interleave(
                interleave(_to_ring_units(phase0), _to_ring_units(phase2)),
                interleave(_to_ring_units(phase1), _to_ring_units(phase3)),
            ),
        )


@inlined_kernel
def _to_ring_units(totals: Lanes) -> Lanes:
    """Round 256ths of a level to sixteenths, and scale those by _SAMPLE_GAIN, as int16."""
    return cast_lanes((totals + 8) >> 4, int16) * _SAMPLE_GAIN


@inlined_kernel
def _all_phases(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Apply each row of the taps to five samples. The rows mirror each other, which halves the products."""
    phase0, phase3 = _mirrored_phases(a, b, c, d, e, phase=0)
    phase1, phase2 = _mirrored_phases(a, b, c, d, e, phase=1)
    return phase0, phase1, phase2, phase3


@inlined_kernel
def _mirrored_phases(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes, phase: int) -> tuple[Lanes, Lanes]:
    """Return the int32 sums for ``phase`` and 3 - ``phase``, from the even and the odd part of their taps."""
    outer = UPSAMPLING_TAPS[phase, 0] + UPSAMPLING_TAPS[phase, 4]
    inner = UPSAMPLING_TAPS[phase, 1] + UPSAMPLING_TAPS[phase, 3]
    middle = 2 * UPSAMPLING_TAPS[phase, 2]
    even = cast_lanes(a + e, int32) * outer + cast_lanes(b + d, int32) * inner + cast_lanes(c, int32) * middle
    odd_outer = cast_lanes(a - e, int32) * (UPSAMPLING_TAPS[phase, 0] - UPSAMPLING_TAPS[phase, 4])
    odd_inner = cast_lanes(b - d, int32) * (UPSAMPLING_TAPS[phase, 1] - UPSAMPLING_TAPS[phase, 3])
    odd = odd_outer + odd_inner
    return (even + odd) >> 1, (even - odd) >> 1
