"""Any INPUT as a stream of 8-bit frames of one size."""

import glob
import logging
import os
import re
from collections.abc import Iterator
from itertools import islice
from numbers import Integral, Real
from pathlib import Path

import cv2
import numpy as np

from ..clip import RGB, ClipFormat, Frame, Region, Selection
from ..errors import InputError
from ..planes import Planes, cropped, luma, resized
from .arrays import ArrayReader, MemoryReader
from .images import IMAGE_SUFFIXES, ImageReader, pictures_among
from .reader import Reader
from .tree import other_footage, walk

log = logging.getLogger(__name__)


def clip_name(given: str | os.PathLike[str]) -> str:
    """A short name for an input, fit to name an output after."""
    path = Path(os.path.abspath(given))
    while not path.exists() and glob.has_magic(path.name):
        path = path.parent
    return (path.name if path.is_dir() else path.stem) or "clip"


def is_lrat(path: Path) -> bool:
    """By its name or, failing that, its first bytes."""
    if path.suffix.lower() == ".lrat":
        return not path.is_dir()
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return file.read(4) == b"LRAT"


def open_reader(given: str | os.PathLike[str] | np.ndarray) -> Reader:
    if isinstance(given, np.ndarray):
        return MemoryReader(given)
    text, path = os.fspath(given), Path(given)
    if not path.exists():
        if re.match(r"[A-Za-z][\w+.-]+:/", text):
            raise InputError(f"{text} is a URL, and only local files are read; download it first.")
        folder = glob.escape(str(path.parent)) if path.parent.is_dir() else str(path.parent)
        if files := pictures_among(map(Path, glob.glob(os.path.join(folder, path.name)))):
            return ImageReader(files)
        if glob.has_magic(text):
            raise InputError(f"{text} matches no pictures; check the path. A glob of videos takes no quotes.")
        raise InputError(f"{text} does not exist; check the path.")
    if path.is_dir():
        others = other_footage(path)
        if others and next(walk(path, [], []), path) != path:
            raise InputError(f"{path} holds clips, not frames; name one, or compress them all to a folder.")
        if files := pictures_among(path.iterdir()):
            return ImageReader(files, others)
        raise InputError(f"{path} holds no pictures; pass a video file or a folder of frames.")
    if not path.is_file():
        raise InputError(f"{path} is not a plain file; save the video to a file first.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty (0 bytes); check that it was copied whole.")
    if path.suffix.lower() == ".npy":
        return ArrayReader(path)
    if is_lrat(path):
        raise InputError(f"{path} is already compressed; use decompress, export or info on it.")
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return ImageReader([path])
    from .video import VideoReader

    return VideoReader(path)


class Source:
    """The selected frames of an input, with times from 0. It can be read any number of times."""

    def __init__(
        self, given: str | os.PathLike[str] | np.ndarray, selection: Selection, gray: bool = False
    ) -> None:
        if not isinstance(given, str | os.PathLike | np.ndarray):
            raise InputError(f"The input is a {type(given).__name__}; pass one path, or one array of frames.")
        _check(selection)
        self.name = "the array" if isinstance(given, np.ndarray) else os.fspath(given)
        self.selection = selection
        self.notes: list[str] = []
        try:
            self._reader = reader = open_reader(given)
            first = next(reader.read(selection.start, lambda text: None), None)
        except OSError as error:
            raise self._unreadable(error) from error
        if first is None:
            raise selection.past_the_end(self.name, sum(1 for _ in reader.read(0, lambda text: None)))
        self.frame_size = first.planes[0].shape[1], first.planes[0].shape[0]
        self.region = Region.checked(selection.roi, *self.frame_size)
        self._range = None if first.planes[0].dtype == np.uint8 else self._deep_range()
        tick = selection.tick or reader.tick
        gray = gray or reader.gray
        colour = reader.colour._replace(matrix=RGB, limited=False) if gray else reader.colour
        self.format = ClipFormat(*self.region[2:], gray, tick, reader.aspect, self._range, colour)
        if reader.rate_is_guess and reader.files and not selection.fps:
            self.note(
                f"The frame rate of {self.name} is a guess ({float(1 / tick):g} a second); --fps sets it."
            )

    @property
    def files(self) -> list[Path]:
        return self._reader.files

    @property
    def input_bytes(self) -> int:
        return self._reader.size()

    def checksum(self) -> int:
        try:
            return self._reader.checksum()
        except OSError as error:
            raise self._unreadable(error) from error

    @property
    def count_hint(self) -> int | None:
        """About how many frames there are, for progress bars only."""
        hint, wanted = self._reader.count_hint, self.selection.frames
        return wanted if hint is None else min(max(hint - self.selection.start, 1), wanted or hint)

    def note(self, text: str) -> None:
        """Tell the user, once."""
        if text not in self.notes:
            self.notes.append(text)
            log.warning(text)

    def __iter__(self) -> Iterator[Frame]:
        origin = None
        frames = islice(self._reader.read(self.selection.start, self.note), self.selection.frames)
        try:
            for index, (planes, time, duration) in enumerate(frames):
                origin = time if origin is None else origin
                timing = (index, 1) if self.selection.fps else (time - origin, duration)
                yield Frame(self._conform(planes, index), *timing)
        except OSError as error:
            raise self._unreadable(error) from error

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot read {self.name}: {error.strerror or error}. Check its disk and its permissions."
        )

    def _deep_range(self) -> tuple[float, float]:
        low, high = self._reader.value_range()
        low, high = (low, high) if high > low else (min(low, 0.0), max(high, 65535.0))
        self.note(f"Samples are deeper than 8 bits; values {low:g} to {high:g} are mapped to 0 to 255.")
        return low, high

    def _conform(self, planes: Planes, index: int) -> Planes:
        pixels, chroma = planes[0], () if self.format.gray else planes[1:]
        if pixels.dtype != np.uint8:
            low, high = self._range or (0, 65535)
            pixels = (
                np.rint((pixels.astype(np.float32) - low) * (255 / (high - low)))
                .clip(0, 255)
                .astype(np.uint8)
            )
        planes = [pixels, *chroma]
        if pixels.shape[1::-1] != self.frame_size:
            change = "The picture size changes to {}x{}".format(*pixels.shape[1::-1])
            if not any(text.startswith(change) for text in self.notes):
                at = self.selection.start + index
                scaled = "such frames are scaled to {}x{}".format(*self.frame_size)
                self.note(f"{change} at frame {at}; {scaled}. --start {at} reads them at their own size.")
            planes = resized(planes, *self.frame_size)
        planes = cropped(planes, self.region)
        if self.format.gray:
            return [np.ascontiguousarray(luma(planes, self._reader.colour))]
        return planes if chroma or pixels.ndim == 3 else [cv2.cvtColor(planes[0], cv2.COLOR_GRAY2RGB)]


def _check(selection: Selection) -> None:
    if not isinstance(selection.start, Integral) or selection.start < 0:
        raise InputError(f"start is {selection.start!r}; pass a whole number, 0 or more.")
    if selection.frames is not None and (not isinstance(selection.frames, Integral) or selection.frames < 1):
        raise InputError(f"frames is {selection.frames!r}; pass a whole number, 1 or more.")
    fps: object = selection.fps
    if fps is not None and not (isinstance(fps, Real) and 0.0001 <= float(fps) <= 1000):
        raise InputError(f"fps is {fps!r}; pass a number or a Fraction from 0.0001 to 1000.")
