"""Reshape a frame's planes, and take its luma. Nothing here changes a colour's meaning."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import cv2
import numpy as np

from .clip import Colour, Region

if TYPE_CHECKING:
    import av

Planes = Sequence[np.ndarray]


def luma(planes: Planes, colour: Colour) -> np.ndarray:
    """A video's own Y, brought to the range 0 to 255; of RGB, OpenCV's grey."""
    if planes[0].ndim == 3:
        return cv2.cvtColor(planes[0], cv2.COLOR_RGB2GRAY)
    return cv2.LUT(planes[0], colour.luma_table) if colour.limited else planes[0]


def downsample_by_two(picture: np.ndarray) -> np.ndarray:
    """The mean of each 2x2 square. An odd last row or column counts twice."""
    height, width = picture.shape[:2]
    if (height | width) & 1:
        picture = cv2.copyMakeBorder(picture, 0, height & 1, 0, width & 1, cv2.BORDER_REPLICATE)
    return cv2.resize(picture, (-(-width // 2), -(-height // 2)), interpolation=cv2.INTER_AREA)


def to_yuv420_planes(frame: "av.VideoFrame", is_limited: bool) -> Planes:
    """8-bit 4:2:0 is taken as it is. Deeper samples are rounded, and finer chroma is averaged."""
    bits, shape = frame.format.components[0].bits, (frame.height, frame.width)
    half, found = (-(-frame.height // 2), -(-frame.width // 2)), []
    for number, plane in enumerate(frame.planes[:3]):
        rows = np.frombuffer(plane, np.uint8 if bits == 8 else "<u2").reshape(plane.height, -1)
        samples = rows[:, : plane.width]
        if bits > 8:
            scale = 256 / 2**bits if is_limited or number else 255 / (2**bits - 1)
            samples = cv2.convertScaleAbs(samples, alpha=scale)
        if number and samples.shape == shape:
            samples = downsample_by_two(samples)
        elif number and samples.shape != half:
            samples = cv2.resize(samples, half[::-1], interpolation=cv2.INTER_AREA)
        found.append(samples)
    return found


def rgb_to_planes(planes: Planes) -> Planes:
    """RGB as full-range BT.601 planes, whose luma is OpenCV's grey. Other frames are as they were."""
    if planes[0].ndim == 2:
        return planes
    _, red, blue = cv2.split(cv2.cvtColor(downsample_by_two(planes[0]), cv2.COLOR_RGB2YCrCb))
    return [cv2.cvtColor(planes[0], cv2.COLOR_RGB2GRAY), blue, red]


def _through_full_size(planes: Planes, change: Callable[[np.ndarray], np.ndarray]) -> Planes:
    """For a change that does not keep to the grid of chroma samples."""
    height, width = planes[0].shape[:2]
    full = (plane.repeat(2, 0).repeat(2, 1)[:height, :width] for plane in planes[1:])
    return [change(planes[0]), *(downsample_by_two(np.ascontiguousarray(change(plane))) for plane in full)]


def crop_planes(planes: Planes, region: Region) -> Planes:
    if (region.x | region.y) & 1:
        return _through_full_size(planes, lambda plane: plane[region.window])
    return [planes[0][region.window], *(plane[region.in_chroma.window] for plane in planes[1:])]


def resize_planes(planes: Planes, width: int, height: int) -> Planes:
    sizes = (width, height), *[Region(0, 0, width, height).in_chroma[2:]] * 2
    return [cv2.resize(p, size, interpolation=cv2.INTER_AREA) for p, size in zip(planes, sizes, strict=False)]


def orient_planes(planes: Planes, transpose: bool, mirror: bool, flip: bool) -> Planes:
    """Swap rows and columns, then left and right, then top and bottom."""

    def turn(plane: np.ndarray) -> np.ndarray:
        plane = plane.swapaxes(0, 1) if transpose else plane
        return np.ascontiguousarray(plane[:: -1 if flip else 1, :: -1 if mirror else 1])

    if not (transpose or mirror or flip):
        return planes
    is_odd = (planes[0].shape[0] | planes[0].shape[1]) & 1
    return _through_full_size(planes, turn) if is_odd else [turn(plane) for plane in planes]
