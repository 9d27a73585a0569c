"""Walk a tree of files, and record each file's *stamp*: its size and times, which show if it has changed.

The commands that take a tree, such as ``archive``, find their files through ``walk_tree``. It sorts names as
plain text, so f10 comes before f2. Callers that want natural order use ``natural_sort_key``. Other helpers
here tell by its suffix whether a name is that of a clip or of a .lrat file.

A recorder's tree may have a million files, so paths are plain text here. Nothing heavy is imported.
"""

import logging
import os
import re
import stat
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePath
from typing import NamedTuple

from .errors import InputError, explain, unreadable_input_error
from .times import MAX_CLOCK_LEAD

log = logging.getLogger(__name__)

# The endings of videos and of NumPy arrays.
_CLIP_SUFFIXES = frozenset(
    "264 265 3gp asf av1 avi dav dv flv gif h264 h265 hevc ivf m2t m2ts m2v m4s m4v mjpeg mjpg mkv mov "  # noqa: SIM905
    "mp4 mpeg mpg mts mxf npy nut obu ogv ps ts vob webm wmv y4m".split()
)
# Folders in which a NAS or a desktop keeps thumbnails, snapshots and deleted files, in lower case.
_HOUSEKEEPING_FOLDERS = {
    "@eadir",
    "#recycle",
    "#snapshot",
    "@recycle",
    "@recently-snapshot",
    "@__thumb",
    "@tmp",
    "@sharesnap",
    "$recycle.bin",
    "recycler",
    "system volume information",
    "__macosx",
    "lost+found",
    "network trash folder",
}
# The finest step of any time on FAT and exFAT, in nanoseconds.
_FAT_TIME_STEP = 10_000_000
# The step of modification times on FAT, in seconds.
_FAT_MODIFICATION_STEP = 2.0


class FileStamp(NamedTuple):
    """A file's size, modification time and change time (ctime). The times are in nanoseconds."""

    size: int
    modified: int
    changed: int

    @classmethod
    def from_stat(cls, status: os.stat_result) -> "FileStamp":
        """Return the stamp in a result of ``os.stat``."""
        return cls(size=status.st_size, modified=status.st_mtime_ns, changed=status.st_ctime_ns)

    @property
    def shows_every_write(self) -> bool:
        """Whether an equal stamp proves that the file was not written in between.

        That takes a real change time, which no program can set back. In its place, Windows gives the
        creation time, and FAT and exFAT give the creation or the modification time, in coarse steps. So a
        change time is not trusted if it is a multiple of that step, or earlier than the modification time.
        """
        is_coarse = self.changed % _FAT_TIME_STEP == 0
        return sys.platform != "win32" and not is_coarse and self.changed >= self.modified

    def is_misdated(self, now: float) -> bool:
        """Whether the modification time is too far in the future to come from a wrong zone."""
        return self.modified / 1e9 > now + MAX_CLOCK_LEAD

    def age(self, now: float) -> float:
        """Return the seconds since the file was written. For a misdated file, the change time tells."""
        written = self.changed if self.is_misdated(now) else self.modified
        return now - written / 1e9

    def __str__(self) -> str:
        return f"{self.size} {self.modified} {self.changed}"


class FileEntry(NamedTuple):
    """A file in a tree. ``name`` is its path under that tree.

    An entry that cannot be looked up, or is no plain file, has an ``error`` for the user. It may be a folder.
    """

    path: str
    name: str
    stamp: FileStamp
    error: str | None = None

    @property
    def modified_seconds(self) -> float:
        """Its modification time, in seconds since 1970."""
        return self.stamp.modified / 1e9

    def was_modified_at(self, seconds: float) -> bool:
        """Whether this is its modification time, to within the two seconds of a FAT disk."""
        return abs(self.modified_seconds - seconds) <= _FAT_MODIFICATION_STEP


class FolderListing(NamedTuple):
    """What the walker found directly in one folder.

    Attributes:
        files: The visible files, sorted by name.
        housekeeping: The paths of subfolders that a NAS or a desktop keeps for itself.
        outside_links: The paths of links that lead out of the tree, and were not followed.
        error: Set if the folder could not be listed.
    """

    path: str
    files: list[FileEntry]
    housekeeping: list[str]
    outside_links: list[str]
    error: FileEntry | None = None


class _Unvisited(NamedTuple):
    """A folder that is still to be listed. ``prefix`` goes before the names of its files."""

    path: str
    prefix: str
    real_path: str


def stat_entry(path: str, name: str) -> FileEntry:
    """Look one file up. If that fails, or it is no plain file, the entry has an error."""
    try:
        status = os.stat(path)
    except OSError as error:
        return _unreadable(path, name, error)
    refusal = None if stat.S_ISREG(status.st_mode) else f"{path} is not a plain file; save the video to one."
    return FileEntry(path, name, FileStamp.from_stat(status), error=refusal)


