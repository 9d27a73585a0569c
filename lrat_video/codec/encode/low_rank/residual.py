"""What the low-rank layer has to code: a plane less the shared background under it."""

from typing import NamedTuple

import numpy as np

from ....base.clip import Region
from ....base.jit import fast_kernel, prefetch
from ...format.limits import MID_GREY


class BackgroundResidual(NamedTuple):
    """``pixels - base`` for one block. ``pixels`` is a whole (T, H, W) plane, and ``base`` is (H, W)."""

    pixels: np.ndarray
    base: np.ndarray
    block: Region
    has_background: bool = False

    @property
    def frames(self) -> int:
        return len(self.pixels)

    @property
    def local_region(self) -> Region:
        return Region(0, 0, self.block.width, self.block.height)

    def read(self, box: Region, step: float = 1.0, stride: int = 1) -> np.ndarray:
        """A box of the block as (frames, samples), in steps."""
        x, y = self.block.x + box.x, self.block.y + box.y
        return _read(self.pixels, self.base, x, y, box.width, box.height, stride, 1 / step)

    def project(self, courses: np.ndarray) -> np.ndarray:
        """The (courses, height, width) inner products of each pixel with each course."""
        return _project(self.pixels, self.base, *self.block, courses)


def flat_base(plane: np.ndarray) -> np.ndarray:
    """The base of a chunk that has no shared background."""
    return np.full(plane.shape[1:], MID_GREY, np.uint8)


@fast_kernel
def _read(
    pixels: np.ndarray, base: np.ndarray, x: int, y: int, width: int, height: int, stride: int, scale: float
) -> np.ndarray:
    rows, columns = -(-height // stride), -(-width // stride)
    out = np.empty((len(pixels), rows * columns), np.float32)
    factor = np.float32(scale)
    for t in range(len(pixels)):
        for row in range(rows):
            source, target = pixels[t, y + row * stride, x:], out[t, row * columns :]
            under = base[y + row * stride, x:]
            ahead = ((t + 2) * pixels.shape[1] + y + row * stride) * pixels.shape[2] + x
            prefetch(pixels, ahead)
            prefetch(pixels, ahead + width - 1)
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
    out = np.zeros((len(courses), height, width), np.float32)
    for t in range(len(pixels)):
        for row in range(height):
            source, under = pixels[t, y + row, x:], base[y + row, x:]
            ahead = (t * pixels.shape[1] + y + row + 8) * pixels.shape[2]
            for i in range(ahead + x, ahead + x + width + 63, 64):
                prefetch(pixels, i)
            for k in range(len(courses)):
                amount, target = courses[k, t], out[k, row]
                for i in range(width):
                    target[i] += amount * (np.float32(source[i]) - np.float32(under[i]))
    return out
