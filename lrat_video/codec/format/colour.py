"""Convert luma and half-size chroma to RGB, in integer arithmetic (docs/format.md, "Colour").

This is the last step of decoding, unless the planes themselves are wanted. Reports and exports also use it
on the frames of an input. There are two cases:

- A video's planes go through the video's own matrix.
- Planes that were made from RGB (the matrix ``RGB``) have OpenCV's grey as their luma. They are converted
  back to RGB with exactly that grey. Where no such RGB is in range, the pixel's saturation is lowered until
  one is. So the errors that were measured on luma hold for the grey of the RGB frames too.

Below, ``cb`` and ``cr`` are chroma upsampled to full size, in sixteenths of a level and centred on zero.
"""

import functools
from fractions import Fraction

import cv2
import numpy as np

from ...base.clip import LUMA_WEIGHTS, RGB, YCGCO, Colour, Region
from ...base.jit import inner_kernel, int32, kernel, uint64
from ...base.planes import Planes

# Products are in fixed point with 16 fractional bits. Adding a half before the shift rounds them.
_ONE = 65536
_HALF = 32768
# Upsampled chroma has this many steps to a level.
_CHROMA_SCALE = 16
# The neutral chroma level of 128, in those steps.
_CHROMA_CENTRE = 2048

# In the limited range: the level of black, and the levels that luma and chroma span.
_LIMITED_BLACK = 16
_LIMITED_LUMA_SPAN = 219
_LIMITED_CHROMA_SPAN = 224
# The entries of LUMA_WEIGHTS are out of this.
_LUMA_WEIGHT_UNIT = 10_000

# OpenCV's weights for grey, out of 32768.
_GREY_FROM_RED = 9798
_GREY_FROM_GREEN = 19235
_GREY_FROM_BLUE = 3735
# BT.601's factors of 1.402 and 1.772, in fixed point, for chroma in sixteenths.
_RED_FROM_CR = 5743
_BLUE_FROM_CB = 7258
# How far green must fall for each level that red or blue rises, to keep the grey. They are in fixed point.
_GREEN_PER_RED = round(_ONE * _GREY_FROM_RED / _GREY_FROM_GREEN)
_GREEN_PER_BLUE = round(_ONE * _GREY_FROM_BLUE / _GREY_FROM_GREEN)

# Pixels whose green is out of range are gathered until there are this many, and then desaturated together.
_DESATURATION_BATCH = 1024
# The rows of the array in which they are gathered. The position is a raster index in the output.
_LUMA_ROW = 0
_CB_ROW = 1
_CR_ROW = 2
_POSITION_ROW = 3


def to_pixels(planes: Planes, colour: Colour, region: Region | None = None) -> np.ndarray:
    """Return a frame, or a region of it, as uint8 (H, W) grey or (H, W, 3) RGB.

    A frame of one plane is only cropped and copied. Chroma must be valid one sample beyond the region.
    """
    region = region or Region(0, 0, planes[0].shape[1], planes[0].shape[0])
    if len(planes) == 1:
        return planes[0][region.window].copy()

    channels = np.empty((3, region.height, region.width), np.uint8)
    luma, cb_plane, cr_plane = (np.require(plane, requirements=["C", "W"]) for plane in planes)
    if colour.matrix == RGB:
        _convert_keeping_grey(luma, cb_plane, cr_plane, region.x, region.y, channels)
    else:
        _convert_by_matrix(luma, cb_plane, cr_plane, region.x, region.y, _matrix_weights(colour), channels)
    return cv2.merge(list(channels))


