"""Read picture files as the frames of a clip.

``inputs.py`` opens an ``ImageReader`` for a folder, a glob or one picture, once ``tree.py`` has told which of
a folder's pictures are frames. OpenCV decodes single pictures, and ``image_stacks.py`` the files that hold
several. Like the reader of videos, this one also says when a file was recorded, which it takes from the EXIF,
and notes any damage that decoding conceals, which it can tell only for a JPEG.
"""

import datetime as dt
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import simplejpeg
from PIL import ExifTags, Image

from ...base.clip import Frame
from ...base.errors import InputError, first_and_more
from ...base.losses import LossKind
from ...base.times import EARLIEST_YEAR
from .image_stacks import (
    Hyperstack,
    apply_exif_orientation,
    exif_orientation,
    page_count,
    read_pages,
    unreadable_picture_error,
)
from .reader import TRANSPARENCY_NOTE, FrameReader, NoteCallback, PacketSink

# The suffixes of JPEG files, in lower case.
JPEG_SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif"}
# The suffixes of all the pictures that can be read.
IMAGE_SUFFIXES = JPEG_SUFFIXES | {".bmp", ".png", ".apng", ".tif", ".tiff", ".webp", ".jp2"}
IMAGE_SUFFIXES |= {".pgm", ".ppm", ".pnm"}
# Pillow's names of the formats in which EXIF is looked for.
_EXIF_FORMATS = "JPEG", "TIFF", "PNG", "WEBP"
# The length of YYYY:MM:DD. An EXIF time that is no longer than this has no time of day.
_DATE_LENGTH = 10
# A JPEG with fewer extraneous bytes than this is not called damaged. Many cameras add a few.
_JPEG_PADDING_LIMIT = 16
# A clip's size is the commonest among the first this many frames that are read. If the very first frame
# is the odd one, the error then names it, and not the second.
_SIZE_SAMPLE_FRAMES = 3


