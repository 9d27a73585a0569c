"""Squared differences between two planes."""

import numpy as np

from ...jit import fast_kernel, int32
from ..format.limits import CELL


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
