"""The kernels that bring a full-size frame down to its 4x4 patches. They take four rows at a time."""

import numpy as np

from ..base.jit import float32, inlined_kernel, inner_kernel, int16, int32, kernel, uint8, uint16, uint64
from ..base.lanes import (
    LANES,
    Lanes,
    cast_lanes,
    first_lanes_mask,
    group_sums,
    load_lanes,
    pair_square_sums,
    prefetch_rows,
    store_lanes,
)
from .patch_energy import PATCH
from .patches import box_blur_3x3, pool_to_cells

_MOST = np.float32(65535)


@kernel
def reduce_luma(
    frame: np.ndarray,
    before: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    small: np.ndarray,
    found: tuple[np.ndarray, np.ndarray, np.ndarray],
    cells: np.ndarray,
) -> None:
    """``found`` gets each patch's mean difference from the lit still, its square, and that from ``before``.

    ``cells`` gets the first of those for each cell.
    """
    gain, offset, (differences, squares, jumps) = light[0], light[1], found
    for row in range(len(small)):
        for x in range(0, frame.shape[1], LANES):
            prefetch_rows(frame, PATCH * (row + 1), PATCH, x)
            total = difference = first_lanes_mask(0)
            square = jump = pair_square_sums(total)
            for y in range(PATCH):
                now = cast_lanes(load_lanes(frame, PATCH * row + y, x), int16)
                scene = (cast_lanes(load_lanes(still, PATCH * row + y, x), int32) * gain + offset) >> 10
                error = now - min(max(cast_lanes(scene, int16), 0), 255)
                total, difference, square = total + now, difference + error, square + pair_square_sums(error)
                jump += pair_square_sums(now - cast_lanes(load_lanes(before, PATCH * row + y, x), int16))
            store_lanes(
                differences, row, x // PATCH, _means(group_sums(cast_lanes(difference, int32), PATCH))
            )
            store_lanes(squares, row, x // PATCH, _means(group_sums(square, 2)))
            store_lanes(jumps, row, x // PATCH, cast_lanes(group_sums(jump, 2) >> 4, uint16))
            store_lanes(small, row, x // PATCH, _rounded_means(group_sums(cast_lanes(total, int32), PATCH)))
    pool_to_cells(differences, False, cells)


@kernel
def reduce_chroma(
    frames: tuple[np.ndarray, ...],
    stills: tuple[np.ndarray, ...],
    lights: np.ndarray,
    smalls: tuple[np.ndarray, ...],
    energy: np.ndarray,
) -> None:
    """``energy`` gets the squares of the patches' differences from the lit ``stills``, of quarter size."""
    means, energy[:] = np.empty_like(energy), 0
    for number in range(2):
        frame, still, gain, offset = frames[number], stills[number], lights[number, 0], lights[number, 1]
        for row in range(len(energy)):
            for x in range(0, frame.shape[1], LANES):
                prefetch_rows(frame, PATCH * (row + 2), PATCH, x)
                columns = first_lanes_mask(0)
                for y in range(PATCH):
                    columns += cast_lanes(load_lanes(frame, PATCH * row + y, x), int16)
                total = group_sums(cast_lanes(columns, int32), PATCH)
                store_lanes(means, row, x // PATCH, _means(total))
                store_lanes(smalls[number], row, x // PATCH, _rounded_means(total))
            for x in range(means.shape[1]):
                difference = means[row, x] - (gain * still[row, x] + offset)
                energy[row, x] += difference * difference


@inlined_kernel
def _means(totals: Lanes) -> Lanes:
    return cast_lanes(totals, float32) * (1 / PATCH**2)


@inlined_kernel
def _rounded_means(totals: Lanes) -> Lanes:
    return cast_lanes((totals + 8) >> 4, uint8)


@kernel
def subtract_local_light(
    means: np.ndarray,
    squares: np.ndarray,
    light: np.ndarray,
    colour: np.ndarray,
    energies: np.ndarray,
    blobs: np.ndarray,
) -> None:
    """One frame of ``Reduced``'s arrays, from ``reduce_luma``'s, which this spoils, and each patch's light."""
    height, width = energies.shape
    wide = np.empty(2 * colour.shape[1], np.float32)
    for y in range(height):
        for i in range(uint64(colour.shape[1] if y % 2 == 0 else 0)):
            wide[uint64(2) * i] = wide[uint64(2) * i + uint64(1)] = colour[y // 2, i]
        for x in range(width):
            own = light[y, x]
            energies[y, x] = _whole(squares[y, x] + own * (own - float32(2) * means[y, x]) + wide[x])
        for x in range(width):
            means[y, x] -= light[y, x]
    box_blur_3x3(means, squares)
    for y in range(height):
        for x in range(width):
            blobs[y, x] = _whole(squares[y, x] * squares[y, x])


@inner_kernel
def _whole(energy: float) -> int:
    return max(int32(energy if energy < _MOST else _MOST), int32(0))
