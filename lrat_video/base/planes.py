"""Convert, crop, resize and turn the planes of a frame, for readers, writers and the codec.

A frame's ``Planes`` are uint8 arrays in one of three layouts:

* grey: one (H, W) array;
* RGB: one (H, W, 3) array;
* 4:2:0: Y as (H, W), then Cb and Cr at half the height and width, rounded up.

Only ``luma`` and ``rgb_to_planes`` change the colour matrix or the range. A result may share memory with its
input.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import cv2
import numpy as np

from .clip import Colour, Region
from .orientation import Orientation

if TYPE_CHECKING:
    import av

Planes = Sequence[np.ndarray]


def luma(planes: Planes, colour: Colour) -> np.ndarray:
    """Return a frame's (H, W) luma from 0 to 255: its Y plane in full range, or OpenCV's grey of RGB."""
    if planes[0].ndim == 3:
        return cv2.cvtColor(planes[0], cv2.COLOR_RGB2GRAY)
    return cv2.LUT(planes[0], colour.luma_table) if colour.limited else planes[0]


def downsample_by_two(picture: np.ndarray) -> np.ndarray:
    """Return the mean of each 2x2 square. An odd last row or column counts twice."""
    height, width = picture.shape[:2]
    if height % 2 or width % 2:
        picture = cv2.copyMakeBorder(picture, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
    return cv2.resize(picture, (-(-width // 2), -(-height // 2)), interpolation=cv2.INTER_AREA)


def to_yuv420_planes(frame: "av.VideoFrame", is_limited: bool) -> Planes:
    """Return a decoded planar YUV or grey frame as 8-bit planes, with any chroma at half size.

    8-bit 4:2:0 is not copied. Deeper samples are rounded, finer chroma is averaged, and coarser is enlarged.
    ``is_limited`` says that luma has the limited range, which is 16 to 235 in 8 bits.
    """
    bits = frame.format.components[0].bits
    full_shape = (frame.height, frame.width)
    half_shape = (-(-frame.height // 2), -(-frame.width // 2))
    planes = []
    for index, plane in enumerate(frame.planes[:3]):
        is_chroma = index > 0
        padded_rows = np.frombuffer(plane, np.uint8 if bits == 8 else "<u2").reshape(plane.height, -1)
        samples = padded_rows[:, : plane.width]
        if bits > 8:
            # Full-range luma maps its largest value to 255. All else scales by a power of two.
            scale = 256 / 2**bits if is_limited or is_chroma else 255 / (2**bits - 1)
            samples = cv2.convertScaleAbs(samples, alpha=scale)
        if is_chroma and samples.shape == full_shape:
            samples = downsample_by_two(samples)
        elif is_chroma and samples.shape != half_shape:
            samples = cv2.resize(samples, half_shape[::-1], interpolation=cv2.INTER_AREA)
        planes.append(samples)
    return planes


def rgb_to_planes(planes: Planes) -> Planes:
    """Convert an RGB frame to full-range BT.601 4:2:0, whose luma is OpenCV's grey. Others pass through."""
    if planes[0].ndim == 2:
        return planes
    _, cr, cb = cv2.split(cv2.cvtColor(downsample_by_two(planes[0]), cv2.COLOR_RGB2YCrCb))
    return [cv2.cvtColor(planes[0], cv2.COLOR_RGB2GRAY), cb, cr]


def crop_planes(planes: Planes, region: Region) -> Planes:
    """Return a region of a frame. If its corner is at an odd position, chroma is resampled."""
    if region.x % 2 or region.y % 2:
        return _transform_at_full_size(planes, lambda plane: plane[region.window])
    return [planes[0][region.window], *(plane[region.in_chroma.window] for plane in planes[1:])]


def resize_planes(planes: Planes, width: int, height: int) -> Planes:
    """Scale a frame to this size, by averaging over areas."""
    chroma = Region(0, 0, width, height).in_chroma
    sizes = [(width, height), (chroma.width, chroma.height), (chroma.width, chroma.height)]
    return [
        cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
        for plane, size in zip(planes, sizes, strict=False)
    ]


def orient_planes(planes: Planes, orientation: Orientation) -> Planes:
    """Turn or reflect a frame, so that it is upright."""

    def orient(plane: np.ndarray) -> np.ndarray:
        if orientation.transpose:
            plane = plane.swapaxes(0, 1)
        row_step = -1 if orientation.flip else 1
        column_step = -1 if orientation.mirror else 1
        return np.ascontiguousarray(plane[::row_step, ::column_step])

    if orientation.is_upright:
        return planes
    height, width = planes[0].shape[:2]
    if height % 2 or width % 2:
        return _transform_at_full_size(planes, orient)
    return [orient(plane) for plane in planes]


def _transform_at_full_size(planes: Planes, transform: Callable[[np.ndarray], np.ndarray]) -> Planes:
    """Apply a transform that does not keep to the grid of chroma samples.

    Chroma is doubled to the size of luma, transformed like it, and halved again.
    """
    height, width = planes[0].shape[:2]
    result = [transform(planes[0])]
    for chroma in planes[1:]:
        full_size = chroma.repeat(2, 0).repeat(2, 1)[:height, :width]
        result.append(downsample_by_two(np.ascontiguousarray(transform(full_size))))
    return result
