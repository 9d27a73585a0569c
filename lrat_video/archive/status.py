"""The command ``status``: what an archive has of each camera, how long its disk will last, and what is wrong.

It changes nothing, and opens only the .lrat files that the archive's inventory does not know
(``records/inventory.py``). What it says of damage and of originals is what the last runs found.
"""

import logging
import os
import shutil
import time
from collections.abc import Iterable
from pathlib import Path

from ..base.activity import MIN_GAP_SECONDS
from ..base.files import as_path
from ..base.progress import Progress, no_progress
from ..base.times import SECONDS_PER_DAY, format_iso_time, local_zone
from ..report.results.upkeep import CameraStatus, FileProblemRow, GapRow, StatusResult
from ..report.tables import duration_text
from .api import parse_seconds
from .disk_space import reserved_bytes
from .records.inventory import Inventory, StoredFile, parent_camera
from .records.pins import read_pins
from .records.runs import RunHistory
from .records.storage import require_archive
from .run_problems import damaged_text, vanished_text

# A camera's bytes a day are those of its last so many seconds of footage.
_RATE_SECONDS = 7 * SECONDS_PER_DAY

log = logging.getLogger(__name__)


def status(
    archive: str | os.PathLike[str],
    *,
    max_age: float | str | None = None,
    camera: str | Iterable[str] = (),
    progress: Progress = no_progress,
) -> StatusResult:
    """Describe an archive's cameras, disk and problems. Returns what ``lrat-video status --json`` prints.

    Args:
        max_age: The result is ``failed`` if a camera's newest footage is older. Seconds, or text such as
            "2d".
        camera: Show and check only this camera, or these. That leaves out one that was taken down.
    """
    folder = as_path("archive", archive)
    max_seconds = None if max_age is None else parse_seconds("max_age", max_age)
    require_archive(folder)
    now = time.time()
    inventory = Inventory(folder, progress=progress)
    names = [camera] if isinstance(camera, str) else list(camera)
    all_cameras = inventory.by_camera()
    for file in inventory.vanished:
        all_cameras.setdefault(file.camera, [])
    cameras = {
        name: all_cameras[name] if name in all_cameras else inventory.require_camera(name) for name in names
    }

    rows = [_camera_status(name, files, now) for name, files in (cameras or all_cameras).items()]
    if max_seconds is not None:
        for row in rows:
            vanished = [file for file in inventory.vanished if file.camera == row["camera"]]
            row["quiet"] = _report_if_quiet(all_cameras[row["camera"]] + vanished, max_seconds, now)
    lacks_cameras = max_seconds is not None and not rows
    if lacks_cameras:
        log.error("%s has no footage at all; check the recorder, and that archive runs.", folder)

    disk = shutil.disk_usage(folder)
    history = RunHistory(folder)
    records = history.records
    last_run = history.last_archive_time
    damaged = [file for file in inventory.files.values() if file.damage]
    return {
        "cameras": rows,
        "bytes": sum(file.bytes for file in inventory.files.values()),
        "free_bytes": disk.free,
        "days_left": _days_left(all_cameras.values(), disk.free - reserved_bytes(disk.total), now),
        "last_run": None if last_run is None else format_iso_time(last_run, local_zone()),
        "pins": [pin.as_json() for pin in read_pins(folder)],
        "withheld": [group for record in records.values() for group in record.withheld],
        "damaged": [_file_row(folder, file, damaged_text(file)) for file in damaged],
        "vanished": [_file_row(folder, file, vanished_text(file)) for file in inventory.vanished],
        "notes": [text for record in records.values() for text in record.problems],
        "failed": lacks_cameras or any(row["quiet"] for row in rows),
    }


