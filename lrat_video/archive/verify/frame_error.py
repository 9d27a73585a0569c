"""How far a frame read back is from its original. No code is shared with the encoder's measures."""

import numpy as np

from ...base.clip import Colour
from ...base.jit import float32, inner_kernel, int32, kernel, uint64
from ...base.planes import Planes
from ...codec.container.header import Header
from ...codec.format.grids import cell_side


def measure_frame_errors(
    original: Planes, result: Planes, theirs: Colour, header: Header
) -> tuple[float, float]:
    """The squared error of luma, and the mean square of the worst cell in any plane that both have.

    For a coarse scene, a cell's is that of its sixteen means.
    """
    found = []
    for number, (a, b) in enumerate(zip(original, result, strict=False)):
        side, colours = cell_side(number), (Colour(), Colour()) if number else (theirs, header.clip.colour)
        ranges = np.array([(16 * one.limited, one.luma_per_level) for one in colours], np.float32)
        patch = (0,) * (side // 4 if header.metadata.is_coarse else 1)
        found.append(_errors(_read_only(a), _read_only(b), ranges, patch, side))
    return found[0][0], max(worst for _, worst in found)


def _read_only(plane: np.ndarray) -> np.ndarray:
    """So that one kernel serves, whoever owns the samples."""
    view = np.ascontiguousarray(plane).view()
    view.flags.writeable = False
    return view


@inner_kernel
def _in_full_range(sample: int, black: float, level: float) -> int:
    return min(max(int32((float32(sample) - black) * level + float32(0.5)), int32(0)), int32(255))


@kernel
def _errors(
    a: np.ndarray, b: np.ndarray, ranges: np.ndarray, patch: tuple[int, ...], side: int
) -> tuple[int, float]:
    """``ranges`` has each plane's black and level. A patch is as wide as ``patch`` is long."""
    (height, width), size = a.shape, len(patch)
    across, total, worst = -(-width // size), 0, 0.0
    columns, squares = np.zeros(across * size, np.int32), np.empty(across, np.float32)
    widths = np.minimum(width - size * np.arange(across), size).astype(np.float32)
    a_black, a_level, b_black, b_level = ranges[0, 0], ranges[0, 1], ranges[1, 0], ranges[1, 1]
    for top in range(0, height, side):
        bottom, squares[:] = min(top + side, height), 0
        for first in range(top, bottom, size):
            tall, columns[:] = min(size, bottom - first), 0
            for y in range(uint64(first), uint64(first + tall)):
                row = int32(0)
                for x in range(uint64(width)):
                    error = int32(
                        _in_full_range(a[y, x], a_black, a_level) - _in_full_range(b[y, x], b_black, b_level)
                    )
                    columns[x] += error
                    row = int32(row + error * error)
                total += row
            for i in range(uint64(across)):
                error = int32(0)
                for k in range(size):
                    error = int32(error + columns[uint64(size) * i + uint64(k)])
                squares[i] += (float32(error) / (widths[i] * float32(tall))) ** 2
        down = -(-(bottom - top) // size)
        for left in range(0, across, side // size):
            right, cell = min(left + side // size, across), 0.0
            for i in range(uint64(left), uint64(right)):
                cell += squares[i]
            worst = max(worst, cell / (down * (right - left)))
    return total, worst
