"""Picture files that hold several frames: TIFF stacks, and animated PNG and WebP.

Pillow reads them, because OpenCV must decode all of an animation at once and ends a cut-off stack silently.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image, UnidentifiedImageError

from ...base.errors import InputError
from ...base.planes import orient_planes

_TIFFS = {".tif", ".tiff"}
_SUFFIXES = _TIFFS | {".png", ".apng", ".webp"}
_ORIENTATION = 0x0112
_FORMATS = "TIFF", "PNG", "WEBP"


def unreadable_picture_error(path: Path) -> InputError:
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
        raise unreadable_picture_error(path) from error


def apply_exif_orientation(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """By the EXIF code."""
    return orient_planes(
        [pixels], orientation in (5, 6, 7, 8), orientation in (2, 3, 6, 7), orientation in (3, 4, 7, 8)
    )[0]


def exif_orientation(path: Path) -> int:
    """Of a PNG or WebP. OpenCV applies a JPEG's and a TIFF's by itself."""
    if path.suffix.lower() not in _SUFFIXES - _TIFFS:
        return 1
    with _reading(path), suppress(UnidentifiedImageError), Image.open(path, formats=_FORMATS) as image:
        return image.getexif().get(_ORIENTATION, 1)
    return 1


class Hyperstack(NamedTuple):
    """A TIFF whose own description says how its pictures are arranged, as ImageJ's and OME's do.

    ``numbers`` holds, for each frame, the place of each of its channels among the file's pictures.
    """

    path: Path
    page_numbers: np.ndarray

    @classmethod
    def from_file(cls, path: Path) -> "Hyperstack | None":
        if path.suffix.lower() not in _TIFFS:
            return None
        import tifffile

        with _reading(path), tifffile.TiffFile(path) as file:
            if not (file.is_imagej or file.is_ome or file.is_shaped):
                return None
            series = file.series[0]
            axes = series.axes[: series.axes.index("Y")]
            numbers = np.arange(np.prod(series.shape[: len(axes)], dtype=int)).reshape(
                series.shape[: len(axes)]
            )
            declared = (file.imagej_metadata or {}).get("images", numbers.size)
            if declared > numbers.size and "S" not in series.axes:
                raise unreadable_picture_error(path)
            if "C" in axes:
                return cls(
                    path,
                    np.moveaxis(numbers, axes.index("C"), -1).reshape(-1, numbers.shape[axes.index("C")]),
                )
            return cls(path, numbers.reshape(-1, 1)) if series.is_truncated else None

    def frames(self, start: int) -> Iterator[np.ndarray]:
        """Grey, or the first three channels as red, green and blue."""
        import tifffile

        with _reading(self.path):
            file = tifffile.TiffFile(self.path)
        with file:
            series = file.series[0]
            shape, kind = series.keyframe.shape, series.dtype.newbyteorder(file.byteorder)
            for numbers in self.page_numbers[start:, :3].tolist():
                with _reading(self.path):
                    if series.dataoffset is None:
                        planes = [next(read_pages(self.path, range(n, n + 1))) for n in numbers]
                    else:
                        size = int(np.prod(shape))
                        places = (series.dataoffset + n * size * kind.itemsize for n in numbers)
                        planes = [
                            np.fromfile(self.path, kind, size, offset=at).reshape(shape) for at in places
                        ]
                yield (
                    planes[0]
                    if len(planes) == 1
                    else np.dstack([*planes, np.zeros_like(planes[0]) + planes[1].min()][:3])
                )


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


def read_pages(path: Path, numbers: range) -> Iterator[np.ndarray]:
    """Grey, RGB or RGBA pixels."""
    with _reading(path):
        image = Image.open(path, formats=_FORMATS)
    with image:
        for number in numbers:
            with _reading(path):
                image.seek(number)
                pixels = np.array(_plain(image))
                orientation = image.getexif().get(_ORIENTATION, 1) if image.format != "TIFF" else 1
            yield apply_exif_orientation(pixels, orientation)
