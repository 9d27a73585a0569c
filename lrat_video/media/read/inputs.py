"""Tell what kind of input a path is, and open the ``FrameReader`` for it.

An input is one clip: a video file, a picture, a folder or glob of pictures, a chosen list of a folder's
pictures (``PictureSequence``), a .npy file, or an array in memory. Anything else, such as a .lrat file or a
folder of videos, raises an error that tells the user what to do.

Recorders put *auxiliary* pictures among their frames: thumbnails, the latest snapshot and marked-up copies.
``tree.py`` knows them by their names. They are left out when a folder or a glob is read, unless the glob
matches no other picture.

The class ``Source`` in ``source.py`` opens its input with ``open_reader``. The commands also use ``is_lrat``
to tell a compressed file from footage, and ``clip_name`` to name their outputs.
"""

import glob
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ..bitstream.continuity import StreamLink
from .arrays import ArrayReader, MemoryReader
from .images import IMAGE_SUFFIXES, ImageReader
from .reader import FrameReader
from .tree import clips_under, other_footage, split_frames_and_auxiliaries

# Anything that can be read as a clip. A ``PictureSequence`` counts as an ``os.PathLike``.
ClipInput = str | os.PathLike[str] | np.ndarray


class PictureSequence(NamedTuple):
    """Some of a folder's pictures, which ``open_reader`` reads as one clip.

    It can be passed wherever an input's path is expected. ``os.fspath`` gives the folder, which names it.
    """

    folder: str
    files: list[Path]

    def __fspath__(self) -> str:
        return self.folder


def clip_name(input_path: str | os.PathLike[str]) -> str:
    """Return a short name for an input, fit to name an output after. A glob takes its folder's name."""
    path = Path(os.path.abspath(input_path))
    while not path.exists() and glob.has_magic(path.name):
        path = path.parent
    return (path.name if path.is_dir() else path.stem) or "clip"


def is_lrat(path: Path) -> bool:
    """Whether a path is a .lrat file, by its name or, failing that, its first bytes."""
    if path.suffix.lower() == ".lrat":
        return not path.is_dir()
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return file.read(4) == b"LRAT"


def open_reader(
    clip_input: ClipInput,
    scan_all: bool = False,
    include_hidden: bool = False,
    link: StreamLink | None = None,
) -> FrameReader:
    """Return the reader for an input, or raise InputError. A file with an unknown suffix is tried as a video.

    The other arguments matter only for a video:

    * ``scan_all`` looks past the start of the file, for a sound track that begins later, and for colour
      frames in a video that begins grey.
    * ``include_hidden`` also gives the frames that an MP4's edit list hides. It works only with ``scan_all``.
    * ``link`` leads to the packets of earlier files that must be decoded before this file, if a recorder cut
      its stream between keyframes.
    """
    if isinstance(clip_input, PictureSequence):
        return ImageReader(clip_input.files)
    if isinstance(clip_input, np.ndarray):
        return MemoryReader(clip_input)

    path = Path(clip_input)
    if not path.exists():
        return _open_glob(os.fspath(clip_input))
    if path.is_dir():
        return _open_folder(path)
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

    # Only a video file needs this module, so it is imported here and not at the top.
    from .video import VideoReader

    return VideoReader(path, scan_all=scan_all, include_hidden=include_hidden, link=link or StreamLink())


def _open_glob(text: str) -> ImageReader:
    """Open a path that does not exist as a glob of pictures, or say why it is not one."""
    if re.match(r"[A-Za-z][\w+.-]+:/", text):
        raise InputError(f"{text} is a URL, and only local files are read; download it first.")
    path = Path(text)
    folder = glob.escape(str(path.parent)) if path.parent.is_dir() else str(path.parent)
    frames, auxiliaries = split_frames_and_auxiliaries(map(Path, glob.glob(os.path.join(folder, path.name))))
    if frames:
        return ImageReader(frames, left_out=auxiliaries)
    if auxiliaries:
        return ImageReader(auxiliaries)
    if glob.has_magic(text):  # A pattern for videos must be left unquoted, so that the shell expands it.
        raise InputError(f"{text} matches no pictures; check the path. A glob of videos takes no quotes.")
    raise InputError(f"{text} does not exist; check the path.")


def _open_folder(path: Path) -> ImageReader:
    """Open the pictures directly in a folder as one clip.

    Videos and subfolders beside the pictures are left out. But a folder that holds other clips, and fewer
    than two frames of its own, is a tree of recordings, and raises InputError. A picture that is named after
    a video, such as a.jpg beside a.mp4, is probably a thumbnail and does not count towards the two.
    """
    footage_beside = other_footage(path)
    if footage_beside:
        # ``clips_under`` yields the folder itself first if its own pictures make a clip. No subfolder is to
        # be avoided here, and the list that collects the files which are not footage is thrown away.
        first_clip = next(clips_under(path, avoid=[], passed_over=[]), path)
        if first_clip != path:
            raise InputError(f"{path} holds clips, not frames; name one, or compress them all to a folder.")
    frames, auxiliaries = split_frames_and_auxiliaries(path.iterdir())
    if frames:
        return ImageReader(frames, left_out=[*footage_beside, *auxiliaries])
    raise InputError(f"{path} holds no pictures; pass a video file or a folder of frames.")
