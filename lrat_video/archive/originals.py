"""Which of a recorder's files are recordings."""

import os
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.content import Content, content_of
from ..base.trees import CLIP_SUFFIXES
from ..media.images import IMAGE_SUFFIXES, is_by_product
from ..media.layout.boxes import is_init
from ..recorders.names import stamp_of
from .scanning import Entry, folders_under


class Original(NamedTuple):
    """A file that has been read, and so is known by its content."""

    entry: Entry
    content: Content

    @property
    def is_picture(self) -> bool:
        return is_picture(self.entry.name)


class Tree(NamedTuple):
    recordings: list[Entry]
    passed_over: list[Entry]


def content_together(originals: list[Original]) -> Content:
    return content_of(*(Path(one.entry.path) for one in originals))


def _suffix(name: str) -> str:
    return name[name.rfind(".") :].lower() if "." in name else ""


def stem_of(name: str) -> str:
    return name[: len(name) - len(_suffix(name))]


def is_picture(name: str) -> bool:
    return _suffix(name) in IMAGE_SUFFIXES


def is_lrat(name: str) -> bool:
    return _suffix(name) == ".lrat"


def has_time_in_its_name(name: str) -> bool:
    found = stamp_of(name)
    return bool(
        found and found.has_time_of_day and found != stamp_of(str(PurePosixPath(name).with_name("a.jpg")))
    )


def recordings_under(root: Path, archive: Path) -> Tree:
    """Videos, and pictures that are footage. A folder that cannot be listed is a recording that fails."""
    tree = Tree([], [])
    for files, error in folders_under(str(root), [os.path.realpath(archive)]):
        videos = [one for one in files if _suffix(one.name)[1:] in CLIP_SUFFIXES]
        taken = {*(one for one in videos if not _is_init(one)), *_stills_among(files, videos)}
        tree.recordings.extend([error] if error else (one for one in files if one in taken))
        tree.passed_over.extend(one for one in files if one not in taken and not is_lrat(one.name))
    return tree


def _is_init(entry: Entry) -> bool:
    return "init" in entry.name.lower() and is_init(Path(entry.path))


def _stills_among(files: list[Entry], videos: list[Entry]) -> list[Entry]:
    """One that is named after a video is its thumbnail. One alone, with no time, may be anything."""
    names = {name for one in videos for name in (one.name, stem_of(one.name))}
    stills = [
        one
        for one in files
        if is_picture(one.name)
        and stem_of(one.name) not in names
        and not is_by_product(stem_of(os.path.basename(one.name)))
        and not _is_link_to_a_neighbour(one.path)
    ]
    return stills if len(stills) != 1 or has_time_in_its_name(stills[0].name) else []


def _is_link_to_a_neighbour(path: str) -> bool:
    real = os.path.realpath
    return os.path.islink(path) and os.path.dirname(real(path)) == real(os.path.dirname(path))
