"""List a tree's files quickly: a recorder's may have a million. So paths are plain text here."""

import os
import stat
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..base.errors import explain, unreadable_input
from ..base.trees import is_folder, is_housekeeping


class Stamp(NamedTuple):
    """It changes whenever the file does. Unlike the modification time, ``changed`` cannot be set back."""

    size: int
    modified: int
    changed: int

    @classmethod
    def of(cls, facts: os.stat_result) -> "Stamp":
        return cls(facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)

    @classmethod
    def at(cls, entry: os.DirEntry[str]) -> "Stamp":
        """That of no file, if it cannot be read."""
        try:
            return cls.of(entry.stat())
        except OSError:
            return cls(0, 0, 0)

    def __str__(self) -> str:
        return f"{self.size} {self.modified} {self.changed}"


class Entry(NamedTuple):
    """``name`` is its path under the tree. One that cannot be read has an ``error``, and may be a folder."""

    path: str
    name: str
    stamp: Stamp
    error: str | None = None

    @property
    def seconds(self) -> float:
        """Its modification time."""
        return self.stamp.modified / 1e9


def entry_at(path: str, name: str) -> Entry:
    try:
        facts = os.stat(path)
    except OSError as error:
        return _unreadable(path, name, error)
    refusal = None if stat.S_ISREG(facts.st_mode) else f"{path} is not a plain file; save the video to one."
    return Entry(path, name, Stamp.of(facts), refusal)


def _unreadable(path: str, name: str, error: OSError) -> Entry:
    return Entry(path, name, Stamp(0, 0, 0), explain(unreadable_input(path, error)))


class Folder(NamedTuple):
    """``error`` is there if it could not be listed."""

    files: list[Entry]
    error: Entry | None = None


def folders_under(root: str, avoid: Collection[str] = ()) -> Iterator[Folder]:
    """Each once, even through links, without what is hidden or a NAS's own. ``avoid`` is resolved."""
    waiting, seen = [(root, "", os.path.realpath(root))], {*avoid, os.path.realpath(root)}
    while waiting:
        path, prefix, real = waiting.pop()
        try:
            with os.scandir(path) as listing:
                children = sorted((one for one in listing if one.name[0] != "."), key=lambda one: one.name)
        except OSError as error:
            yield Folder([], _unreadable(path, prefix, error))
            continue
        files, inner = [], []
        for child in children:
            if not is_folder(child):
                files.append(entry_at(child.path, prefix + child.name))
            elif not is_housekeeping(child.name):
                place = os.path.realpath(child.path) if child.is_symlink() else os.path.join(real, child.name)
                inner += [] if place in seen else [(child.path, f"{prefix}{child.name}/", place)]
                seen.add(place)
        waiting += reversed(inner)
        yield Folder(files)
