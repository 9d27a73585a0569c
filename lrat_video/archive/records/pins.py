"""Read and write an archive's *pins*: the time ranges of its cameras that ``prune`` must leave alone."""

import datetime as dt
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from ...base.errors import DamagedFileError
from ...base.files import lock_folder
from ...report.results.upkeep import PinRow
from .inventory import parent_camera
from .storage import BAD_ROW_ERRORS, RECORDS_FOLDER, read_rows, write_table

_TABLE_NAME = "pins.jsonl"


class Pin(NamedTuple):
    """A camera's time range. Both times have the UTC offset that the camera's clock then had."""

    camera: str
    start: dt.datetime
    end: dt.datetime
    note: str

    def touches(self, camera: str, start: float, end: float) -> bool:
        """Whether it has any part of a camera's footage between these times, in seconds since 1970."""
        is_its_camera = self.camera in (camera, parent_camera(camera))
        return is_its_camera and self.start.timestamp() < end and start < self.end.timestamp()

    def as_json(self) -> PinRow:
        """Return its row, both in the table and in a command's result."""
        return {
            "camera": self.camera,
            "from": self.start.isoformat(),
            "to": self.end.isoformat(),
            "note": self.note,
        }


def lock_pins(archive: Path) -> AbstractContextManager[None]:
    """Keep other runs from changing the pins. ``archive`` never takes this lock, so a pin need not wait."""
    return lock_folder(archive / RECORDS_FOLDER)


def read_pins(archive: Path) -> list[Pin]:
    """Return the pins. An unreadable one raises DamagedFileError, so that nothing is pruned without it."""
    path = archive / RECORDS_FOLDER / _TABLE_NAME
    rows = list(read_rows(path))
    try:
        return [
            Pin(str(row["camera"]), _parse_time(row["from"]), _parse_time(row["to"]), str(row["note"]))
            for row in rows
        ]
    except BAD_ROW_ERRORS as error:
        raise DamagedFileError(f"{path} is damaged; mend it by hand, or restore it from a backup.") from error


def write_pins(archive: Path, pins: Iterable[Pin]) -> None:
    """Replace the pins. The caller holds ``lock_pins``."""
    write_table(archive / RECORDS_FOLDER / _TABLE_NAME, [pin.as_json() for pin in pins])


def _parse_time(text: str) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    if not moment.tzinfo:
        raise ValueError(text)
    return moment
