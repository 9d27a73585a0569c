"""When a picture was taken.

A folder or glob of pictures, read by OpenCV, and stacks among them.
"""

import datetime as dt
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import simplejpeg
from PIL import ExifTags, Image

from ...base.clip import Frame
from ...base.errors import InputError, OutputError, first_and_more
from ...base.losses import LossKind
from ...base.times import EARLIEST_YEAR
from ...base.walker import natural_sort_key
from .image_stacks import (
    Hyperstack,
    apply_exif_orientation,
    exif_orientation,
    page_count,
    read_pages,
    unreadable_picture_error,
)
from .reader import TRANSPARENCY_NOTE, FrameReader, NoteCallback, PacketSink

_FORMATS = "JPEG", "TIFF", "PNG", "WEBP"


def exif_capture_time(path: Path) -> dt.datetime | None:
    """By its EXIF, which may not give a zone. Pillow reports damage with errors of many types."""
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        Image.open(path, formats=_FORMATS) as image,
    ):
        if image.format == "PNG" and "exif" not in image.info:  # Pillow would decode it all to look further.
            return None
        tags, names = image.getexif().get_ifd(ExifTags.IFD.Exif), ExifTags.Base
        text, fraction, offset = (
            str(tags.get(name, "")).strip("\0 :")
            for name in (names.DateTimeOriginal, names.SubsecTimeOriginal, names.OffsetTimeOriginal)
        )
        moment = dt.datetime.fromisoformat(
            text.replace(":", "-", 2) + f".{fraction}" * fraction.isdecimal() + offset
        )
        return moment if moment.year >= EARLIEST_YEAR and len(text) > 10 else None
    return None


JPEG_SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif"}
IMAGE_SUFFIXES = JPEG_SUFFIXES | {".bmp", ".png", ".apng", ".tif", ".tiff", ".webp", ".jp2"}
IMAGE_SUFFIXES |= {".pgm", ".ppm", ".pnm"}
_EXTRA = re.compile(
    r"(alarm|cover|folder|lastsnap|latest|objdetect|poster|preview|snapshot|thumb(nail)?)([-_][0-9]+x[0-9]+)?"
    r"|.+[-_.](analyse|analyze|diag-[dr]|thumb|thumbnail)",
    re.IGNORECASE,
)


def is_auxiliary_picture(stem: str) -> bool:
    """Whether a picture's name is that of a recorder's thumbnail, latest snapshot or marked-up copy."""
    return bool(_EXTRA.fullmatch(stem))


def pictures_among(paths: Iterable[Path]) -> list[Path]:
    """The pictures, in order, without hidden files and other strays."""
    named = (p for p in paths if p.suffix.lower() in IMAGE_SUFFIXES and not p.name.startswith("."))
    return sorted((path for path in named if not path.is_dir()), key=natural_sort_key)


def split_frames_and_auxiliaries(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """A folder's pictures: its frames, and the snapshots, thumbnails and marked-up copies among them."""
    pictures = pictures_among(paths)
    frames = [path for path in pictures if not is_auxiliary_picture(path.stem) and path.exists()]
    inside = {path.resolve() for path in frames if not path.is_symlink()}
    frames = [path for path in frames if not (path.is_symlink() and path.resolve() in inside)]
    if dangling := [
        p
        for p in pictures
        if not p.exists() and not is_auxiliary_picture(p.stem) and re.search("[0-9]", p.stem)
    ]:
        raise InputError(f"{dangling[0]} is a link to nothing; replace it or move it out of the folder.")
    return frames, sorted(set(pictures) - set(frames))


def check_not_input_folder(folder: Path, inputs: Iterable[Path]) -> None:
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


def _decode(path: Path, note: NoteCallback | None) -> np.ndarray:
    # Only the JPEG flags apply a camera's orientation tag; only the other keeps alpha to report.
    flags = cv2.IMREAD_ANYCOLOR if path.suffix.lower() in JPEG_SUFFIXES else cv2.IMREAD_UNCHANGED
    data = path.read_bytes()
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        pixels = None
    if pixels is None:
        raise unreadable_picture_error(path)
    pixels = apply_exif_orientation(pixels, exif_orientation(path))
    if note and (fault := _jpeg_fault(data)):
        note(f"{path} is damaged ({fault}); part of that frame may be wrong.", LossKind.DAMAGE)
    if pixels.ndim == 2:
        return pixels
    return pixels[..., ::-1] if pixels.shape[2] == 3 else pixels[..., [2, 1, 0, 3]]


class ImageReader(FrameReader):
    """``left_out`` holds what lies beside the files and might be footage too."""

    def __init__(self, files: list[Path], left_out: Sequence[Path] = ()) -> None:
        self.files, self.left_out = files, left_out
        self.stacks = {path: stack for path in files if (stack := Hyperstack.from_file(path))}
        self.frame_counts = [
            len(self.stacks[path].page_numbers) if path in self.stacks else page_count(path) for path in files
        ]
        self.count_hint, self.frame_count_by_path = (
            sum(self.frame_counts),
            dict(zip(files, self.frame_counts, strict=True)),
        )
        self.gray = all(pixels.ndim == 2 for _, pixels in self._pictures(0))

    def _pictures(self, start: int, note: NoteCallback | None = None) -> Iterator[tuple[str, np.ndarray]]:
        """Each frame's name and its grey, RGB or RGBA pixels."""
        for path, count in zip(self.files, self.frame_counts, strict=True):
            if count > 1 or path in self.stacks:
                frames = (
                    self.stacks[path].frames(start)
                    if path in self.stacks
                    else read_pages(path, range(start, count))
                )
                for number, pixels in enumerate(frames, start + 1):
                    yield f"Page {number} of {path}", pixels
            elif not start:
                yield str(path), _decode(path, note)
            start = max(0, start - count)

    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        if self.left_out:
            names = first_and_more([path.name for path in self.left_out])
            note(
                f"This clip is only the frames directly in {self.left_out[0].parent}, without {names}.", None
            )
        for path, stack in self.stacks.items():
            if (channels := stack.page_numbers.shape[1]) > 1:
                colours = "red and green" if channels == 2 else "red, green and blue"
                rest = f"; the other {channels - 3} are not kept" if channels > 3 else ""
                note(
                    f"{path} has {channels} channels. The first become {colours}, colour at half size{rest}.",
                    LossKind.COLOUR,
                )
        compared = 3 if sum(self.frame_counts) > 1 else 0
        # The size most of the first three have, so that an odd first picture is the one named.
        sizes = Counter(pixels.shape[1::-1] for _, pixels in islice(self._pictures(start), compared))
        for index, (name, pixels) in enumerate(self._pictures(start, note)):
            size = pixels.shape[1::-1]
            usual = sizes.most_common(1)[0][0] if sizes else size
            if size != usual:
                raise InputError(
                    f"{name} is {size[0]}x{size[1]} but the other frames are {usual[0]}x{usual[1]}; "
                    "resize it or move it out of the folder."
                )
            if pixels.shape[2:] == (4,):
                opaque = np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1
                note(TRANSPARENCY_NOTE, LossKind.ALPHA if pixels[..., 3].min() < opaque else None)
                pixels = pixels[..., :3]
            yield Frame([np.ascontiguousarray(pixels)], index, 1)

    def tagged_time(self, number: int) -> dt.datetime | None:
        return exif_capture_time(self.files[number])

    def value_range(self) -> tuple[float, float]:
        """Beside 8-bit frames, 16-bit ones keep their whole scale so that brightness matches."""
        if any(pixels.dtype == np.uint8 for _, pixels in self._pictures(0)):
            return 0.0, 65535.0
        return super().value_range()
