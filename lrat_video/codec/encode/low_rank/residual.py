"""The input of the low-rank layer: a plane's frames, less the base picture that its terms are added to.

The base is a stored background, or mid-grey. The difference is never held whole. The fitters in ``tiles.py``
and ``shared_terms.py`` work on one *block* of up to 256x256 luma samples. They read it a box at a time, or
project it onto temporal factors (vectors with one value for each frame). This has nothing to do with
residual blocks, which repair single cells after all the layers.
"""

from typing import NamedTuple

import numpy as np

from ....base.clip import Region
from ....base.jit import fast_kernel, prefetch
from ...format.limits import MID_GREY

# The bytes that one prefetch brings in.
_CACHE_LINE = 64
# Reading a box prefetches the same row this many frames ahead.
_PREFETCH_FRAMES = 2
# Projecting a block prefetches this many rows ahead.
_PREFETCH_ROWS = 8


class BackgroundResidual(NamedTuple):
    """A view of ``pixels - base`` in one block of a plane.

    Attributes:
        pixels: The whole (T, H, W) uint8 plane.
        base: The whole (H, W) uint8 base picture.
        block: Where the block lies in those.
        has_background: Whether ``base`` is a stored background whose small errors may be left uncorrected.
            It is False while a background is itself being coded, even as a change to another.
    """

    pixels: np.ndarray
    base: np.ndarray
    block: Region
    has_background: bool = False

    @property
    def frames(self) -> int:
        """The number of frames, T."""
        return len(self.pixels)

    @property
    def local_region(self) -> Region:
        """The whole block, in the coordinates that ``read`` takes."""
        return Region(0, 0, self.block.width, self.block.height)

    def read(self, box: Region, step: float = 1.0, stride: int = 1) -> np.ndarray:
        """Return a box within the block as (T, samples) float32, in units of ``step``.

        Only every ``stride``-th row and column is read.
        """
        x = self.block.x + box.x
        y = self.block.y + box.y
        return _read(self.pixels, self.base, x, y, box.width, box.height, stride, 1 / step)

    def project(self, temporal_factors: np.ndarray) -> np.ndarray:
        """Return the (K, height, width) float32 inner products of each pixel with (K, T) temporal factors."""
        x, y, width, height = self.block
        return _project(self.pixels, self.base, x, y, width, height, temporal_factors)


def flat_base(plane: np.ndarray) -> np.ndarray:
    """Return the mid-grey (H, W) base for a (T, H, W) plane that has no stored background."""
    return np.full(plane.shape[1:], MID_GREY, np.uint8)


@fast_kernel
def _read(
    pixels: np.ndarray, base: np.ndarray, x: int, y: int, width: int, height: int, stride: int, scale: float
) -> np.ndarray:
    """Return ``(pixels - base) * scale`` in a box of the plane, as (T, samples) float32."""
    rows = -(-height // stride)
    columns = -(-width // stride)
    out = np.empty((len(pixels), rows * columns), np.float32)
    factor = np.float32(scale)
    for t in range(len(pixels)):
        for row in range(rows):
            source = pixels[t, y + row * stride, x:]
            target = out[t, row * columns :]
            base_line = base[y + row * stride, x:]

            ahead = ((t + _PREFETCH_FRAMES) * pixels.shape[1] + y + row * stride) * pixels.shape[2] + x
            prefetch(pixels, ahead)
            prefetch(pixels, ahead + width - 1)

            if stride == 1:
                for i in range(columns):
                    target[i] = (np.float32(source[i]) - np.float32(base_line[i])) * factor
            else:
                for i in range(columns):
                    target[i] = (np.float32(source[i * stride]) - np.float32(base_line[i * stride])) * factor
    return out


@fast_kernel
def _project(
    pixels: np.ndarray, base: np.ndarray, x: int, y: int, width: int, height: int, factors: np.ndarray
) -> np.ndarray:
    """Return the sum over t of ``factors[k, t] * (pixels[t] - base)`` in a box, as (K, height, width)."""
    out = np.zeros((len(factors), height, width), np.float32)
    for t in range(len(pixels)):
        for row in range(height):
            source = pixels[t, y + row, x:]
            base_line = base[y + row, x:]

            ahead = (t * pixels.shape[1] + y + row + _PREFETCH_ROWS) * pixels.shape[2]
            for i in range(ahead + x, ahead + x + width + _CACHE_LINE - 1, _CACHE_LINE):
                prefetch(pixels, i)

            for k in range(len(factors)):
                weight = factors[k, t]
                target = out[k, row]
                for i in range(width):
                    target[i] += weight * (np.float32(source[i]) - np.float32(base_line[i]))
    return out
