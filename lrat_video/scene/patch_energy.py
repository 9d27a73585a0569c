"""The kernels that compare frames with a lit still, and that put it in their place."""

import numpy as np

from ..base.jit import inner_kernel, int32, kernel, uint64

PATCH = 4


def lighting_to_fixed_point(light: np.ndarray) -> np.ndarray:
    """Gains and offsets for kernels, which light a sample as ``(gain * sample + offset) >> 10``."""
    return np.rint(light * 1024 + (0, 512)).astype(np.int32)


@inner_kernel
def apply_lighting(sample: int, gain: int, offset: int) -> int:
    return min(max(int32(int32(gain * int32(sample) + offset) >> 10), int32(0)), int32(255))


@kernel
def measure_cell_energies(
    plane: np.ndarray, still: np.ndarray, light: np.ndarray, side: int, peaks: np.ndarray, totals: np.ndarray
) -> None:
    """Write each cell's squared difference from the lit still, and that of its worst patch."""
    frames, height, width = plane.shape
    columns, across = totals.shape[2], side // PATCH
    line = np.zeros(columns * side, np.int32)
    most, whole = np.zeros(columns * across, np.int32), np.zeros(columns * across, np.int32)
    for t in range(frames):
        gain, offset = light[t, 0], light[t, 1]
        for y in range(height):
            source, scene = plane[t, y], still[y]
            for x in range(width):
                difference = int32(int32(source[x]) - apply_lighting(scene[x], gain, offset))
                line[x] += difference * difference
            if y % PATCH == PATCH - 1 or y == height - 1:
                for i in range(len(most)):
                    at = uint64(PATCH * i)
                    patch = int32(
                        line[at] + line[at + uint64(1)] + line[at + uint64(2)] + line[at + uint64(3)]
                    )
                    most[i] = max(most[i], patch)
                    whole[i] += patch
                for x in range(width):
                    line[x] = 0
            if y % side == side - 1 or y == height - 1:
                for column in range(columns):
                    peak, total = 0, 0
                    for i in range(uint64(column * across), uint64((column + 1) * across)):
                        peak, total = max(peak, most[i]), total + whole[i]
                    peaks[t, y // side, column], totals[t, y // side, column] = peak, total
                for i in range(len(most)):
                    most[i], whole[i] = 0, 0


@kernel
def swap_cells_with_background(
    plane: np.ndarray, still: np.ndarray, light: np.ndarray, places: np.ndarray, kept: np.ndarray, back: bool
) -> None:
    side = kept.shape[1]
    for i in range(len(places)):
        t, top, left = places[i, 0], side * places[i, 1], side * places[i, 2]
        for y in range(top, min(top + side, plane.shape[1])):
            row, scene, own = plane[t, y, left:], still[y, left:], kept[i, y - top]
            for x in range(min(side, len(row))):
                if back:
                    row[x] = own[x]
                else:
                    own[x], row[x] = row[x], apply_lighting(scene[x], light[t, 0], light[t, 1])