def _camera_status(camera: str, files: list[StoredFile], now: float) -> CameraStatus:
    dated = [file for file in files if file.intervals]
    believed = [file for file in dated if file.has_believable_date(now)]
    # Footage that came late, but lies among the rest, is shown as it is dated.
    earliest = min((file.start for file in believed), default=now)
    shown = [
        file
        for file in dated
        if file.has_believable_date(now) or (file.is_backdated and file.start > earliest)
    ]
    shown = shown or dated
    first = min(shown, key=lambda file: file.start, default=None)
    last = max(shown, key=lambda file: file.end, default=None)
    size = sum(file.bytes for file in files)
    input_bytes = sum(file.input_bytes for file in files if not file.is_replaced)
    return {
        "camera": camera,
        "files": len(files),
        "first": first.time_text(first.start) if first else None,
        "last": last.time_text(last.end) if last else None,
        "bytes": size,
        "input_bytes": input_bytes,
        "saving": 1 - size / input_bytes if input_bytes else 0.0,
        "bytes_per_day": _bytes_per_day(shown),
        "gaps": _gaps(shown),
        "misdated": len(dated) - len(believed),
        "quiet": False,
    }


def _report_if_quiet(camera_files: list[StoredFile], max_age: float, now: float) -> bool:
    """Return whether a camera's newest footage is too old, and if so, log that as an error."""
    camera = camera_files[0].camera
    # A file that is dated 2099 counts from its storing.
    times = [file.age_from(now) for file in camera_files]
    # Recordings that overlapped a camera's for a moment, as when its clock steps, are no camera of their own.
    is_stray = parent_camera(camera) != camera and max(times) - min(times) < SECONDS_PER_DAY
    age = now - max(times)
    if age <= max_age or is_stray:
        return False
    log.error(
        "%s has no footage of the last %s; check the camera and the recorder.", camera, duration_text(age)
    )
    return True


def _bytes_per_day(dated_files: list[StoredFile]) -> float:
    """Return the bytes a day that a camera's files of its last week took.

    The time before the first of them does not count, as the camera may have been off. Where there are older
    files, they are spread over at least a day, since the camera may record only now and then.
    """
    if not dated_files:
        return 0.0
    end = max(file.end for file in dated_files)
    recent = [file for file in dated_files if file.end > end - _RATE_SECONDS]
    min_seconds = SECONDS_PER_DAY if len(recent) < len(dated_files) else 1
    seconds = max(end - min(file.start for file in recent), min_seconds)
    return round(sum(file.bytes for file in recent) * SECONDS_PER_DAY / seconds)


def _gaps(dated_files: list[StoredFile]) -> list[GapRow]:
    """Return the times between a camera's first and last footage for which it has none."""
    intervals = sorted(
        ((start, end, file) for file in dated_files for start, end in file.intervals),
        key=lambda item: item[0],
    )
    gaps: list[GapRow] = []
    if intervals:
        _, last_end, last_file = intervals[0]
    for start, end, file in intervals[1:]:
        if start - last_end > MIN_GAP_SECONDS:
            seconds = round(start - last_end, 3)
            gaps.append(
                {"from": last_file.time_text(last_end), "to": file.time_text(start), "seconds": seconds}
            )
        if end > last_end:
            last_end = end
            last_file = file
    return gaps


def _days_left(cameras: Iterable[list[StoredFile]], usable_bytes: int, now: float) -> float | None:
    """Return the days that these bytes last the cameras which recorded in the archive's last week."""
    believed = [[file for file in files if file.has_believable_date(now)] for files in cameras]
    ends = [max((file.end for file in files), default=0) for files in believed]
    live = [files for files, end in zip(believed, ends, strict=True) if end > max(ends) - _RATE_SECONDS]
    bytes_per_day = sum(map(_bytes_per_day, live))
    return round(max(usable_bytes, 0) / bytes_per_day, 1) if bytes_per_day else None


def _file_row(folder: Path, file: StoredFile, text: str) -> FileProblemRow:
    return {
        "file": str(folder / file.name),
        "camera": file.camera,
        "first": file.time_text(file.start) if file.intervals else None,
        "last": file.time_text(file.end) if file.intervals else None,
        "text": text,
        "stored_again": file.is_replaced,
    }
