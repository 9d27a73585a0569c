"""What search and the viewer need of a .lrat file: from the file, or far sooner from a catalogue."""

import functools
import logging
import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from ...base.activity import Activity
from ...base.clip import Region
from ...base.errors import DamagedFileError, LratError, unreadable_input_error
from ...base.walker import FileStamp
from ...codec.container.activity import unpack_activity
from ...codec.container.header import Header, InputInfo
from ...codec.container.reader import Container
from ...codec.container.sections import ACTIVITY_TAG, read_section
from ...codec.container.tracks import unpack_tags
from ...scene.detect.occupancy import OCCUPANCY_GRID_SIDE, occupancy_bits
from .database import CATALOGUE_NAME, SCHEMA_VERSION, archive_containing, connect_existing

log = logging.getLogger(__name__)

# The catalogues whose tables of files and summaries are as in schema.sql. Release 0.3 wrote version 4.
_READABLE_VERSIONS = 4, SCHEMA_VERSION
_UNDER = """
    SELECT substr(name, :skip), stamp, header, start, duration, frames, has_sound, activity, visited
    FROM files JOIN summaries ON file = id
    WHERE substr(name, 1, :skip - 1) = :folder AND (typeof(start), typeof(duration)) IN (
        VALUES ('real', 'real'), ('null', 'real'))
"""


class FileSummary(NamedTuple):
    """schema.sql explains the fields. ``visited`` is None if that was not worked out."""

    header: Header
    start: float | None
    duration: float
    frames: int
    has_sound: bool
    activity_offset: int
    visited_mask: int | None = None

    @classmethod
    def from_container(cls, container: Container) -> "FileSummary":
        header, about = container.header, container.header.metadata
        return cls(
            header._replace(input_info=InputInfo(), metadata=about._replace(recorded=None, tags=b"")),
            about.recorded.seconds if about.recorded else None,
            float(container.totals.end_time * header.clip.tick),
            container.frame_count,
            any(track.is_sound for track in unpack_tags(about.tags)[1]),
            container.section_offsets.get(ACTIVITY_TAG, 0),
        )

    def read_activity(self, path: str) -> Activity:
        try:
            with open(path, "rb") as file:
                return unpack_activity(
                    read_section(file, self.activity_offset, ACTIVITY_TAG).payload, self.frames
                )
        except DamagedFileError as error:
            raise DamagedFileError(
                f"{path} is damaged: {error}. decompress --salvage recovers what is intact."
            ) from error
        except OSError as error:
            raise unreadable_input_error(path, error) from error


def summary_row(container: Container) -> tuple[Any, ...] | None:
    """For the catalogue. A file with a damaged index has none, so that a search meets the damage."""
    try:
        summary, clip = FileSummary.from_container(container), container.header.clip
        activity = summary.read_activity(str(container.path)) if summary.activity_offset else None
    except LratError:
        return None
    visited = occupancy_bits(activity, Region(0, 0, clip.width, clip.height)) if activity else 0
    return (
        summary.header.pack(),
        *summary[1:-1],
        visited.to_bytes(OCCUPANCY_GRID_SIDE * OCCUPANCY_GRID_SIDE // 8, "little").rstrip(b"\0"),
    )


class CatalogueSummaries:
    """Those that the nearest catalogue has for the files under a folder. It is only read."""

    def __init__(self, folder: Path) -> None:
        self._rows: dict[bytes, tuple[Any, ...]] = {}
        folder = Path(os.path.abspath(folder))
        home = archive_containing(folder)
        if home is None or not folder.is_dir():
            return
        prefix = b"" if home == folder else os.fsencode(f"{folder.relative_to(home).as_posix()}/")
        try:
            with closing(connect_existing(home / CATALOGUE_NAME)) as stored:
                if stored.execute("PRAGMA user_version").fetchone()[0] in _READABLE_VERSIONS:
                    rows = stored.execute(_UNDER, {"skip": len(prefix) + 1, "folder": prefix})
                    self._rows = {row[0]: row for row in rows}
        except (sqlite3.Error, UnicodeError) as error:
            log.warning(
                "Cannot read %s: %s. Each file is opened instead, which is slower.",
                home / CATALOGUE_NAME,
                error,
            )

    def get(self, name: str, stamp: FileStamp) -> FileSummary | None:
        """``name`` is under the folder. None if it is not there, or has changed since."""
        row = self._rows.get(os.fsencode(name))
        if row is None or row[1] != str(stamp):
            return None
        _, _, header, start, duration, frames, has_sound, activity, visited = row
        try:
            places = int.from_bytes(visited, "little")
            return FileSummary(_unpacked(header), start, duration, frames, bool(has_sound), activity, places)
        except (LratError, TypeError):
            return None


_unpacked = functools.lru_cache(1024)(Header.unpack)
