"""A folder or glob of pictures, read by OpenCV, and stacks among them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import simplejpeg

from ..clip import Frame
from ..errors import InputError, OutputError, first_and_more
from .reader import Note, Reader
from .stacks import page_count, pages, unreadable

JPEG_SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif"}
IMAGE_SUFFIXES = JPEG_SUFFIXES | {".bmp", ".png", ".apng", ".tif", ".tiff", ".webp", ".jp2"}
IMAGE_SUFFIXES |= {".pgm", ".ppm", ".pnm"}


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A sort key that puts f2 before f10."""
    parts = re.split(r"([0-9]+)", str(path.with_suffix("")).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def pictures_among(paths: Iterable[Path]) -> list[Path]:
    """The pictures, in order, without hidden files and other strays."""
    named = (p for p in paths if p.suffix.lower() in IMAGE_SUFFIXES and not p.name.startswith("."))
    return sorted((path for path in named if not path.is_dir()), key=natural_order)


def check_apart(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write pictures where they would pass for frames of the input."""
    homes = Counter(path.parent for path in inputs if path.suffix.lower() in IMAGE_SUFFIXES)
    if any(count > 1 and home.resolve() == folder.resolve() for home, count in homes.items()):
        raise OutputError(
            f"Pictures written to {folder} would join the input's frames; choose another folder."
        )


def _jpeg_fault(data: bytes) -> str | None:
    """What libjpeg warns of. OpenCV fills in what is missing, and does not tell its caller."""

    def fault(strict: bool) -> str | None:
        try:
            simplejpeg.decode_jpeg(data, "GRAY", min_height=1, min_width=1, min_factor=8, strict=strict)
        except ValueError as error:
            return str(error)
        return None

    found = fault(True) if data.startswith(b"\xff\xd8") else None
    padding = re.search(r"(\d+) extraneous bytes", found or "")  # Many cameras add a few.
    return None if not found or fault(False) or (padding and int(padding[1]) < 16) else found


def _decode(path: Path, note: Note | None) -> np.ndarray:
    # Only the JPEG flags apply a camera's orientation tag; only the other keeps alpha to report.
    flags = cv2.IMREAD_ANYCOLOR if path.suffix.lower() in JPEG_SUFFIXES else cv2.IMREAD_UNCHANGED
    data = path.read_bytes()
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        pixels = None
    if pixels is None or not np.isfinite(pixels).all():
        raise unreadable(path)
    if note and (fault := _jpeg_fault(data)):
        note(f"{path} is damaged ({fault}); part of that frame may be wrong.")
    if pixels.ndim == 2:
        return pixels
    return pixels[..., ::-1] if pixels.shape[2] == 3 else pixels[..., [2, 1, 0, 3]]


class ImageReader(Reader):
    """``left_out`` holds what lies beside the files and might be footage too."""

    def __init__(self, files: list[Path], left_out: Sequence[Path] = ()) -> None:
        self.files, self.left_out = files, left_out
        self.counts = [page_count(path) for path in files]
        self.count_hint = sum(self.counts)
        self.gray = all(pixels.ndim == 2 for _, pixels in self._pictures(0))

    def _pictures(self, start: int, note: Note | None = None) -> Iterator[tuple[str, np.ndarray]]:
        """Each frame's name and its grey, RGB or RGBA pixels."""
        for path, count in zip(self.files, self.counts, strict=True):
            if count > 1:
                for number, pixels in enumerate(pages(path, range(start, count)), start + 1):
                    yield f"Page {number} of {path}", pixels
            elif not start:
                yield str(path), _decode(path, note)
            start = max(0, start - count)

    def read(self, start: int, note: Note) -> Iterator[Frame]:
        if self.left_out:
            names = first_and_more([path.name for path in self.left_out])
            note(f"This clip is only the pictures directly in {self.left_out[0].parent}, without {names}.")
        # The size most of the first three have, so that an odd first picture is the one named.
        sizes = Counter(pixels.shape[1::-1] for _, pixels in islice(self._pictures(start), 3))
        for index, (name, pixels) in enumerate(self._pictures(start, note)):
            size, usual = pixels.shape[1::-1], sizes.most_common(1)[0][0]
            if size != usual:
                raise InputError(
                    f"{name} is {size[0]}x{size[1]} but the other frames are {usual[0]}x{usual[1]}; "
                    "resize it or move it out of the folder."
                )
            if pixels.shape[2:] == (4,):
                note("Transparency is not kept.")
                pixels = pixels[..., :3]
            yield Frame([np.ascontiguousarray(pixels)], index, 1)

    def value_range(self) -> tuple[float, float]:
        """Beside 8-bit frames, 16-bit ones keep their whole scale so that brightness matches."""
        if any(pixels.dtype == np.uint8 for _, pixels in self._pictures(0)):
            return 0.0, 65535.0
        return super().value_range()
