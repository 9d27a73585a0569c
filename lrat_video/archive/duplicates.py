"""Group a recorder's files that have the same content, and record the names of all of them.

``archive`` (``run.py``) and ``compress --join`` (``mirror/update.py``) store a recording once, however many
files have its bytes. Pictures must also share their file name and time to count as one. ``group_by_content``
guesses which of the files is the *recorder's own*, as opposed to a later copy. That one is stored, as a
*segment* (a run of frames) of a .lrat file, and its name gives the camera and the time. ``record_copy_names``
then writes the other names to ``NAME.lrat.copies.json``, so that ``decompress --split`` gives each file back.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..base.errors import LratError, explain
from ..base.walker import FileEntry
from ..codec.container.origins import Segment
from ..jobs.copy_names import CopyName, add_copy_names
from ..recorders.path_parser import time_from_name
from .catalogue.catalogue import StoredSegment
from .discover import HashedOriginal
from .identity import recording_key

# A file counts as a later copy only if it was modified more than this many seconds after the earliest file of
# its content. Closer times may just be the order in which both were copied.
_MAX_COPYING_SECONDS = 3600.0
# A run of digits in a path.
_NUMBER = re.compile("[0-9]+")


class _CopyInFile(NamedTuple):
    """A copy's path, and the first frame of the segment that holds it in some .lrat file."""

    path: str
    first_frame: int


class _SignsOfACopy(NamedTuple):
    """What speaks against a file being the recorder's own. It is a sort key, with the weightiest sign first.

    Attributes:
        is_much_later: It was modified long after the earliest file of its content.
        is_named_like_no_other: No other file in the tree has its path, if the numbers in paths are ignored.
        rarity_of_name: 1 over the number of files that have its path, if the numbers in paths are ignored.
        modified: Its modification time, in seconds since 1970.
    """

    is_link: bool
    is_much_later: bool
    is_named_like_no_other: bool
    has_no_time_in_name: bool
    rarity_of_name: float
    modified: float
    length_of_name: int


def group_by_content(originals: list[HashedOriginal]) -> list[list[HashedOriginal]]:
    """Return the files of each recording, with the recorder's own file first."""
    # A picture's ``recording_key`` parses its name, which is slow. It is needed only if contents are equal.
    counts = Counter(original.content.sha256 for original in originals)
    recordings = defaultdict(list)
    for original in originals:
        digest = original.content.sha256
        recordings[recording_key(original) if counts[digest] > 1 else digest].append(original)

    if all(len(copies) == 1 for copies in recordings.values()):
        return list(recordings.values())
    pattern_counts = Counter(_name_pattern(original) for original in originals)
    return [
        _own_file_first(copies, pattern_counts) if len(copies) > 1 else copies
        for copies in recordings.values()
    ]


def _name_pattern(original: HashedOriginal) -> str:
    """Return a file's path under the tree with each number replaced by 0. A recorder's files share that."""
    return _NUMBER.sub("0", original.entry.name)


def _own_file_first(copies: list[HashedOriginal], pattern_counts: Counter[str]) -> list[HashedOriginal]:
    """Sort files of one content by ``_SignsOfACopy``, so that the least likely to be a copy comes first."""
    earliest = min(copy.entry.modified_seconds for copy in copies)

    def signs_of_a_copy(copy: HashedOriginal) -> _SignsOfACopy:
        path_time = time_from_name(copy.entry.name)
        named_alike = pattern_counts[_name_pattern(copy)]
        return _SignsOfACopy(
            is_link=os.path.islink(copy.entry.path),
            is_much_later=copy.entry.modified_seconds - earliest > _MAX_COPYING_SECONDS,
            is_named_like_no_other=named_alike == 1,
            has_no_time_in_name=not (path_time and path_time.has_time_of_day),
            rarity_of_name=1 / named_alike,
            modified=copy.entry.modified_seconds,
            length_of_name=len(copy.entry.name),
        )

    return sorted(copies, key=signs_of_a_copy)


def record_copy_names(
    recordings: Iterable[tuple[list[HashedOriginal], list[StoredSegment]]],
) -> dict[str, str]:
    """Record the name of each file that is stored under another, so that ``--split`` gives it back.

    Each recording is given as its files and the segments that may hold it. Names are recorded only with the
    segments that were made of this very content. Returns an error for each path whose name could not be
    written.
    """
    names_by_file: dict[str, dict[_CopyInFile, CopyName]] = defaultdict(dict)
    for copies, stored_segments in recordings:
        for stored in stored_segments:
            segment = stored.segment
            if not segment.name or not segment.content.is_same(copies[0].content):
                continue
            for copy in _other_than_stored(copies, segment):
                name = CopyName(
                    copy.entry.name,
                    round(copy.entry.modified_seconds, 3),
                    segment.name,
                    segment.content.crc32,
                )
                names_by_file[stored.file][_CopyInFile(copy.entry.path, segment.first_frame)] = name

    errors: dict[str, str] = {}
    for file, names in names_by_file.items():
        try:
            add_copy_names(Path(file), names.values())
        except LratError as error:
            errors |= {key.path: explain(error) for key in names}
    return errors


def _other_than_stored(copies: list[HashedOriginal], stored: Segment) -> list[HashedOriginal]:
    """Return the copies, without the very file that the segment was made of."""
    others = [copy for copy in copies if copy.entry.name != stored.name]
    if len(others) < len(copies):
        return others
    return copies[1:] if _is_seen_from_another_root(copies[0].entry, stored) else copies


def _is_seen_from_another_root(entry: FileEntry, stored: Segment) -> bool:
    """Whether this is the file that the segment was made of, and the user now names a higher or lower folder.

    Its name under the tree then differs from the stored one, although it is no copy.
    """
    shorter, longer = sorted([f"/{stored.name}", f"/{entry.name}"], key=len)
    has_same_mtime = stored.modified is None or entry.was_modified_at(stored.modified)

    # If the stored name's top folder is in this tree, the tree starts where it did, and this file is a copy.
    root = Path(os.path.abspath(entry.path)).parents[entry.name.count("/")]
    top_folder, slash, _ = stored.name.partition("/")
    is_the_same_root = bool(slash) and (root / top_folder).is_dir()
    return longer.endswith(shorter) and has_same_mtime and not is_the_same_root
