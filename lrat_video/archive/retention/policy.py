"""Decide which of an archive's .lrat files ``prune`` removes or thins. Nothing here reads or changes a file.

These invariants hold for every decision:

1. A file that a pin touches is neither removed nor thinned.
2. Nor is a file that has no date.
3. ``--keep`` and ``--events-only-after`` take a file only if all its footage is older than that, counted back
   from its camera's newest footage. So they never take that newest file.
4. ``--max-size`` takes the oldest files, and no more of them than it must.
5. No rule takes nearly all of a large archive, or of a camera, at once: see ``takes_nearly_all``.

A wrong date never makes other footage old, nor its own file: see ``newest_footage`` and
``StoredFile.age_from``. Times are in seconds since 1970.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from ...base.times import SECONDS_PER_DAY
from ..records.inventory import StoredFile
from ..records.pins import Pin

# A camera's clock is taken to be wrong if it jumps ahead by more than this many seconds: a year.
_MAX_CLOCK_JUMP = 365 * SECONDS_PER_DAY
# A rule that would leave less than this share of the bytes is taken for a slip, as in a unit, or a wrong
# clock.
_MIN_SHARE_LEFT = 0.01
# That is only so if it would remove more than this many bytes.
_MAX_UNQUESTIONED_BYTES = 100_000_000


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
        follows_jump = later.start - earlier.end > _MAX_CLOCK_JUMP
        if follows_jump and newest - later.start < min(max_age, _MAX_CLOCK_JUMP):
            newest = earlier.end
    return newest


def older_than(
    files: Sequence[StoredFile], camera_files: Sequence[StoredFile], max_age: float, now: float
) -> list[StoredFile]:
    """Return those of some dated files that are over ``max_age`` seconds older than their camera's newest.

    A file whose date is not believed ages from when it was stored. Only such a file can also be made old by
    later ones of its kind, so that a camera whose clock stays wrong is still pruned.
    """
    newest = newest_footage(camera_files, max_age, now) or 0
    misdated = [file for file in camera_files if file.intervals and not file.has_believable_date(now)]
    newest_of_any_date = max([newest, *(file.stored_at for file in misdated)])
    return [
        file
        for file in files
        if file.intervals
        and file.age_from(now) < (newest if file.has_believable_date(now) else newest_of_any_date) - max_age
    ]


def takes_nearly_all(taken: Iterable[StoredFile], files: Iterable[StoredFile]) -> bool:
    """Whether a rule takes so much of these files that it is more likely a mistake than meant."""
    taken_bytes = sum(file.bytes for file in taken)
    all_bytes = sum(file.bytes for file in files)
    return taken_bytes > _MAX_UNQUESTIONED_BYTES and all_bytes - taken_bytes < _MIN_SHARE_LEFT * all_bytes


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
