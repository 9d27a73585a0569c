"""The kernels that bring a full-size frame down to its 4x4 patches. They take four rows at a time."""

import numpy as np

from ..base.jit import float32, inner_kernel, int32, kernel, prefetch, uint64
from .patch_energy import PATCH, lit
from .patches import blur, fold

_MOST = np.float32(65535)


@kernel
def sum_luma(
    frame: np.ndarray,
    before: np.ndarray,
    still: np.ndarray,
    light: np.ndarray,
    small: np.ndarray,
    sums: np.ndarray,
    cells: np.ndarray,
) -> None:
    """``sums`` gets each patch's mean difference from the lit still, its square, and that from ``before``.

    ``cells`` gets the first of those for each cell.
    """
    height, width = frame.shape
    lines, gain, offset = np.empty((4, PATCH * small.shape[1]), np.int32), light[0], light[1]
    for row in range(len(small)):
        fetch_rows(frame, PATCH * (row + 1), PATCH)
        for x in range(uint64(width)):
            samples = differences = squares = jumps = int32(0)
            for k in range(PATCH):
                y = uint64(min(PATCH * row + k, height - 1))
                now = int32(frame[y, x])
                difference, jump = int32(now - lit(still[y, x], gain, offset)), int32(now - before[y, x])
                samples, differences = int32(samples + now), int32(differences + difference)
                squares, jumps = int32(squares + difference * difference), int32(jumps + jump * jump)
            lines[0, x], lines[1, x], lines[2, x], lines[3, x] = differences, squares, jumps, samples
        for k in range(3):
            _means(lines[k], width, sums[k, row])
        _rounded_means(lines[3], width, small[row])
    fold(sums[0], False, cells)


@kernel
def sum_samples(frame: np.ndarray, small: np.ndarray, means: np.ndarray) -> None:
    """Each patch's mean, rounded and as it is."""
    height, width = frame.shape
    line = np.empty(PATCH * small.shape[1], np.int32)
    for row in range(len(small)):
        fetch_rows(frame, PATCH * (row + 2), PATCH)
        for x in range(uint64(width)):
            samples = int32(0)
            for k in range(PATCH):
                samples = int32(samples + frame[uint64(min(PATCH * row + k, height - 1)), x])
            line[x] = samples
        _means(line, width, means[row])
        _rounded_means(line, width, small[row])


@inner_kernel
def _means(line: np.ndarray, width: int, out: np.ndarray) -> None:
    for x in range(width, len(line)):
        line[x] = line[width - 1]
    for i in range(uint64(len(out))):
        out[i] = float32(_across(line, i)) * float32(1 / PATCH**2)


@inner_kernel
def _rounded_means(line: np.ndarray, width: int, out: np.ndarray) -> None:
    for x in range(width, len(line)):
        line[x] = line[width - 1]
    for i in range(uint64(len(out))):
        out[i] = int32(_across(line, i) + 8) >> 4


@inner_kernel
def _across(line: np.ndarray, patch: int) -> int:
    at = uint64(PATCH) * patch
    return int32(line[at] + line[at + uint64(1)] + line[at + uint64(2)] + line[at + uint64(3)])


@kernel
def add_colour(means: np.ndarray, still: np.ndarray, gain: float, offset: float, energy: np.ndarray) -> None:
    """Add the square of one chroma plane's difference from its lit still, at quarter size."""
    for y in range(len(means)):
        for x in range(means.shape[1]):
            difference = means[y, x] - (gain * still[y, x] + offset)
            energy[y, x] += difference * difference


@kernel
def without_light(
    sums: np.ndarray, light: np.ndarray, colour: np.ndarray, energies: np.ndarray, blobs: np.ndarray
) -> None:
    """One frame of ``Reduced``'s arrays, from ``sum_luma``'s, which this spoils, and each patch's light."""
    means, squares, (height, width) = sums[0], sums[1], energies.shape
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


@inner_kernel
def fetch_rows(frame: np.ndarray, first: int, count: int) -> None:
    """A processor that is reading several rows side by side does not foresee the next ones by itself."""
    for at in range(first * frame.shape[1], (first + count) * frame.shape[1], 64):
        prefetch(frame, at)
