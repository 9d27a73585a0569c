"""Remove the folders that ``archive --delete`` has emptied, but none that the recorder may be writing to.

Few recorders make a folder again once they have begun it. So a folder goes only if the recorder has visibly
moved on: the same camera has a newer recording in another folder of the same *series*, which means that the
two paths differ only in their digits. ``gate/2024-03-05`` thus goes once there is ``gate/2024-03-06``, and
``gate`` never does. Newer means both by start and by modification time, in case one of the two is wrong.

A folder that is *spared* is remembered, by its last recording, until a later run can remove it.
"""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..base.times import SECONDS_PER_DAY
from ..recorders.path_parser import time_from_name
from .records.runs import SparedFolder

# Digits that are no date may name a camera. Such a folder must also have been idle for this many seconds.
_MIN_IDLE_SECONDS = SECONDS_PER_DAY
_DIGITS = re.compile(r"[0-9]+")


def remove_emptied_folders(
    root: Path, deleted: Sequence[SparedFolder], remaining: Iterable[SparedFolder], now: float
) -> list[SparedFolder]:
    """Remove the empty folders above some deleted recordings, and return those to ask about again.

    Args:
        root: The top of the recorder's tree, which always stays.
        deleted: The recordings that this run has deleted, and the result of the run before.
        remaining: All the recordings that are still there.
    """
    deleted = _newest_in_each_folder(deleted)
    in_use = _folders_in_use([*deleted, *_newest_in_each_folder(remaining)], now)

    folders = {folder for recording in deleted for folder in _folders_above(recording)}
    for folder in sorted(folders - in_use, key=len, reverse=True):
        with suppress(OSError):  # It is not empty, or it is a link or a mount point.
            os.rmdir(root / folder)
    return [
        recording
        for recording in deleted
        if any(folder in in_use and (root / folder).is_dir() for folder in _folders_above(recording)[:1])
    ]


def _folders_above(recording: SparedFolder) -> list[str]:
    """Return the paths of a recording's folder and of those above that, without the top of the tree."""
    return [str(folder) for folder in PurePosixPath(recording.name).parents[:-1]]


def _newest_in_each_folder(recordings: Iterable[SparedFolder]) -> list[SparedFolder]:
    in_order = sorted(recordings, key=lambda recording: (recording.modified, recording.start))
    return list({(os.path.dirname(item.name), item.camera): item for item in in_order}.values())


def _folders_in_use(recordings: list[SparedFolder], now: float) -> set[str]:
    """Return the folders that the recorder may be writing to."""
    in_use = set()
    # For each camera, series and kind of time: the newest time that is not in the future, and its folder.
    newest: dict[tuple[str, str, str], tuple[float, str]] = {}
    for recording in recordings:
        for folder in _folders_above(recording):
            series = _DIGITS.sub("0", folder)
            for kind, seconds in (("start", recording.start), ("modified", recording.modified)):
                key = recording.camera, series, kind
                candidate = seconds if seconds < now + SECONDS_PER_DAY else 0, folder
                newest[key] = max(newest.get(key, candidate), candidate)
            if now - recording.modified < _MIN_IDLE_SECONDS and not time_from_name(f"{folder}/a.mp4"):
                in_use.add(folder)
    return in_use | {folder for _, folder in newest.values()}
