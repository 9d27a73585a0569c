"""Words on the picture."""

import functools
import os

import cv2
import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...base.clip import Region

_OPAQUE = 0.7
WHITE, YELLOW = (255, 255, 255), (255, 210, 60)


def font_size_for(picture: np.ndarray) -> int:
    return max(round((picture.shape[0] * picture.shape[1]) ** 0.5 / 48), 9)


def line_height(size: int) -> int:
    return size + size // 4 + 1


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(
        os.path.join(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), size
    )


@functools.lru_cache(256)
def render_text(text: str, size: int) -> np.ndarray:
    """A mask, with a margin."""
    text, pad = "".join(one if one.isprintable() else "?" for one in text), size // 4
    image = Image.new("L", (round(_font(size).getlength(text)) + 2 * pad, line_height(size)))
    ImageDraw.Draw(image).text((pad, 0), text, 255, _font(size))
    return np.asarray(image)


def clamp_label_region(mask: np.ndarray, x: int, y: int, picture: np.ndarray) -> Region:
    """With the corner as near to this as the picture allows."""
    height, width = min(mask.shape[0], picture.shape[0]), min(mask.shape[1], picture.shape[1])
    return Region(
        min(max(x, 0), picture.shape[1] - width), min(max(y, 0), len(picture) - height), width, height
    )


def candidate_label_regions(mask: np.ndarray, box: Region, picture: np.ndarray) -> list[Region]:
    """Above a box, right and left of its top, and below it."""
    (height, width), gap = mask.shape, len(mask) // 5
    middle = box.x + (box.width - width) // 2
    corners = (
        (middle, box.y - height - gap),
        (box.x + box.width + gap, box.y),
        (box.x - width - gap, box.y),
        (middle, box.y + box.height + gap),
    )
    return [clamp_label_region(mask, x, y, picture) for x, y in corners]


def draw_label(picture: np.ndarray, mask: np.ndarray, place: Region, colour: tuple[int, int, int]) -> None:
    """On a dark ground."""
    ground, ink = picture[place.window], mask[: place.height, : place.width] / np.float32(255)
    ground[:] = cv2.blendLinear(
        np.full_like(ground, colour), cv2.convertScaleAbs(ground, alpha=1 - _OPAQUE), ink, 1 - ink
    )
