"""RGB from luma and half-size chroma.

A video's planes go through its own matrix. Planes made from RGB have OpenCV's grey as their luma,
and the way back keeps that exactly, giving up saturation where it must.
"""

import functools
from fractions import Fraction

import cv2
import numpy as np

from ...base.clip import LUMA_WEIGHTS, RGB, YCGCO, Colour, Region
from ...base.jit import inner_kernel, int32, kernel, uint64
from ...base.planes import Planes

_RED, _GREEN, _BLUE = 9798, 19235, 3735
"""OpenCV's weights for grey, out of 32768."""
_STRAYS = 1024


def to_pixels(planes: Planes, colour: Colour, region: Region | None = None) -> np.ndarray:
    """A frame, or a region of it, as grey or RGB. Chroma must be decoded one sample beyond the region."""
    region = region or Region(0, 0, planes[0].shape[1], planes[0].shape[0])
    if len(planes) == 1:
        return planes[0][region.window].copy()
    channels = np.empty((3, region.height, region.width), np.uint8)
    luma, blue, red = (np.require(plane, requirements=["C", "W"]) for plane in planes)
    if colour.matrix == RGB:
        _join(luma, blue, red, region.x, region.y, channels)
    else:
        _multiply(luma, blue, red, region.x, region.y, _coefficients(colour), channels)
    return cv2.merge(list(channels))


@functools.cache
def _coefficients(colour: Colour) -> np.ndarray:
    """For red, green and blue: the weights of Y, 16 Cb and 16 Cr, and a constant, out of 65536."""
    rows: list[tuple[Fraction | int, Fraction | int]] = [(-1, 1), (1, 0), (-1, -1)]
    if colour.matrix != YCGCO:
        r, b = (Fraction(share, 10_000) for share in LUMA_WEIGHTS[colour.matrix])
        g = 1 - r - b
        rows = [(0, 2 * (1 - r)), (-2 * b * (1 - b) / g, -2 * r * (1 - r) / g), (2 * (1 - b), 0)]
    y = round(65536 * Fraction(255, 219 if colour.limited else 255))
    scale, constant = 4096 * Fraction(255, 224 if colour.limited else 255), 32768 - 16 * y * colour.limited
    return np.array([(y, round(scale * cb), round(scale * cr), constant) for cb, cr in rows], np.int32)


@kernel
def _multiply(
    luma: np.ndarray, blue: np.ndarray, red: np.ndarray, x: int, y: int, weights: np.ndarray, out: np.ndarray
) -> None:
    _, height, width = out.shape
    count = (x + width + 1) // 2 - x // 2
    blend, chroma = np.empty(count + 2, np.int16), np.empty((2, 2 * count), np.int16)
    cb, cr = chroma[0, x & 1 :], chroma[1, x & 1 :]
    for row in range(height):
        _upsample(blue, y + row, x // 2, blend, chroma[0])
        _upsample(red, y + row, x // 2, blend, chroma[1])
        source = luma[y + row, x:]
        for channel in range(3):
            a, b, c, d = weights[channel, 0], weights[channel, 1], weights[channel, 2], weights[channel, 3]
            target = out[channel, row]
            for i in range(width):
                value = int32(a * int32(source[i]) + b * int32(cb[i]) + c * int32(cr[i]) + d)
                target[i] = min(max(int32(value >> 16), int32(0)), int32(255))


@inner_kernel
def _upsample(chroma: np.ndarray, y: int, first: int, blend: np.ndarray, out: np.ndarray) -> None:
    """Row y at full size, from chroma column ``first`` on, times 16 and centred on zero."""
    near, far = chroma[y >> 1], chroma[min(max((y >> 1) + 2 * (y & 1) - 1, 0), len(chroma) - 1)]
    count = len(blend) - 2
    left, right = max(first - 1, 0), min(first + count, len(near) - 1)
    blend[0], blend[count + 1] = 3 * near[left] + far[left], 3 * near[right] + far[right]
    near, far, middle, after = near[first:], far[first:], blend[1:], blend[2:]
    for i in range(count):
        middle[i] = 3 * near[i] + far[i]
    for i in range(count):
        out[uint64(2 * i)] = 3 * middle[i] + blend[i] - 2048
        out[uint64(2 * i + 1)] = 3 * middle[i] + after[i] - 2048


@inner_kernel
def _rgb(luma: int, cb: int, cr: int) -> tuple[int, int, int]:
    """Green makes up for the rounding and clipping of red and blue, and may itself be out of range."""
    red = min(max(int32(luma + (int32(cr * 5743 + 32768) >> 16)), int32(0)), int32(255))
    blue = min(max(int32(luma + (int32(cb * 7258 + 32768) >> 16)), int32(0)), int32(255))
    excess = int32((red - luma) * _RED_IN_GREEN + (blue - luma) * _BLUE_IN_GREEN + 32768)
    return red, int32(luma - (excess >> 16)), blue


_RED_IN_GREEN, _BLUE_IN_GREEN = round(65536 * _RED / _GREEN), round(65536 * _BLUE / _GREEN)


@kernel
def _join(luma: np.ndarray, blue: np.ndarray, red: np.ndarray, x: int, y: int, out: np.ndarray) -> None:
    _, height, width = out.shape
    count = (x + width + 1) // 2 - x // 2
    blend, chroma = np.empty(count + 2, np.int16), np.empty((2, 2 * count), np.int16)
    cb, cr = chroma[0, x & 1 :], chroma[1, x & 1 :]
    flags = np.zeros(-(-width // 8), np.uint64)
    outside, strays, waiting = flags.view(np.uint8), np.empty((4, _STRAYS + width), np.int32), 0
    for row in range(height):
        _upsample(blue, y + row, x // 2, blend, chroma[0])
        _upsample(red, y + row, x // 2, blend, chroma[1])
        source, r, g, b = luma[y + row, x:], out[0, row], out[1, row], out[2, row]
        for i in range(width):
            r[i], green, b[i] = _rgb(int32(source[i]), int32(cb[i]), int32(cr[i]))
            g[i], outside[i] = green, green >> 8 != 0
        for run in range(len(flags)):
            if flags[run]:
                for i in range(uint64(8 * run), uint64(min(8 * run + 8, width))):
                    at = uint64(waiting)
                    strays[0, at], strays[1, at], strays[2, at] = source[i], cb[i], cr[i]
                    strays[3, at] = row * width + i
                    waiting += outside[i]
        if waiting >= _STRAYS or row == height - 1:
            _pale(strays, waiting, out.reshape(3, -1))
            waiting = 0


@inner_kernel
def _pale(strays: np.ndarray, count: int, out: np.ndarray) -> None:
    """Give pixels the most sixteenths of their chroma that leave green in range.

    Black and white areas hold many such pixels, so they are gathered and done side by side.
    """
    luma, cb, cr, places = strays[0], strays[1], strays[2], strays[3]
    best = np.empty(count, np.int32)
    for sixteenths in range(16):
        for i in range(count):
            paler = int32(int32(cb[i] * sixteenths) >> 4), int32(int32(cr[i] * sixteenths) >> 4)
            r, g, b = _rgb(luma[i], *paler)
            kept, packed = best[i], int32(r | g << 8 | b << 16)
            best[i] = kept if int32(g >> 8) else packed
    for i in range(count):
        for channel in range(3):
            out[channel, uint64(places[i])] = best[i] >> 8 * channel
