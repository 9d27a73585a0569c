"""Tell what kind of input a path is, and open it."""

import glob
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ..bitstream.continuity import StreamLink
from .arrays import ArrayReader, MemoryReader
from .images import IMAGE_SUFFIXES, ImageReader, split_frames_and_auxiliaries
from .reader import FrameReader
from .tree import clips_under, other_footage


class PictureSequence(NamedTuple):
    """Some of a folder's pictures, as one clip."""

    folder: str
    files: list[Path]

    def __fspath__(self) -> str:
        return self.folder


ClipInput = str | os.PathLike[str] | np.ndarray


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


def open_reader(
    given: ClipInput, whole: bool = False, hidden: bool = False, link: StreamLink | None = None
) -> FrameReader:
    """``whole``, ``hidden`` and ``link`` are VideoReader's."""
    if isinstance(given, PictureSequence):
        return ImageReader(given.files)
    if isinstance(given, np.ndarray):
        return MemoryReader(given)
    text, path = os.fspath(given), Path(given)
    if not path.exists():
        if re.match(r"[A-Za-z][\w+.-]+:/", text):
            raise InputError(f"{text} is a URL, and only local files are read; download it first.")
        folder = glob.escape(str(path.parent)) if path.parent.is_dir() else str(path.parent)
        files, extras = split_frames_and_auxiliaries(map(Path, glob.glob(os.path.join(folder, path.name))))
        if files or extras:
            return ImageReader(files or extras, extras if files else [])
        if glob.has_magic(text):
            raise InputError(f"{text} matches no pictures; check the path. A glob of videos takes no quotes.")
        raise InputError(f"{text} does not exist; check the path.")
    if path.is_dir():
        others = other_footage(path)
        if others and next(clips_under(path, [], []), path) != path:
            raise InputError(f"{path} holds clips, not frames; name one, or compress them all to a folder.")
        files, extras = split_frames_and_auxiliaries(path.iterdir())
        if files:
            return ImageReader(files, [*others, *extras])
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

    return VideoReader(path, whole, hidden, link or StreamLink())
