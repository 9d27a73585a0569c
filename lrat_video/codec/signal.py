"""What the low-rank layer has to code: a plane less the motion layer under it."""

from typing import NamedTuple

import numpy as np

from ..clip import Region
from ..jit import fast_kernel, int32, prefetch
from .limits import CELL

MID = 128
"""The base wherever there is no motion layer."""


class Signal(NamedTuple):
    """``pixels - base`` for one block. Both are whole (T, H, W) planes; an empty base is all MID."""

    pixels: np.ndarray
    base: np.ndarray
    block: Region

    @property
    def frames(self) -> int:
        return len(self.pixels)

    @property
    def whole(self) -> Region:
        return Region(0, 0, self.block.width, self.block.height)

    def read(self, box: Region, step: float = 1.0, stride: int = 1) -> np.ndarray:
        """A box of the block as (frames, samples), in steps."""
        x, y = self.block.x + box.x, self.block.y + box.y
        return _read(self.pixels, self.base, x, y, box.width, box.height, stride, 1 / step)

    def project(self, courses: np.ndarray) -> np.ndarray:
        """The (courses, height, width) inner products of each pixel with each course."""
        return _project(self.pixels, self.base, *self.block, courses)


NO_BASE = np.empty((0, 0, 0), np.uint8)


@fast_kernel
def _read(
    pixels: np.ndarray, base: np.ndarray, x: int, y: int, width: int, height: int, stride: int, scale: float
) -> np.ndarray:
    rows, columns = -(-height // stride), -(-width // stride)
    out = np.empty((len(pixels), rows * columns), np.float32)
    flat, factor = np.full(width, MID, np.uint8), np.float32(scale)
    for t in range(len(pixels)):
        for row in range(rows):
            source, target = pixels[t, y + row * stride, x:], out[t, row * columns :]
            under = base[t, y + row * stride, x:] if len(base) else flat
            ahead = ((t + 2) * pixels.shape[1] + y + row * stride) * pixels.shape[2] + x
            for plane in (pixels, base if len(base) else pixels):
                prefetch(plane, ahead)
                prefetch(plane, ahead + width - 1)
            if stride == 1:
                for i in range(columns):
                    target[i] = (np.float32(source[i]) - np.float32(under[i])) * factor
            else:
                for i in range(columns):
                    target[i] = (np.float32(source[i * stride]) - np.float32(under[i * stride])) * factor
    return out


@fast_kernel
def _project(
    pixels: np.ndarray, base: np.ndarray, x: int, y: int, width: int, height: int, courses: np.ndarray
) -> np.ndarray:
    out, flat = np.zeros((len(courses), height, width), np.float32), np.full(width, MID, np.uint8)
    for t in range(len(pixels)):
        for row in range(height):
            source, under = pixels[t, y + row, x:], base[t, y + row, x:] if len(base) else flat
            ahead = (t * pixels.shape[1] + y + row + 8) * pixels.shape[2]
            for i in range(ahead + x, ahead + x + width + 63, 64):
                prefetch(pixels, i)
                prefetch(base if len(base) else pixels, i)
            for k in range(len(courses)):
                amount, target = courses[k, t], out[k, row]
                for i in range(width):
                    target[i] += amount * (np.float32(source[i]) - np.float32(under[i]))
    return out


@fast_kernel
def cell_errors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The (frames, rows, columns) squared differences of two planes, summed over each cell."""
    frames, height, width = first.shape
    out, line = np.zeros((frames, -(-height // CELL), -(-width // CELL)), np.int32), np.empty(width, np.int32)
    for t in range(frames):
        for row in range(out.shape[1]):
            for i in range(width):
                line[i] = 0
            for y in range(row * CELL, min(row * CELL + CELL, height)):
                a, b = first[t, y], second[t, y]
                for i in range(width):
                    line[i] += (int32(a[i]) - int32(b[i])) ** 2
            for i in range(width):
                out[t, row, i // CELL] += line[i]
    return out


@fast_kernel
def frame_errors(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, int]:
    """Each frame's squared difference between two planes, and the largest difference."""
    errors, largest = np.zeros(len(first), np.int64), int32(0)
    for t in range(len(first)):
        for row in range(first.shape[1]):
            a, b, total = first[t, row], second[t, row], int32(0)
            for i in range(len(a)):
                square = int32((int32(a[i]) - int32(b[i])) ** 2)
                total, largest = int32(total + square), max(largest, square)
            errors[t] += total
    return errors, int(np.sqrt(largest) + 0.5)
