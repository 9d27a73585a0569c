"""Find which files in a recorder's tree are recordings, as the first step of ``ArchiveRun`` (``run.py``).

A *recording* is a file with the extension of a video, or a picture that is footage in its own right. All
other files are *passed over*: they are neither stored nor listed as safe to delete. Among those are
thumbnails, a folder's only picture if its name has no time, and the ``init.mp4`` of a fragmented stream.
A recording's file is called an *original*. Its *name* is its path under the tree, with forward slashes.
``shrink`` finds the videos of a tree in the same way.

Also here, for the whole package, are ``HashedOriginal``, the hash of a folder of pictures, tests on a file's
name, and tests for a file that a recorder has preallocated and not yet written to.
"""

import functools
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..base.content_hash import ContentHash, hash_blocks, hash_files
from ..base.errors import first_and_more
from ..base.walker import FileEntry, has_clip_suffix, has_lrat_suffix, walk_tree
from ..media.bitstream.boxes import is_init_segment
from ..media.read.images import IMAGE_SUFFIXES
from ..media.read.tree import is_auxiliary_picture
from ..recorders.path_parser import time_from_name

# ``starts_blank`` reads this many bytes of a file, to see whether the recorder has written to it.
_BLANK_BYTES = 1 << 20


class HashedOriginal(NamedTuple):
    """A recorder's file that has been read, and so is known by its content."""

    entry: FileEntry
    content: ContentHash

    @property
    def is_picture(self) -> bool:
        """Whether its name is that of a picture file."""
        return is_picture(self.entry.name)


class RecorderTree(NamedTuple):
    """What a recorder's tree holds: its recordings, its other files, and links that were not followed."""

    recordings: list[FileEntry]
    passed_over: list[FileEntry]
    outside_links: list[str]


def find_recordings(root: Path, archive: Path, follow_links: bool) -> RecorderTree:
    """Walk the tree at ``root``, and classify its files. ``archive``, .lrat and hidden files are left out.

    A folder that cannot be listed counts as a recording with an error, so that it is reported as failed.
    """
    tree = RecorderTree(recordings=[], passed_over=[], outside_links=[])
    for folder in walk_tree(root, follow_links=follow_links, avoid=[archive]):
        if folder.error:
            tree.recordings.append(folder.error)

        videos = [entry for entry in folder.files if has_clip_suffix(entry.name)]
        footage = {video for video in videos if not _is_init_file(video)}
        footage.update(_footage_pictures(folder.files, videos))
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


def _is_init_file(entry: FileEntry) -> bool:
    """Whether this is the header of a fragmented MP4 stream, such as init.mp4, which has no frames."""
    return "init" in entry.name.lower() and is_init_segment(Path(entry.path))


def _footage_pictures(files: list[FileEntry], videos: list[FileEntry]) -> list[FileEntry]:
    """Return the pictures among one folder's files that are recordings.

    A picture that is named after a video, as a.jpg and a.mp4.jpg are after a.mp4, is its thumbnail.
    That is left out. So are pictures with such names as a recorder gives its latest snapshot, and symbolic
    links to files in the same folder.
    """
    video_names = {name for video in videos for name in (video.name, stem_of(video.name))}
    pictures = [
        entry
        for entry in files
        if is_picture(entry.name)
        and stem_of(entry.name) not in video_names
        and not is_auxiliary_picture(stem_of(os.path.basename(entry.name)))
        and not _is_link_within_folder(entry.path)
    ]
    # A picture that is alone, and has no time in its name, need not be footage at all.
    if len(pictures) == 1 and not has_time_in_its_name(pictures[0].name):
        return []
    return pictures


def _is_link_within_folder(path: str) -> bool:
    """Whether this is a symbolic link to a file in the same folder."""
    if not os.path.islink(path):
        return False
    return os.path.dirname(os.path.realpath(path)) == os.path.realpath(os.path.dirname(path))


def is_picture(name: str) -> bool:
    """Whether a name has the extension of a picture format."""
    return _suffix(name) in IMAGE_SUFFIXES


def stem_of(name: str) -> str:
    """Return a name up to its last dot. Unlike ``Path.stem``, it includes the folders."""
    return name[: len(name) - len(_suffix(name))]


def _suffix(name: str) -> str:
    return name[name.rfind(".") :].lower() if "." in name else ""


def has_time_in_its_name(name: str) -> bool:
    """Whether a path has a time of day, and the file's own name gives some of it, not only its folders."""
    path_time = time_from_name(name)
    if not path_time or not path_time.has_time_of_day:
        return False
    # Under a file name that has no time, the path gives only what its folders do.
    time_of_folders = time_from_name(str(PurePosixPath(name).with_name("a.jpg")))
    return path_time != time_of_folders


def combined_content(originals: list[HashedOriginal]) -> ContentHash:
    """Return one hash of these files, read one after another. That identifies a folder of pictures."""
    return hash_files(*(Path(original.entry.path) for original in originals))


def is_all_zeros(original: HashedOriginal) -> bool:
    """Whether every byte of a file is zero. Only its start is read, as its hash tells the rest."""
    return starts_blank(original.entry.path) and original.content.is_same(
        _hash_of_zeros(original.content.bytes)
    )


def starts_blank(path: str) -> bool:
    """Whether a file is empty, or has only zeros in its first MiB, as one that was preallocated does."""
    if not os.path.isfile(path):
        return False
    with suppress(OSError), open(path, "rb") as file:
        # Nearly every file shows in its first bytes that it is in use.
        return not any(file.peek()) and not file.read(_BLANK_BYTES).strip(b"\0")
    return False


@functools.lru_cache(16)
def _hash_of_zeros(size: int) -> ContentHash:
    """Return the content hash of a file of this many zero bytes."""
    return hash_blocks(bytes(min(_BLANK_BYTES, size - start)) for start in range(0, size, _BLANK_BYTES))
