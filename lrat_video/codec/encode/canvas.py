"""The pictures that x264 is given for a patch."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...base.clip import Region
from ...base.jit import fast_inner_kernel, fast_kernel, float32, inner_kernel, int32, uint64
from ..format.grids import cell_side
from ..format.limits import CELL

CellPainter = Callable[[int, Sequence[np.ndarray]], int]
"""Writes a frame's marked cells into a patch's planes, and returns the largest change."""

_REACH, _ROW = 3, 24
_WINDOW = 2 * _REACH + 1
_FADE = 0.25
"""Differences from the scene fade out between the threshold and this share of it."""
_UNCHANGED = 0.3
"""A frame gets no picture if no sample would change by this share of x264's step."""


def patch_pictures(
    paint: CellPainter, start: Sequence[np.ndarray], marks: np.ndarray, qp: float
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """``start``, then each frame's marked cells over what was there before, which costs almost nothing.

    The arrays yielded are reused.
    """
    canvas, frames = [part.copy() for part in start], np.flatnonzero(marks.any(axis=(1, 2))).tolist()
    change, least = 0, _UNCHANGED * 2 ** ((qp - 4) / 6)
    yield frames[0], canvas
    for t in frames:
        change += paint(t, canvas)
        if change > least or t == frames[0]:
            change = 0
            yield t, canvas


def make_cell_painter(
    planes: Sequence[np.ndarray],
    scene: Sequence[np.ndarray],
    box: Region,
    marks: np.ndarray,
    threshold: float,
) -> CellPainter:
    """From whole frames and their decoded scene. It reads only inside the box."""

    def paint(t: int, canvas: Sequence[np.ndarray]) -> int:
        return max(
            _paint(plane[t], behind[t], cell_side(n) * box.x, cell_side(n) * box.y, marks[t], threshold, own)
            for n, (plane, behind, own) in enumerate(zip(planes, scene, canvas, strict=True))
        )

    return paint


@fast_kernel
def _paint(
    frame: np.ndarray,
    scene: np.ndarray,
    left: int,
    top: int,
    marks: np.ndarray,
    threshold: float,
    canvas: np.ndarray,
) -> int:
    side, change, room = len(canvas) // len(marks), 0, allocate_denoise_scratch()
    bounds = top, left, min(top + len(canvas), len(frame)), min(left + canvas.shape[1], frame.shape[1])
    cell = np.empty((side, side), np.uint8)
    for row in range(marks.shape[0]):
        for column in range(marks.shape[1]):
            if marks[row, column]:
                denoise_cell(
                    frame, scene, (top + side * row, left + side * column), bounds, threshold, room, cell
                )
                for y in range(side):
                    for x in range(side):
                        at = uint64(side * row + y), uint64(side * column + x)
                        change = max(change, abs(int32(cell[y, x]) - int32(canvas[at])))
                        canvas[at] = cell[y, x]
    return change


@inner_kernel
def allocate_denoise_scratch() -> np.ndarray:
    """Working memory for ``denoise_cell``."""
    return np.zeros((4, (CELL + _WINDOW) * _ROW), np.float32)


@fast_inner_kernel
def denoise_cell(
    frame: np.ndarray,
    scene: np.ndarray,
    corner: tuple[int, int],
    bounds: tuple[int, int, int, int],
    threshold: float,
    room: np.ndarray,
    cell: np.ndarray,
) -> None:
    """Around an object, where a frame is within ``threshold`` of its scene, it is drawn toward that.

    x264 then has it already, and spends nothing on the noise. Nothing is read beyond the top, left, bottom
    and right ``bounds``. The cell and its surroundings are laid out flat, so that the loops are long.
    """
    side, top, left = len(cell), corner[0] - _REACH, corner[1] - _REACH
    for y in range(side + 2 * _REACH):
        row, at = uint64(min(max(top + y, bounds[0]), bounds[2] - 1)), uint64(_ROW * y)
        if left >= bounds[1] and left + _ROW <= bounds[3]:
            for x in range(_ROW):
                sample = float32(frame[row, uint64(left + x)])
                room[0, at + uint64(x)] = sample
                room[1, at + uint64(x)] = sample - float32(scene[row, uint64(left + x)])
        else:
            for x in range(side + 2 * _REACH):
                column = uint64(min(max(left + x, bounds[1]), bounds[3] - 1))
                room[0, at + uint64(x)] = frame[row, column]
                room[1, at + uint64(x)] = float32(frame[row, column]) - float32(scene[row, column])
    samples, differences, down, values = room[0], room[1], room[2], room[3]
    for i in range(uint64(side * _ROW)):
        total = float32(0)
        for k in range(_WINDOW):
            total += differences[i + uint64(k * _ROW)] * differences[i + uint64(k * _ROW)]
        down[i] = total
    slope, middle = float32(1 / max((1 - _FADE) * threshold, 1e-6)), uint64(_REACH * _ROW + _REACH)
    for i in range(uint64(side * _ROW)):
        total = float32(0)
        for k in range(_WINDOW):
            total += down[i + uint64(k)]
        fade = (float32(threshold) - np.sqrt(total) / float32(_WINDOW)) * slope
        fade = float32(0) if fade < 0 else float32(1) if fade > 1 else fade
        values[i] = samples[i + middle] - fade * differences[i + middle] + float32(0.5)
    for y in range(side):
        for half in range(0, side, 8):
            for x in range(8):
                cell[y, uint64(half + x)] = int32(values[uint64(_ROW * y + half + x)])
