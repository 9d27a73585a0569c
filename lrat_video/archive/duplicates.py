"""Files with the same content: which is the recorder's own, and keeping the names of the others."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from ..base.errors import LratError, explain
from ..jobs.copy_names import CopyName, add_copy_names
from ..recorders.names import stamp_of
from .catalogue import Holding
from .identity import key_of
from .originals import Original

# Files that were modified within this many seconds of each other may have been copied in any order.
_COPYING_TIME = 3600.0


def grouped_by_content(originals: list[Original]) -> list[list[Original]]:
    """Return the files of each recording, with the recorder's own file first."""
    # Reading a time from a name is slow, and is needed only between equal contents.
    counts = Counter(original.content.digest for original in originals)
    recordings = defaultdict(list)
    for original in originals:
        digest = original.content.digest
        recordings[key_of(original) if counts[digest] > 1 else digest].append(original)

    folder_sizes = Counter(os.path.dirname(original.entry.name) for original in originals)
    return [_own_file_first(copies, folder_sizes) if copies[1:] else copies for copies in recordings.values()]


def _own_file_first(copies: list[Original], folder_sizes: Counter[str]) -> list[Original]:
    """Sort by the signs of a copy: a link, a name with no time, a later date, and a folder with few files."""
    earliest = min(copy.entry.seconds for copy in copies)

    def signs_of_a_copy(copy: Original) -> tuple[bool, bool, bool, int, float]:
        stamp = stamp_of(copy.entry.name)
        return (
            os.path.islink(copy.entry.path),
            not (stamp and stamp.has_time_of_day),
            copy.entry.seconds - earliest > _COPYING_TIME,
            -folder_sizes[os.path.dirname(copy.entry.name)],
            copy.entry.seconds,
        )

    return sorted(copies, key=signs_of_a_copy)


def keep_names(recordings: Iterable[tuple[list[Original], list[Holding]]]) -> dict[str, str]:
    """Record the name of each file that is stored under another, so that ``--split`` gives it back.

    Each recording is given as its files and the segments that may hold it. Returns an error for each
    path whose name could not be recorded.
    """
    names_by_file: dict[str, dict[tuple[str, int], CopyName]] = defaultdict(dict)
    for copies, holdings in recordings:
        for holding in holdings:
            segment = holding.segment
            if not segment.name or not segment.content.is_same(copies[0].content):
                continue
            for copy in _other_than_stored(copies, segment.name):
                name = CopyName(
                    copy.entry.name, round(copy.entry.seconds, 3), segment.name, segment.content.check
                )
                names_by_file[holding.file][copy.entry.path, segment.first] = name

    errors: dict[str, str] = {}
    for file, names in names_by_file.items():
        try:
            add_copy_names(Path(file), names.values())
        except LratError as error:
            errors |= {path: explain(error) for path, _ in names}
    return errors


def _other_than_stored(copies: list[Original], stored_name: str) -> list[Original]:
    """Return the copies without the stored file itself, whose name may start at a higher or lower folder."""
    others = [copy for copy in copies if copy.entry.name != stored_name]
    if len(others) < len(copies):
        return others
    shorter, longer = sorted([f"/{stored_name}", f"/{copies[0].entry.name}"], key=len)
    return copies[1:] if longer.endswith(shorter) else copies
