"""The results of the commands that look after an archive: status, prune, pin, and decompress --camera.

Times are ISO 8601, with the UTC offset that the camera's clock had.
"""

from typing import Literal, TypedDict, final

# An "error" is footage that is lost or not stored, or work that could not be done. A "warning" needs the
# user's attention too, but loses nothing. A "note" is a doubt, and sets no exit status.
Severity = Literal["note", "warning", "error"]


class ProblemRow(TypedDict):
    """One line on a problem of a run. It is ``new`` if the run before did not have it."""

    text: str
    severity: Severity
    new: bool


class WithheldRow(TypedDict):
    """The originals that are not safe to delete for one reason. ``reason`` is worded for the ``example``."""

    reason: str
    files: int
    bytes: int
    example: str


# "from" is a keyword, so these two cannot be written as classes.
PinRow = TypedDict("PinRow", {"camera": str, "from": str, "to": str, "note": str})
GapRow = TypedDict("GapRow", {"from": str, "to": str, "seconds": float})


class PinResult(TypedDict):
    """The result of pin: all the archive's pins, and those that this run added or removed."""

    pins: list[PinRow]
    added: list[PinRow]
    removed: list[PinRow]


class CameraStatus(TypedDict):
    """What an archive has of one camera.

    Attributes:
        first, last: When its footage starts and ends, or None if none has a date. Files whose dates are not
            believed count only if there are no others.
        bytes, input_bytes: The size of its .lrat files, and of their originals.
        saving: The share of ``input_bytes`` that is saved.
        bytes_per_day: Over its last week of footage.
        gaps: The times between ``first`` and ``last`` for which the archive has nothing.
        misdated: How many of its files are dated in the future, or came over a week after later footage.
        quiet: Its newest footage is older than --max-age.
    """

    camera: str
    files: int
    first: str | None
    last: str | None
    bytes: int
    input_bytes: int
    saving: float
    bytes_per_day: float
    gaps: list[GapRow]
    misdated: int
    quiet: bool


class FileProblemRow(TypedDict):
    """A .lrat file that is damaged or has vanished. If ``stored_again``, others hold its footage."""

    file: str
    camera: str
    first: str | None
    last: str | None
    text: str
    stored_again: bool


class StatusResult(TypedDict):
    """The result of status.

    Attributes:
        free_bytes: On the archive's disk.
        days_left: Until ``archive`` stops for lack of space, if nothing is pruned. None if nothing comes in.
        last_run: When ``archive`` last ended, or None if no run is on record.
        withheld: The originals that the last runs found not safe to delete.
        notes: Whatever else the last runs of ``archive`` and ``prune`` warned of.
        failed: With --max-age, whether a camera is quiet, or there is none.
    """

    cameras: list[CameraStatus]
    bytes: int
    free_bytes: int
    days_left: float | None
    last_run: str | None
    pins: list[PinRow]
    withheld: list[WithheldRow]
    damaged: list[FileProblemRow]
    vanished: list[FileProblemRow]
    notes: list[str]
    failed: bool


class PruneResult(TypedDict):
    """The result of prune. In a dry run, it is what a real run would give.

    Attributes:
        removed, thinned: The paths of the .lrat files.
        pinned: Those that were left whole only because of a pin.
        bytes: The size of the .lrat files that are left: all, or with --camera that camera's.
        failed: Whether any of the ``problems`` is an error.
    """

    removed: list[str]
    thinned: list[str]
    pinned: list[str]
    freed_bytes: int
    bytes: int
    problems: list[ProblemRow]
    failed: bool
    dry_run: bool


@final
class CameraVideoResult(TypedDict):
    """The result of decompress --camera for one video.

    Attributes:
        exact: The whole video is a copy of the camera's own packets.
        manifest: The path of the JSON file that says what the video is.
        gaps: How many times with no footage the video leaves out.
    """

    output: str
    frames: int
    width: int
    height: int
    bytes: int
    exact: bool
    manifest: str
    gaps: int
    seconds: float