@functools.cache
def _matrix_weights(colour: Colour) -> np.ndarray:
    """Return int32 (3, 4): for each of R, G and B, fixed-point weights of Y, cb and cr, and an offset."""
    chroma_weights: list[tuple[Fraction | int, Fraction | int]]
    if colour.matrix == YCGCO:
        chroma_weights = [(-1, 1), (1, 0), (-1, -1)]
    else:
        r, b = (Fraction(weight, _LUMA_WEIGHT_UNIT) for weight in LUMA_WEIGHTS[colour.matrix])
        g = 1 - r - b
        chroma_weights = [(0, 2 * (1 - r)), (-2 * b * (1 - b) / g, -2 * r * (1 - r) / g), (2 * (1 - b), 0)]

    luma_weight = round(_ONE * Fraction(255, _LIMITED_LUMA_SPAN if colour.limited else 255))
    scale = _ONE // _CHROMA_SCALE * Fraction(255, _LIMITED_CHROMA_SPAN if colour.limited else 255)
    offset = _HALF - _LIMITED_BLACK * luma_weight if colour.limited else _HALF
    rows = [(luma_weight, round(scale * u), round(scale * v), offset) for u, v in chroma_weights]
    return np.array(rows, np.int32)


@kernel
def _convert_by_matrix(
    luma: np.ndarray,
    cb_plane: np.ndarray,
    cr_plane: np.ndarray,
    x: int,
    y: int,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill uint8 (3, H, W) ``out`` with the RGB of the region whose corner is at (x, y) in the planes."""
    _, height, width = out.shape
    chroma_columns = (x + width + 1) // 2 - x // 2
    scratch = np.empty(chroma_columns + 2, np.int16)
    chroma = np.empty((2, 2 * chroma_columns), np.int16)
    cb = chroma[0, x & 1 :]
    cr = chroma[1, x & 1 :]
    for row in range(height):
        _upsample_chroma_row(cb_plane, y + row, x // 2, scratch, chroma[0])
        _upsample_chroma_row(cr_plane, y + row, x // 2, scratch, chroma[1])
        source = luma[y + row, x:]
        for channel in range(3):
            y_weight = weights[channel, 0]
            cb_weight = weights[channel, 1]
            cr_weight = weights[channel, 2]
            offset = weights[channel, 3]
            target = out[channel, row]
            for i in range(width):
                value = int32(
                    y_weight * int32(source[i]) + cb_weight * int32(cb[i]) + cr_weight * int32(cr[i]) + offset
                )
                target[i] = min(max(int32(value >> 16), int32(0)), int32(255))


@inner_kernel
def _upsample_chroma_row(
    chroma: np.ndarray, y: int, first_column: int, blend: np.ndarray, out: np.ndarray
) -> None:
    """Upsample a chroma plane's part of luma row y into ``out``, starting at chroma column ``first_column``.

    The filter is bilinear: in each direction, the nearer sample has the weight 3 and the farther one 1.

    ``blend`` is scratch space for the vertical pass. It has a sample for each chroma column, and one more at
    each end. ``out`` has two for each column. Both are int16.
    """
    near = chroma[y >> 1]
    # The farther chroma row is the one above for an even y, and the one below for an odd y.
    far = chroma[min(max((y >> 1) + 2 * (y & 1) - 1, 0), len(chroma) - 1)]
    count = len(blend) - 2
    left = max(first_column - 1, 0)
    right = min(first_column + count, len(near) - 1)
    blend[0] = 3 * near[left] + far[left]
    blend[count + 1] = 3 * near[right] + far[right]

    near = near[first_column:]
    far = far[first_column:]
    middle = blend[1:]
    after = blend[2:]
    for i in range(count):
        middle[i] = 3 * near[i] + far[i]
    for i in range(count):
        out[uint64(2 * i)] = 3 * middle[i] + blend[i] - _CHROMA_CENTRE
        out[uint64(2 * i + 1)] = 3 * middle[i] + after[i] - _CHROMA_CENTRE


@inner_kernel
def _rgb_with_grey(luma: int, cb: int, cr: int) -> tuple[int, int, int]:
    """Return the red, green and blue whose grey is exactly ``luma``.

    Green makes up for the rounding and clipping of red and blue, and may itself be out of range.
    """
    red = min(max(int32(luma + (int32(cr * _RED_FROM_CR + _HALF) >> 16)), int32(0)), int32(255))
    blue = min(max(int32(luma + (int32(cb * _BLUE_FROM_CB + _HALF) >> 16)), int32(0)), int32(255))
    excess = int32((red - luma) * _GREEN_PER_RED + (blue - luma) * _GREEN_PER_BLUE + _HALF)
    return red, int32(luma - (excess >> 16)), blue


@kernel
def _convert_keeping_grey(
    luma: np.ndarray, cb_plane: np.ndarray, cr_plane: np.ndarray, x: int, y: int, out: np.ndarray
) -> None:
    """Fill uint8 (3, H, W) ``out`` with RGB whose grey is the luma, for the region with the corner (x, y)."""
    _, height, width = out.shape
    chroma_columns = (x + width + 1) // 2 - x // 2
    scratch = np.empty(chroma_columns + 2, np.int16)
    chroma = np.empty((2, 2 * chroma_columns), np.int16)
    cb = chroma[0, x & 1 :]
    cr = chroma[1, x & 1 :]
    # A byte for each pixel of a row says whether its green is out of range. The bytes are also viewed as
    # 64-bit words, so that eight can be tested at once.
    flag_words = np.zeros(-(-width // 8), np.uint64)
    out_of_range = flag_words.view(np.uint8)
    pending = np.empty((4, _DESATURATION_BATCH + width), np.int32)
    pending_count = 0

    for row in range(height):
        _upsample_chroma_row(cb_plane, y + row, x // 2, scratch, chroma[0])
        _upsample_chroma_row(cr_plane, y + row, x // 2, scratch, chroma[1])
        source = luma[y + row, x:]
        r = out[0, row]
        g = out[1, row]
        b = out[2, row]
        for i in range(width):
            r[i], green, b[i] = _rgb_with_grey(int32(source[i]), int32(cb[i]), int32(cr[i]))
            g[i] = green
            out_of_range[i] = green >> 8 != 0

        for word in range(len(flag_words)):
            if flag_words[word]:
                # To avoid a branch, every pixel is written to the next slot. The count moves on only after a
                # flagged one, so the others are overwritten.
                for i in range(uint64(8 * word), uint64(min(8 * word + 8, width))):
                    slot = uint64(pending_count)
                    pending[_LUMA_ROW, slot] = source[i]
                    pending[_CB_ROW, slot] = cb[i]
                    pending[_CR_ROW, slot] = cr[i]
                    pending[_POSITION_ROW, slot] = row * width + i
                    pending_count += out_of_range[i]
        if pending_count >= _DESATURATION_BATCH or row == height - 1:
            _desaturate(pending, pending_count, out.reshape(3, -1))
            pending_count = 0


@inner_kernel
def _desaturate(pixels: np.ndarray, count: int, out: np.ndarray) -> None:
    """Convert ``count`` gathered pixels again, with their chroma scaled down until green is in range.

    The scales 0/16 to 15/16 are all tried, and the largest that works is used. ``out`` is uint8 (3, H * W).
    Black and white areas hold many such pixels, so the inner loop runs over pixels, where it vectorises.
    """
    luma = pixels[_LUMA_ROW]
    cb = pixels[_CB_ROW]
    cr = pixels[_CR_ROW]
    positions = pixels[_POSITION_ROW]
    best_rgb = np.empty(count, np.int32)
    for sixteenths in range(16):
        for i in range(count):
            paler = int32(int32(cb[i] * sixteenths) >> 4), int32(int32(cr[i] * sixteenths) >> 4)
            r, g, b = _rgb_with_grey(luma[i], *paler)
            previous_rgb = best_rgb[i]
            packed_rgb = int32(r | g << 8 | b << 16)
            best_rgb[i] = previous_rgb if int32(g >> 8) else packed_rgb

    for i in range(count):
        for channel in range(3):
            out[channel, uint64(positions[i])] = best_rgb[i] >> 8 * channel