class ImageReader(FrameReader):
    """Reads picture files in order, as frames of one tick each. A stack or an animation gives several.

    Making a reader decodes the pictures up to the first in colour, and so all of a grey clip.

    Attributes:
        left_out: What lies beside the files and might be footage too. A note names it.
        stacks: By path, the microscopy TIFFs whose pages are not simply their frames, as with channels.
        frame_counts: How many frames each of ``files`` has.
        frame_count_by_path: The same, by path.
    """

    def __init__(self, files: list[Path], left_out: Sequence[Path] = ()) -> None:
        self.files = files
        self.left_out = left_out
        self.stacks = {path: stack for path in files if (stack := Hyperstack.from_file(path))}
        self.frame_counts = [
            len(self.stacks[path].page_numbers) if path in self.stacks else page_count(path) for path in files
        ]
        self.count_hint = sum(self.frame_counts)
        self.frame_count_by_path = dict(zip(files, self.frame_counts, strict=True))
        self.gray = all(pixels.ndim == 2 for _, pixels in self._pictures(start=0))

    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        """Yield the grey or RGB frames from number ``start`` on. One of another size is an error."""
        self._note_what_is_left_out(note)
        sample_count = _SIZE_SAMPLE_FRAMES if sum(self.frame_counts) > 1 else 0
        sizes = Counter(pixels.shape[1::-1] for _, pixels in islice(self._pictures(start), sample_count))

        for index, (name, pixels) in enumerate(self._pictures(start, note), start):
            size = pixels.shape[1::-1]
            usual_size = sizes.most_common(1)[0][0] if sizes else size
            if size != usual_size:
                raise InputError(
                    f"{name} is {size[0]}x{size[1]} but the other frames are "
                    f"{usual_size[0]}x{usual_size[1]}; resize it or move it out of the folder."
                )
            if pixels.shape[2:] == (4,):
                opaque = np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1
                note(TRANSPARENCY_NOTE, LossKind.ALPHA if pixels[..., 3].min() < opaque else None)
                pixels = pixels[..., :3]
            yield Frame([np.ascontiguousarray(pixels)], time=index, duration=1)

    def tagged_time(self, number: int) -> dt.datetime | None:
        """Return when ``files[number]`` was taken, by its EXIF."""
        return exif_capture_time(self.files[number])

    def value_range(self) -> tuple[float, float]:
        """Return the values to map to 0 and 255 in the frames that are not 8-bit. Others are never scaled.

        If the clip also has 8-bit frames, this is the full 16-bit range, so that the brightness matches.
        """
        if any(pixels.dtype == np.uint8 for _, pixels in self._pictures(start=0)):
            return 0.0, 65535.0
        return super().value_range()

    def _note_what_is_left_out(self, note: NoteCallback) -> None:
        """Tell of the other footage in the folder, and of what a stack's channels lose."""
        if self.left_out:
            names = first_and_more([path.name for path in self.left_out])
            note(
                f"This clip is only the frames directly in {self.left_out[0].parent}, without {names}.", None
            )
        for path, stack in self.stacks.items():
            if (channels := stack.page_numbers.shape[1]) > 1:
                # Channels are read as RGB, whose chroma is later stored at half size.
                colours = "red and green" if channels == 2 else "red, green and blue"
                rest = f"; the other {channels - 3} are not kept" if channels > 3 else ""
                note(
                    f"{path} has {channels} channels. The first become {colours}, colour at half size{rest}.",
                    LossKind.COLOUR,
                )

    def _pictures(self, start: int, note: NoteCallback | None = None) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each frame from number ``start`` on: a name for messages, and grey, RGB or RGBA pixels."""
        frames_to_skip = start
        for path, count in zip(self.files, self.frame_counts, strict=True):
            if count > 1 or path in self.stacks:
                frames = (
                    self.stacks[path].frames(frames_to_skip)
                    if path in self.stacks
                    else read_pages(path, range(frames_to_skip, count))
                )
                for number, pixels in enumerate(frames, frames_to_skip + 1):
                    yield f"Page {number} of {path}", pixels
            elif not frames_to_skip:
                yield str(path), _decode_picture(path, note)
            frames_to_skip = max(0, frames_to_skip - count)


def exif_capture_time(path: Path) -> dt.datetime | None:
    """Return when a picture was taken, if its EXIF gives a plausible time. The time may lack a zone."""
    with (
        suppress(Exception),  # Pillow reports damage with errors of many types.
        warnings.catch_warnings(action="ignore"),
        Image.open(path, formats=_EXIF_FORMATS) as image,
    ):
        if image.format == "PNG" and "exif" not in image.info:  # Pillow would decode it all to look further.
            return None
        tags = image.getexif().get_ifd(ExifTags.IFD.Exif)
        names = ExifTags.Base
        text, fraction, utc_offset = (
            str(tags.get(name, "")).strip("\0 :")
            for name in (names.DateTimeOriginal, names.SubsecTimeOriginal, names.OffsetTimeOriginal)
        )
        decimals = f".{fraction}" if fraction.isdecimal() else ""
        moment = dt.datetime.fromisoformat(text.replace(":", "-", 2) + decimals + utc_offset)
        return moment if moment.year >= EARLIEST_YEAR and len(text) > _DATE_LENGTH else None
    return None


def _decode_picture(path: Path, note: NoteCallback | None) -> np.ndarray:
    """Return a picture upright, as grey, RGB or RGBA. With ``note``, also check a JPEG for damage."""
    # IMREAD_UNCHANGED keeps alpha and depth, but would ignore a JPEG's orientation tag.
    flags = cv2.IMREAD_ANYCOLOR if path.suffix.lower() in JPEG_SUFFIXES else cv2.IMREAD_UNCHANGED
    data = path.read_bytes()
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        pixels = None
    if pixels is None:
        raise unreadable_picture_error(path)

    # This turns only a PNG or a WebP. OpenCV has already turned a JPEG or a TIFF.
    pixels = apply_exif_orientation(pixels, exif_orientation(path))
    if note and (warning := _jpeg_warning(data)):
        note(f"{path} is damaged ({warning}); part of that frame may be wrong.", LossKind.DAMAGE)
    if pixels.ndim == 2:
        return pixels
    # OpenCV gives BGR or BGRA.
    return pixels[..., ::-1] if pixels.shape[2] == 3 else pixels[..., [2, 1, 0, 3]]


def _jpeg_warning(data: bytes) -> str | None:
    """Return libjpeg's warning if a JPEG is damaged. OpenCV fills in what is missing, and does not tell."""

    def decoding_error(strict: bool) -> str | None:
        try:
            # Only the warnings matter, so the picture is decoded in grey at an eighth of its size.
            simplejpeg.decode_jpeg(data, "GRAY", min_height=1, min_width=1, min_factor=8, strict=strict)
        except ValueError as error:
            return str(error)
        return None

    warning = decoding_error(strict=True) if data.startswith(b"\xff\xd8") else None
    # Strict decoding fails on a warning. If lenient decoding fails too, the error was no warning.
    if not warning or decoding_error(strict=False):
        return None
    padding = re.search(r"(\d+) extraneous bytes", warning)
    return None if padding and int(padding[1]) < _JPEG_PADDING_LIMIT else warning