def _unreadable(path: str, name: str, error: OSError) -> FileEntry:
    """Return the entry for a file or folder that the system would not let us read."""
    no_stamp = FileStamp(size=0, modified=0, changed=0)
    return FileEntry(path, name, no_stamp, error=explain(unreadable_input_error(path, error)))


def walk_tree(
    root: str | Path, *, follow_links: bool, avoid: Collection[str | Path] = ()
) -> Iterator[FolderListing]:
    """Yield each folder of a tree once, without hidden names and without the folders in ``avoid``.

    Housekeeping folders are reported in the listing, but not entered, except through a link of another name.
    A link that leads out of the tree is likewise reported but not followed, unless ``follow_links`` is set.
    Linked folders come last, so a folder that can be reached in two ways is found under its real name.
    """
    real_root = os.path.realpath(root)
    avoided = [os.path.realpath(path) for path in avoid]
    visited = set(avoided) - {real_root}
    # The tree may itself lie inside a folder that is avoided.
    avoided = [folder for folder in avoided if not _is_within(real_root, folder)]

    unvisited = deque([_Unvisited(os.fspath(root), prefix="", real_path=real_root)])
    while unvisited:
        path, prefix, real_path = unvisited.popleft()
        if real_path in visited:
            continue
        visited.add(real_path)
        try:
            children = _visible_children(path)
        except OSError as error:
            failure = _unreadable(path, prefix, error)
            yield FolderListing(path, files=[], housekeeping=[], outside_links=[], error=failure)
            continue

        folder = FolderListing(path, files=[], housekeeping=[], outside_links=[])
        subfolders = []
        for child in children:
            name = prefix + child.name
            target = os.path.realpath(child.path) if child.is_symlink() else None
            is_folder = _is_folder(child)
            if target and any(_is_within(target, other) for other in avoided):
                continue
            if is_folder and is_housekeeping(child.name):
                folder.housekeeping.append(child.path)
            elif target and not follow_links and not _is_within(target, real_root):
                folder.outside_links.append(child.path)
            elif not is_folder:
                folder.files.append(stat_entry(child.path, name))
            elif target:
                unvisited.append(_Unvisited(child.path, f"{name}/", target))
            else:
                subfolders.append(_Unvisited(child.path, f"{name}/", os.path.join(real_path, child.name)))
        unvisited.extendleft(reversed(subfolders))
        yield folder


def _visible_children(path: str) -> list[os.DirEntry[str]]:
    with os.scandir(path) as listing:
        children = [child for child in listing if not child.name.startswith(".")]
    return sorted(children, key=lambda child: child.name)


def _is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(os.path.join(folder, ""))


def _is_folder(child: os.DirEntry[str]) -> bool:
    try:
        return child.is_dir()
    except OSError:
        return False


def is_housekeeping(name: str) -> bool:
    """Whether a folder of this name is one that a NAS or a desktop keeps for itself."""
    return name.lower() in _HOUSEKEEPING_FOLDERS


def natural_sort_key(path: PurePath) -> tuple[list[str | int], str]:
    """Return a sort key that puts f2 before f10."""
    parts = re.split(r"([0-9]+)", str(path.with_suffix("")).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def has_clip_suffix(name: str) -> bool:
    """Whether a name ends as that of a video or an array does."""
    _, dot, suffix = name.rpartition(".")
    return bool(dot) and suffix.lower() in _CLIP_SUFFIXES


def has_lrat_suffix(name: str) -> bool:
    """Whether a name ends in .lrat, in any letter case."""
    return name[-5:].lower() == ".lrat"


def walk_files(root: Path, wanted: Callable[[str], bool]) -> Iterator[FileEntry]:
    """Yield the entries of a tree whose paths under it are wanted, even those that have an error.

    Links are followed, because an archive may keep a camera's folder on another disk. A folder that cannot be
    listed gets a warning. So does a broken link whose name is not wanted, since it may stand for a folder.
    """
    for folder in walk_tree(root, follow_links=True):
        if folder.error:
            log.warning("%s", folder.error.error)
        for entry in folder.files:
            if wanted(entry.name):
                yield entry
            elif entry.error and os.path.islink(entry.path) and not os.path.exists(entry.path):
                log.warning("%s is a link to nothing; check that its disk is mounted.", entry.path)


def require_lrat_files(root: Path) -> list[Path]:
    """Return the .lrat files of a tree, which must have one. A path that is no folder is returned alone."""
    if not root.is_dir():
        return [root]
    paths = [root / entry.name for entry in walk_files(root, has_lrat_suffix)]
    if not paths:
        raise InputError(f"{root} holds no .lrat files; check the path.")
    return paths


def folders_above(path: str | os.PathLike[str], name: str) -> str:
    """Return a file's absolute path, with forward slashes, less the relative ``name`` that it ends in."""
    return Path(os.path.abspath(path)).as_posix().removesuffix(name)
