"""The pictures that x264 is given for a patch."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...base.clip import Region
from ...base.jit import fast_kernel, int32, uint64
from ..format.grids import cell_side

_REACH = 3
_FADE = 0.25
"""Differences from the scene fade out between the threshold and this share of it."""
_UNCHANGED = 0.3
"""A frame gets no picture if no sample would change by this share of x264's step."""


def patch_pictures(
    planes: Sequence[np.ndarray],
    scene_at: Callable[[int], Sequence[np.ndarray]],
    start: Sequence[np.ndarray],
    box: Region,
    marks: np.ndarray,
    qp: float,
    threshold: float,
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """``start``, then each frame's marked cells over what was there before, which costs almost nothing.

    Around an object, where a frame is within ``threshold`` of its decoded scene, it is drawn toward that.
    x264 then has it already, and spends nothing on the noise. The arrays yielded are reused.
    """
    canvas, frames = [part.copy() for part in start], np.flatnonzero(marks.any(axis=(1, 2))).tolist()
    change, least = 0, _UNCHANGED * 2 ** ((qp - 4) / 6)
    yield frames[0], canvas
    for t in frames:
        changes = []
        for number, (plane, scene) in enumerate(zip(planes, scene_at(t), strict=True)):
            corner = cell_side(number) * box.x, cell_side(number) * box.y
            changes.append(_paint(plane[t], scene, *corner, marks[t], threshold, canvas[number]))
        change += max(changes)
        if change > least or t == frames[0]:
            change = 0
            yield t, canvas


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
    """Write the marked cells. Returns the largest change. Reads only inside the box."""
    side, change = len(canvas) // len(marks), 0
    bottom, right = min(top + len(canvas), len(frame)) - 1, min(left + canvas.shape[1], frame.shape[1]) - 1
    wide, window = side + 2 * _REACH, 2 * _REACH + 1
    samples, differences = np.empty((wide, wide), np.float32), np.empty((wide, wide), np.float32)
    down, xs = np.empty(wide, np.float32), np.empty(wide, np.uint64)
    slope = np.float32(1 / max((1 - _FADE) * threshold, 1e-6))
    for row in range(marks.shape[0]):
        for column in range(marks.shape[1]):
            if not marks[row, column]:
                continue
            for x in range(wide):
                xs[x] = min(max(left + column * side + x - _REACH, left), right)
            for y in range(wide):
                at = uint64(min(max(top + row * side + y - _REACH, top), bottom))
                for x in range(wide):
                    samples[y, x] = frame[at, xs[x]]
                    differences[y, x] = samples[y, x] - np.float32(scene[at, xs[x]])
            for x in range(wide):
                down[x] = 0
            for y in range(wide):
                for x in range(wide):
                    gone = differences[y - window, x] if y >= window else np.float32(0)
                    down[x] += differences[y, x] * differences[y, x] - gone * gone
                if y < window - 1:
                    continue
                middle, line = y - _REACH, row * side + y - 2 * _REACH
                target = canvas[line, column * side :]
                for x in range(side):
                    total = np.float32(0)
                    for k in range(2 * _REACH + 1):
                        total += down[uint64(x + k)]
                    fade = min(max((np.float32(threshold) - np.sqrt(total) / window) * slope, 0), 1)
                    value = np.int32(
                        samples[middle, x + _REACH] - fade * differences[middle, x + _REACH] + 0.5
                    )
                    target[x], change = value, max(change, abs(int32(value) - int32(target[x])))
    return change
