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


def entries_under(
    folder: Path, wanted: Callable[[str], bool], under: str = ""
) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """The wanted files of a tree, each with its path in it. Links to folders are not followed."""
    try:
        with os.scandir(folder) as listing:
            children = sorted((one for one in listing if one.name[0] != "."), key=lambda one: one.name)
    except OSError:
        log.warning("Cannot list %s.", folder)
        return
    inner = []
    for child in children:
        if not is_folder(child):
            yield from [(under + child.name, child)] if wanted(child.name.lower()) else ()
        elif not child.is_symlink() and not is_housekeeping(child.name):
            inner.append(child.name)
    for name in inner:
        yield from entries_under(folder / name, wanted, f"{under}{name}/")


def is_folder(child: os.DirEntry[str]) -> bool:
    try:
        return child.is_dir()
    except OSError:
        return False


def files_under(given: Path, wanted: Callable[[str], bool]) -> Iterator[Path]:
    """A file itself, or those in a tree whose names are wanted."""
    yield from (given / name for name, _ in entries_under(given, wanted)) if given.is_dir() else [given]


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
