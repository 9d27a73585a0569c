"""Picture files that hold several frames: TIFF stacks, and animated PNG and WebP.

Pillow reads them, because OpenCV must decode all of an animation at once and ends a cut-off stack silently.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, UnidentifiedImageError

from ..errors import InputError

_SUFFIXES = {".tif", ".tiff", ".png", ".apng", ".webp"}
_FORMATS = "TIFF", "PNG", "WEBP"


def unreadable(path: Path) -> InputError:
    return InputError(f"{path} is not a readable picture; replace it or move it out of the folder.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Pillow reports damage with warnings and with errors of many types."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise unreadable(path) from error


def page_count(path: Path) -> int:
    if path.suffix.lower() not in _SUFFIXES:
        return 1
    with _reading(path):
        try:
            with Image.open(path, formats=_FORMATS) as image:
                return getattr(image, "n_frames", 1)
        except UnidentifiedImageError:
            if len(cv2.imdecodemulti(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)[1]) > 1:
                raise InputError(f"{path} has pages of a type that cannot be read; save a .npy.") from None
            return 1


def _plain(image: Image.Image) -> Image.Image:
    """Grey of any depth as it is, and every other mode as 8-bit grey, RGB or RGBA."""
    if image.mode == "L" or image.mode.startswith(("I", "F")):
        return image
    if image.has_transparency_data:
        return image.convert("RGBA")
    return image.convert("L" if image.mode == "1" else "RGB")


def pages(path: Path, numbers: range) -> Iterator[np.ndarray]:
    """Grey, RGB or RGBA pixels."""
    with _reading(path):
        image = Image.open(path, formats=_FORMATS)
    with image:
        for number in numbers:
            with _reading(path):
                image.seek(number)
                pixels = np.array(_plain(image))
            if not np.isfinite(pixels).all():
                raise unreadable(path)
            yield pixels
