"""Decide which of an archive's .lrat files ``prune`` removes or thins. Nothing here reads or changes a file.

These invariants hold for every decision:

1. A file that a pin touches is neither removed nor thinned.
2. Nor is a file that has no date.
3. ``--keep`` and ``--events-only-after`` take a file only if all its footage is older than that, counted back
   from its camera's newest footage. So they never take that newest file.
4. ``--max-size`` takes the oldest files, and no more of them than it must.

A wrong date never makes other footage old, nor its own file: see ``newest_footage`` and
``StoredFile.age_from``. Times are in seconds since 1970.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..records.inventory import MAX_CLOCK_JUMP, StoredFile
from ..records.pins import Pin


class SizeDecision(NamedTuple):
    """What ``--max-size`` removes, and the size of the files that it may not remove."""

    removed: list[StoredFile]
    protected_bytes: int


def is_pinned(file: StoredFile, pins: Iterable[Pin]) -> bool:
    """Whether a pin has any part of the time from a file's start to its end."""
    return bool(file.intervals) and any(pin.touches(file.camera, file.start, file.end) for pin in pins)


def newest_footage(camera_files: Iterable[StoredFile], max_age: float, now: float) -> float | None:
    """Return the end of one camera's newest footage whose date can be believed, or None if it has none.

    Footage in the future does not count. Nor does footage that follows a jump of over a year, until it has
    itself lasted for ``max_age`` seconds, or for a year: the clock of this machine may be wrong too.
    """
    files = [file for file in camera_files if file.has_believable_date(now)]
    if not files:
        return None
    files.sort(key=lambda file: file.end, reverse=True)
    newest = files[0].end
    for later, earlier in pairwise(files):
        follows_jump = later.start - earlier.end > MAX_CLOCK_JUMP
        if follows_jump and newest - later.start < min(max_age, MAX_CLOCK_JUMP):
            newest = earlier.end
    return newest


def older_than(
    files: Sequence[StoredFile], newest: float | None, max_age: float, now: float
) -> list[StoredFile]:
    """Return the dated files that ended more than ``max_age`` seconds before their camera's ``newest``."""
    if newest is None:
        return []
    return [file for file in files if file.intervals and file.age_from(now) < newest - max_age]


def over_budget(files: Sequence[StoredFile], pins: Sequence[Pin], max_bytes: int, now: float) -> SizeDecision:
    """Return the oldest files, as many as must go for the rest to take at most ``max_bytes``.

    If the protected files alone take more, no removal can meet the budget. Removing all the others would then
    leave no recent footage at all, and removing none would fill the disk. So the others get the whole budget.
    """
    removable = [file for file in files if file.intervals and not is_pinned(file, pins)]
    removable.sort(key=lambda file: (file.age_from(now), file.start, file.name))
    removable_bytes = sum(file.bytes for file in removable)
    protected_bytes = sum(file.bytes for file in files) - removable_bytes
    budget = max_bytes - protected_bytes if protected_bytes <= max_bytes else max_bytes

    removed = []
    for file in removable:
        if removable_bytes <= budget:
            break
        removed.append(file)
        removable_bytes -= file.bytes
    return SizeDecision(removed, protected_bytes)
