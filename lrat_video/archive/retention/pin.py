"""The command ``pin``: protect a time range of a camera from ``prune``, or list or remove such pins."""

import datetime as dt
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...base.errors import InputError, LratError
from ...base.files import as_path
from ...base.times import (
    MAX_EPOCH_SECONDS,
    Period,
    TimeBound,
    TimeZone,
    as_if_utc,
    fixed_zone,
    local_zone,
    parse_time_bound,
)
from ...codec.container.reader import Container
from ...report.results.upkeep import PinResult
from ..records.inventory import Inventory, StoredFile
from ..records.pins import Pin, lock_pins, read_pins, write_pins
from ..records.storage import require_archive

# The start and the end of a range, as the user wrote them. They may have no zone.
_WallTimes = tuple[dt.datetime, dt.datetime]

log = logging.getLogger(__name__)


def pin(
    archive: str | os.PathLike[str],
    *,
    camera: str | None = None,
    since: Any = None,
    until: Any = None,
    note: str | None = None,
    remove: bool = False,
) -> PinResult:
    """Protect a time range from ``prune``. Returns what ``lrat-video pin --json`` prints.

    With no range and no note, it only lists the pins.

    Args:
        camera: By default, each camera gets the pin.
        since, until: ``--from`` and ``--to``: text, a datetime or a date. A date as ``until`` includes that
            day, and a time of day is on the day of ``since``. Without a zone, they are in the camera's.
        note: Why it is kept.
        remove: Remove the pins that lie wholly in the range, if one is given, and have the note, if one is.
    """
    folder = as_path("archive", archive)
    require_archive(folder)
    has_range = since is not None or until is not None
    if remove:
        if not has_range and note is None:
            raise InputError("Nothing says which pins to remove; pass --from and --to, or --note.")
        return _remove_pins(folder, camera, _wall_times(since, until) if has_range else None, note)
    if has_range or note is not None:
        return _add_pins(folder, camera, _wall_times(since, until), str(note or ""))
    return _result([pin for pin in read_pins(folder) if camera in (None, pin.camera)], added=[], removed=[])


def _add_pins(folder: Path, camera: str | None, wall_times: _WallTimes, note: str) -> PinResult:
    """Pin a range of one camera, or of each. A pin that is there already is not added again."""
    with lock_pins(folder):
        inventory = Inventory(folder)
        cameras = inventory.by_camera() if camera is None else {camera: inventory.require_camera(camera)}
        if not cameras:
            raise InputError(f"{folder} has no footage yet; archive it first.")
        wanted = [_pin_for(inventory, name, wall_times, note) for name in cameras]
        pins = read_pins(folder)
        added = [pin for pin in wanted if pin not in pins]
        write_pins(folder, pins + added)

    has_footage = any(
        pin.touches(pin.camera, start, end)
        for pin in wanted
        for file in cameras[pin.camera]
        for start, end in file.intervals
    )
    if not has_footage:
        log.warning(
            "The archive has no footage of that time yet. It is pinned all the same; check the times."
        )
    return _result(pins + added, added, removed=[])


def _remove_pins(
    folder: Path, camera: str | None, wall_times: _WallTimes | None, note: str | None
) -> PinResult:
    """Remove the pins that have this camera and note, and lie in this range. None stands for any."""
    with lock_pins(folder):
        pins = read_pins(folder)
        removed = [pin for pin in pins if camera in (None, pin.camera) and note in (None, pin.note)]
        if wall_times:
            inventory = Inventory(folder)
            removed = [
                pin for pin in removed if _lies_in(pin, _pin_for(inventory, pin.camera, wall_times, ""))
            ]
        if not removed:
            raise InputError(f"No pin fits that wholly; lrat-video pin {folder} lists them.")
        pins = [pin for pin in pins if pin not in removed]
        write_pins(folder, pins)
    return _result(pins, added=[], removed=removed)


def _result(pins: list[Pin], added: list[Pin], removed: list[Pin]) -> PinResult:
    return {
        "pins": [pin.as_json() for pin in pins],
        "added": [pin.as_json() for pin in added],
        "removed": [pin.as_json() for pin in removed],
    }


def _wall_times(since: Any, until: Any) -> _WallTimes:
    """Return the two ends of a user's range as dates with times, which may have no zone."""
    if since is None or until is None:
        raise InputError("A pin needs both ends; pass --from and --to, such as 2024-03-05T14:00 and 15:00.")
    first, last = Period(parse_time_bound(since), parse_time_bound(until)).ending_on_first_day()
    end = _as_datetime(last)
    return _as_datetime(first), end if isinstance(last, dt.datetime) else end + dt.timedelta(days=1)


def _as_datetime(bound: TimeBound | None) -> dt.datetime:
    if not isinstance(bound, dt.date):
        raise InputError("A pin needs a date; write such as 2024-03-05 or 2024-03-05T14:07.")
    moment = bound if isinstance(bound, dt.datetime) else dt.datetime.combine(bound, dt.time())
    if not 0 <= as_if_utc(moment) < MAX_EPOCH_SECONDS:
        raise InputError(f"{bound} is not from 1970 to 2999; check the year.")
    return moment


def _pin_for(inventory: Inventory, camera: str, wall_times: _WallTimes, note: str) -> Pin:
    """Return a camera's pin. A time that its clock showed twice, as in autumn, gives the wider range."""
    files = [file for file in inventory.files.values() if file.camera == camera and file.intervals]
    since, until = wall_times
    start_zone = _zone_near(inventory.archive, files, since)
    end_zone = _zone_near(inventory.archive, files, until)
    start = min(start_zone.epoch_candidates(since))
    end = max(end_zone.epoch_candidates(until))
    if end <= start:
        raise InputError("--to is not after --from; swap them.")
    return Pin(camera, start_zone.datetime_at(start), end_zone.datetime_at(end), note)


def _zone_near(archive: Path, camera_files: list[StoredFile], moment: dt.datetime) -> TimeZone:
    """Return a camera's zone, from the file that is nearest in time. With no file, it is this machine's."""
    if not camera_files:
        return local_zone()
    nearest = min(camera_files, key=lambda file: abs(file.start + file.utc_offset - as_if_utc(moment)))
    with suppress(LratError):
        return Container(archive / nearest.name).header.metadata.display_zone
    return fixed_zone(nearest.utc_offset)


def _lies_in(inner: Pin, outer: Pin) -> bool:
    return outer.start <= inner.start and inner.end <= outer.end
