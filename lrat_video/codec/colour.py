"""RGB to and from luma and half-size chroma.

Luma is OpenCV's grey. The way back keeps it exactly, giving up saturation where it must, so what
is promised of luma holds for the grey of the RGB frames too.
"""

import cv2
import numpy as np

from ..clip import Region
from ..jit import kernel

_RED, _GREEN, _BLUE = 9798, 19235, 3735
"""OpenCV's weights for grey, out of 32768."""


def plane_boxes(box: Region, gray: bool) -> list[Region]:
    """Where a box with an even corner lies in each plane."""
    half = Region(box.x // 2, box.y // 2, -(-box.width // 2), -(-box.height // 2))
    return [box] if gray else [box, half, half]


def blank_planes(frames: int, width: int, height: int, gray: bool) -> list[np.ndarray]:
    boxes = plane_boxes(Region(0, 0, width, height), gray)
    return [np.empty((frames, box.height, box.width), np.uint8) for box in boxes]


def split_frame(pixels: np.ndarray, planes: list[np.ndarray], t: int) -> None:
    """Write a frame into the planes."""
    if pixels.ndim == 2:
        planes[0][t] = pixels
        return
    cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY, planes[0][t])
    height, width = pixels.shape[:2]
    if (height | width) & 1:
        pixels = cv2.copyMakeBorder(pixels, 0, height & 1, 0, width & 1, cv2.BORDER_REPLICATE)
    small = cv2.resize(pixels, planes[1].shape[:0:-1], interpolation=cv2.INTER_AREA)
    _, planes[2][t], planes[1][t] = cv2.split(cv2.cvtColor(small, cv2.COLOR_RGB2YCrCb))


def join_frame(planes: list[np.ndarray], t: int, region: Region, out: np.ndarray) -> None:
    """Write a region of frame t. Chroma must be decoded one sample beyond it."""
    if len(planes) == 1:
        out[:] = planes[0][t][region.window]
    else:
        _join(planes[0][t], planes[1][t], planes[2][t], region.x, region.y, out.reshape(len(out), -1))


@kernel
def _upsample(chroma: np.ndarray, y: int, first: int, blend: np.ndarray, out: np.ndarray) -> None:
    """Row y at full size, from chroma column ``first`` on, times 16 and centred on zero."""
    near, far = chroma[y >> 1], chroma[min(max((y >> 1) + 2 * (y & 1) - 1, 0), len(chroma) - 1)]
    count = len(blend) - 2
    left, right = max(first - 1, 0), min(first + count, len(near) - 1)
    blend[0], blend[count + 1] = 3 * near[left] + far[left], 3 * near[right] + far[right]
    near, far = near[first:], far[first:]
    for i in range(count):
        blend[i + 1] = 3 * near[i] + far[i]
    for i in range(count):
        out[2 * i] = 3 * blend[i + 1] + blend[i] - 2048
        out[2 * i + 1] = 3 * blend[i + 1] + blend[i + 2] - 2048


@kernel
def _rgb(luma: int, cb: int, cr: int) -> tuple[int, int, int]:
    """Green makes up for the rounding and clipping of red and blue, and may itself be out of range."""
    red = min(max(np.int32(luma + (np.int32(cr * 5743 + 32768) >> 16)), np.int32(0)), np.int32(255))
    blue = min(max(np.int32(luma + (np.int32(cb * 7258 + 32768) >> 16)), np.int32(0)), np.int32(255))
    excess = np.int32((red - luma) * _RED_IN_GREEN + (blue - luma) * _BLUE_IN_GREEN + 32768)
    return red, np.int32(luma - (excess >> 16)), blue


_RED_IN_GREEN, _BLUE_IN_GREEN = round(65536 * _RED / _GREEN), round(65536 * _BLUE / _GREEN)


@kernel
def _join(luma: np.ndarray, blue: np.ndarray, red: np.ndarray, x: int, y: int, out: np.ndarray) -> None:
    width = out.shape[1] // 3
    count = (x + width + 1) // 2 - x // 2
    blend, cb_row, cr_row = (
        np.empty(count + 2, np.int32),
        np.empty(2 * count, np.int32),
        np.empty(2 * count, np.int32),
    )
    cb, cr = cb_row[x & 1 :], cr_row[x & 1 :]
    for row in range(len(out)):
        _upsample(blue, y + row, x // 2, blend, cb_row)
        _upsample(red, y + row, x // 2, blend, cr_row)
        source, target, outside = luma[y + row, x:], out[row], np.int32(0)
        for i in range(width):
            r, g, b = _rgb(np.int32(source[i]), cb[i], cr[i])
            target[3 * i], target[3 * i + 1], target[3 * i + 2] = r, g, b
            outside = np.int32(outside | g)
        for i in range(width if outside >> 8 else 0):
            for sixteenths in range(16, -1, -1):
                r, g, b = _rgb(
                    np.int32(source[i]), np.int32(cb[i] * sixteenths >> 4), np.int32(cr[i] * sixteenths >> 4)
                )
                if 0 <= g <= 255:
                    target[3 * i], target[3 * i + 1], target[3 * i + 2] = r, g, b
                    break
