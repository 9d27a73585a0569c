"""A folder or glob of pictures, read by OpenCV."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np

from ..clip import Frame
from ..errors import InputError
from .reader import Note, Reader

JPEG_SUFFIXES = {".jpg", ".jpeg", ".jpe"}
IMAGE_SUFFIXES = JPEG_SUFFIXES | {".bmp", ".png", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".webp", ".jp2"}


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A sort key that puts f2 before f10."""
    parts = re.split(r"([0-9]+)", str(path.with_suffix("")).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def pictures_among(paths: Iterable[Path]) -> list[Path]:
    """The pictures, in order, without hidden files and other strays."""
    named = (p for p in paths if p.suffix.lower() in IMAGE_SUFFIXES and not p.name.startswith("."))
    return sorted((path for path in named if not path.is_dir()), key=natural_order)


def _decode(path: Path) -> np.ndarray:
    # Only the JPEG flags apply a camera's orientation tag; only the other keeps alpha to report.
    flags = cv2.IMREAD_ANYCOLOR if path.suffix.lower() in JPEG_SUFFIXES else cv2.IMREAD_UNCHANGED
    try:
        pixels = cv2.imdecode(np.frombuffer(path.read_bytes(), np.uint8), flags)
    except (OSError, cv2.error):
        pixels = None
    if pixels is None or not np.isfinite(pixels).all():
        raise InputError(f"{path} is not a readable picture; replace it or move it out of the folder.")
    return pixels


class ImageReader(Reader):
    def __init__(self, files: list[Path]) -> None:
        self.files, self.count_hint = files, len(files)
        self.gray = all(_decode(path).ndim == 2 for path in files)

    def read(self, start: int, note: Note) -> Iterator[Frame]:
        # The size most of the first three have, so that an odd first picture is the one named.
        sizes = Counter(_decode(path).shape[1::-1] for path in self.files[start : start + 3])
        for index, path in enumerate(self.files[start:]):
            pixels = _decode(path)
            size, usual = pixels.shape[1::-1], sizes.most_common(1)[0][0]
            if size != usual:
                raise InputError(
                    f"{path} is {size[0]}x{size[1]} but the other frames are {usual[0]}x{usual[1]}; "
                    "resize it or move it out of the folder."
                )
            if pixels.ndim == 3:
                if pixels.shape[2] == 4:
                    note("Transparency is not kept.")
                pixels = np.ascontiguousarray(pixels[..., 2::-1])
            yield Frame(pixels, index, 1)

    def value_range(self) -> tuple[float, float]:
        """Beside 8-bit frames, 16-bit ones keep their whole scale so that brightness matches."""
        if any(_decode(path).dtype == np.uint8 for path in self.files):
            return 0.0, 65535.0
        return super().value_range()
