"""Which of a recorder's files are recordings."""

import functools
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.content_hash import ContentHash, hash_blocks, hash_files
from ..base.errors import first_and_more
from ..base.walker import FileEntry, has_clip_suffix, has_lrat_suffix, walk_tree
from ..media.bitstream.boxes import is_init_segment
from ..media.read.images import IMAGE_SUFFIXES, is_auxiliary_picture
from ..recorders.path_parser import time_from_name

# A file that starts with so many zeros is taken to be preallocated, and not yet written to.
_BLANK_BYTES = 1 << 20


class HashedOriginal(NamedTuple):
    """A file that has been read, and so is known by its content."""

    entry: FileEntry
    content: ContentHash

    @property
    def is_picture(self) -> bool:
        return is_picture(self.entry.name)


class RecorderTree(NamedTuple):
    """What a recorder's tree holds: its recordings, its other files, and links that were not followed."""

    recordings: list[FileEntry]
    passed_over: list[FileEntry]
    outside_links: list[str]


def combined_content(originals: list[HashedOriginal]) -> ContentHash:
    return hash_files(*(Path(one.entry.path) for one in originals))


def is_all_zeros(original: HashedOriginal) -> bool:
    """Whether every byte of a file is zero. Only its start is read, as its digest tells the rest."""
    return starts_blank(original.entry.path) and original.content.is_same(_zeros(original.content.bytes))


def starts_blank(path: str) -> bool:
    """Whether a file is empty, or starts with nothing but zeros, as one that was only preallocated does."""
    if not os.path.isfile(path):
        return False
    with suppress(OSError), open(path, "rb") as file:
        # Nearly every file shows in its first bytes that it is in use.
        return not any(file.peek()) and not file.read(_BLANK_BYTES).strip(b"\0")
    return False


@functools.lru_cache(16)
def _zeros(size: int) -> ContentHash:
    """Return the content of a file of so many zeros."""
    return hash_blocks(bytes(min(_BLANK_BYTES, size - start)) for start in range(0, size, _BLANK_BYTES))


def _suffix(name: str) -> str:
    return name[name.rfind(".") :].lower() if "." in name else ""


def stem_of(name: str) -> str:
    return name[: len(name) - len(_suffix(name))]


def is_picture(name: str) -> bool:
    return _suffix(name) in IMAGE_SUFFIXES


def has_time_in_its_name(name: str) -> bool:
    found = time_from_name(name)
    return bool(
        found
        and found.has_time_of_day
        and found != time_from_name(str(PurePosixPath(name).with_name("a.jpg")))
    )


def find_recordings(root: Path, archive: Path, follow_links: bool) -> RecorderTree:
    """Find the videos, and the pictures that are footage. A folder that cannot be listed counts as one."""
    tree = RecorderTree([], [], [])
    for folder in walk_tree(root, follow_links=follow_links, avoid=[archive]):
        if folder.error:
            tree.recordings.append(folder.error)
        videos = [entry for entry in folder.files if has_clip_suffix(entry.name)]
        footage = {*(video for video in videos if not _is_init(video)), *_stills_among(folder.files, videos)}
        for entry in folder.files:
            if entry in footage:
                tree.recordings.append(entry)
            elif not has_lrat_suffix(entry.name):
                tree.passed_over.append(entry)
        tree.outside_links.extend(folder.outside_links)
    return tree


def outside_links_note(links: list[str]) -> str:
    """Return the sentence that names the links which were not followed."""
    return (
        f"{first_and_more(links)}: The link leads out of the recordings' folder, so it is passed over. "
        "With --follow-links, the files behind it are taken too, and may be listed."
    )


def _is_init(entry: FileEntry) -> bool:
    return "init" in entry.name.lower() and is_init_segment(Path(entry.path))


def _stills_among(files: list[FileEntry], videos: list[FileEntry]) -> list[FileEntry]:
    """One that is named after a video is its thumbnail. One alone, with no time, may be anything."""
    names = {name for one in videos for name in (one.name, stem_of(one.name))}
    stills = [
        one
        for one in files
        if is_picture(one.name)
        and stem_of(one.name) not in names
        and not is_auxiliary_picture(stem_of(os.path.basename(one.name)))
        and not _is_link_to_a_neighbour(one.path)
    ]
    return stills if len(stills) != 1 or has_time_in_its_name(stills[0].name) else []


def _is_link_to_a_neighbour(path: str) -> bool:
    real = os.path.realpath
    return os.path.islink(path) and os.path.dirname(real(path)) == real(os.path.dirname(path))
