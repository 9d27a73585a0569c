"""Read picture files that hold several frames: TIFF stacks, and animated PNG and WebP.

``images.py`` calls this for such files, and also to turn a single PNG or WebP upright. A *page* is one of
the pictures in a file. Pillow reads them, because OpenCV must decode all of an animation at once, and ends a
cut-off stack silently. In a microscopy stack, several pages may make one frame, and tifffile says which. If
the pixels of such a stack lie in one run in the file, they are read directly, without Pillow.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from PIL import Image, UnidentifiedImageError

from ...base.errors import InputError
from ...base.orientation import Orientation
from ...base.planes import orient_planes

# The suffixes of TIFF files, in lower case.
_TIFF_SUFFIXES = {".tif", ".tiff"}
# The suffixes of all the files that may have several pages.
_MULTIPAGE_SUFFIXES = _TIFF_SUFFIXES | {".png", ".apng", ".webp"}
# Pillow's names for those formats. It is allowed to open no others.
_PILLOW_FORMATS = "TIFF", "PNG", "WEBP"
# The number of EXIF's orientation tag.
_ORIENTATION_TAG = 0x0112
# That tag's value for a picture that needs no turning.
_UPRIGHT = 1


def unreadable_picture_error(path: Path) -> InputError:
    """Return the error for a picture file that does not decode."""
    return InputError(f"{path} is not a readable picture; replace it or move it out of the folder.")


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    """Silence Pillow's warnings about damage, and turn its errors, of many types, into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise unreadable_picture_error(path) from error


def apply_exif_orientation(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Return a picture turned upright, given its EXIF orientation from 1 to 8."""
    transpose = orientation in (5, 6, 7, 8)
    mirror = orientation in (2, 3, 6, 7)
    flip = orientation in (3, 4, 7, 8)
    return orient_planes([pixels], Orientation(transpose, mirror, flip))[0]


def exif_orientation(path: Path) -> int:
    """Return the EXIF orientation of a PNG or WebP, or else 1. OpenCV turns a JPEG or a TIFF by itself."""
    if path.suffix.lower() not in _MULTIPAGE_SUFFIXES - _TIFF_SUFFIXES:
        return _UPRIGHT
    with (
        _explaining_errors(path),
        suppress(UnidentifiedImageError),
        Image.open(path, formats=_PILLOW_FORMATS) as image,
    ):
        return image.getexif().get(_ORIENTATION_TAG, _UPRIGHT)
    return _UPRIGHT


class Hyperstack(NamedTuple):
    """A TIFF whose description says how its pages are arranged, as ImageJ's and OME's do.

    Attributes:
        page_numbers: Integers, shaped (frames, channels): the page that holds each channel of each frame.
    """

    path: Path
    page_numbers: np.ndarray

    @classmethod
    def from_file(cls, path: Path) -> "Hyperstack | None":
        """Return a file's arrangement, or None if it can simply be read as one frame a page.

        A file needs an arrangement if its channels are on separate pages, or if it is what tifffile calls
        truncated: only the first page has a header, and the pixels of the others follow that page's. Raise
        InputError if it has fewer pages than it declares.
        """
        if path.suffix.lower() not in _TIFF_SUFFIXES:
            return None
        import tifffile

        with _explaining_errors(path), tifffile.TiffFile(path) as file:
            if not (file.is_imagej or file.is_ome or file.is_shaped):
                return None
            series = file.series[0]
            # The axes before Y, such as time, depth and channel (C), run across pages.
            page_axes = series.axes[: series.axes.index("Y")]
            page_shape = series.shape[: len(page_axes)]
            numbers = np.arange(np.prod(page_shape, dtype=int)).reshape(page_shape)
            declared_pages = (file.imagej_metadata or {}).get("images", numbers.size)
            # The axis S is the samples of a pixel, such as R, G and B, which share a page.
            if declared_pages > numbers.size and "S" not in series.axes:
                raise unreadable_picture_error(path)

            if "C" in page_axes:
                channel_axis = page_axes.index("C")
                channels = numbers.shape[channel_axis]
                return cls(path, np.moveaxis(numbers, channel_axis, -1).reshape(-1, channels))
            return cls(path, numbers.reshape(-1, 1)) if series.is_truncated else None

    def frames(self, start: int) -> Iterator[np.ndarray]:
        """Yield the frames from number ``start`` on: grey, or the first three channels as R, G and B."""
        import tifffile

        with _explaining_errors(self.path):
            file = tifffile.TiffFile(self.path)
        with file:
            series = file.series[0]
            shape = series.keyframe.shape
            dtype = series.dtype.newbyteorder(file.byteorder)
            for numbers in self.page_numbers[start:, :3].tolist():
                with _explaining_errors(self.path):
                    channels = [self._read_page(series, number, shape, dtype) for number in numbers]
                if len(channels) == 1:
                    yield channels[0]
                else:
                    # With only two channels, blue is the darkest value of green.
                    yield np.dstack([*channels, np.zeros_like(channels[0]) + channels[1].min()][:3])

    def _read_page(self, series: Any, number: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Return one page. If the series' pixels lie in one run in the file, they are read directly."""
        if series.dataoffset is None:
            return next(read_pages(self.path, range(number, number + 1)))
        size = int(np.prod(shape))
        offset = series.dataoffset + number * size * dtype.itemsize
        return np.fromfile(self.path, dtype, size, offset=offset).reshape(shape)


def page_count(path: Path) -> int:
    """Return how many pages a picture file has.

    If Pillow cannot open the file, it counts as one page, unless OpenCV finds several, which is an error.
    """
    if path.suffix.lower() not in _MULTIPAGE_SUFFIXES:
        return 1
    with _explaining_errors(path):
        try:
            with Image.open(path, formats=_PILLOW_FORMATS) as image:
                return getattr(image, "n_frames", 1)
        except UnidentifiedImageError:
            if len(cv2.imdecodemulti(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)[1]) > 1:
                raise InputError(f"{path} has pages of a type that cannot be read; save a .npy.") from None
            return 1


def read_pages(path: Path, numbers: range) -> Iterator[np.ndarray]:
    """Yield these pages of a file, upright, as (H, W) grey, (H, W, 3) RGB or (H, W, 4) RGBA."""
    with _explaining_errors(path):
        image = Image.open(path, formats=_PILLOW_FORMATS)
    with image:
        for number in numbers:
            with _explaining_errors(path):
                image.seek(number)
                pixels = np.array(_as_gray_or_rgb(image))
                orientation = (
                    image.getexif().get(_ORIENTATION_TAG, _UPRIGHT) if image.format != "TIFF" else _UPRIGHT
                )
            yield apply_exif_orientation(pixels, orientation)


def _as_gray_or_rgb(image: Image.Image) -> Image.Image:
    """Return grey of any depth as it is, and every other mode as 8-bit grey, RGB or RGBA."""
    if image.mode == "L" or image.mode.startswith(("I", "F")):
        return image
    if image.has_transparency_data:
        return image.convert("RGBA")
    return image.convert("L" if image.mode == "1" else "RGB")
