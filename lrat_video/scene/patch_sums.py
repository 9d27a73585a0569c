"""The kernels that bring a full-size frame down to its 4x4 patches. They take four rows at a time."""

import numpy as np

from ..base.jit import float32, inlined_kernel, inner_kernel, int16, int32, kernel, uint8, uint16, uint64
from ..base.lanes import LANES, Lanes, below, cast, fetch, put, squared, sums, take
from .patch_energy import PATCH
from .patches import blur, fold

_MOST = np.float32(65535)


@kernel
def sum_luma(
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
            fetch(frame, PATCH * (row + 1), PATCH, x)
            total = difference = below(0)
            square = jump = squared(total)
            for y in range(PATCH):
                now = cast(take(frame, PATCH * row + y, x), int16)
                scene = (cast(take(still, PATCH * row + y, x), int32) * gain + offset) >> 10
                error = now - min(max(cast(scene, int16), 0), 255)
                total, difference, square = total + now, difference + error, square + squared(error)
                jump += squared(now - cast(take(before, PATCH * row + y, x), int16))
            put(differences, row, x // PATCH, _means(sums(cast(difference, int32), PATCH)))
            put(squares, row, x // PATCH, _means(sums(square, 2)))
            put(jumps, row, x // PATCH, cast(sums(jump, 2) >> 4, uint16))
            put(small, row, x // PATCH, _rounded_means(sums(cast(total, int32), PATCH)))
    fold(differences, False, cells)


@kernel
def sum_chroma(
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
                fetch(frame, PATCH * (row + 2), PATCH, x)
                columns = below(0)
                for y in range(PATCH):
                    columns += cast(take(frame, PATCH * row + y, x), int16)
                total = sums(cast(columns, int32), PATCH)
                put(means, row, x // PATCH, _means(total))
                put(smalls[number], row, x // PATCH, _rounded_means(total))
            for x in range(means.shape[1]):
                difference = means[row, x] - (gain * still[row, x] + offset)
                energy[row, x] += difference * difference


@inlined_kernel
def _means(totals: Lanes) -> Lanes:
    return cast(totals, float32) * (1 / PATCH**2)


@inlined_kernel
def _rounded_means(totals: Lanes) -> Lanes:
    return cast((totals + 8) >> 4, uint8)


@kernel
def without_light(
    means: np.ndarray,
    squares: np.ndarray,
    light: np.ndarray,
    colour: np.ndarray,
    energies: np.ndarray,
    blobs: np.ndarray,
) -> None:
    """One frame of ``Reduced``'s arrays, from ``sum_luma``'s, which this spoils, and each patch's light."""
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
    blur(means, squares)
    for y in range(height):
        for x in range(width):
            blobs[y, x] = _whole(squares[y, x] * squares[y, x])


@inner_kernel
def _whole(energy: float) -> int:
    return max(int32(energy if energy < _MOST else _MOST), int32(0))
