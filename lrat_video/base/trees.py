"""Files in a tree, without what a NAS or a desktop adds to it. Loads nothing heavy."""

import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from .errors import InputError

log = logging.getLogger(__name__)

_VIDEOS = "264 265 3gp asf av1 avi dav dv flv gif h264 h265 hevc ivf m2t m2ts m2v m4s m4v mjpeg mjpg mkv mov"
CLIP_SUFFIXES = frozenset(f"{_VIDEOS} mp4 mpeg mpg mts mxf npy nut obu ogv ps ts vob webm wmv y4m".split())
_HOUSEKEEPING = {"@eadir", "#recycle", "#snapshot", "@recycle", "@recently-snapshot", "@__thumb", "@tmp"}
_HOUSEKEEPING |= {"@sharesnap", "$recycle.bin", "recycler", "system volume information"}
_HOUSEKEEPING |= {"__macosx", "lost+found", "network trash folder"}
"""Thumbnails, snapshots and deleted files."""


def is_housekeeping(name: str) -> bool:
    return name.lower() in _HOUSEKEEPING


def files_under(given: Path, wanted: Callable[[str], bool]) -> Iterator[Path]:
    """A file itself, or those in a tree whose names are wanted. Links to folders are not followed."""
    if not given.is_dir():
        yield given
    for folder, folders, names in (
        os.walk(given, onerror=lambda error: log.warning("Cannot list %s.", error.filename))
        if given.is_dir()
        else ()
    ):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and not is_housekeeping(name)
        )
        yield from (
            Path(folder, name) for name in sorted(names) if not name.startswith(".") and wanted(name.lower())
        )


def lrat_files(given: Path) -> list[Path]:
    return list(files_under(given, lambda name: name.endswith(".lrat")))


def some_lrat_files(given: Path) -> list[Path]:
    """At least one."""
    if not (paths := lrat_files(given)):
        raise InputError(f"{given} holds no .lrat files; check the path.")
    return paths


def folders_above(path: str | os.PathLike[str], name: str) -> str:
    """What its absolute path has before this ``name``, with slashes."""
    return Path(os.path.abspath(path)).as_posix().removesuffix(name)
