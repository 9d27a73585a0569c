"""What search and the viewer need to know of a .lrat file, from the file itself or from a catalogue.

An archive may have very many files, and a search should open only those that can have a match. So
``catalogue.py`` stores a *summary* of each, made by ``summary_row``. ``finding/searchable_clips.py`` and
``viewer/library.py`` read those through ``CatalogueSummaries``. For a file that the catalogue lacks, or that
has changed since, they open the file and call ``FileSummary.from_container``.
"""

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

# The schema versions whose tables ``files`` and ``summaries`` can be read here. Release 0.3 wrote version 4.
_READABLE_VERSIONS = 4, SCHEMA_VERSION
# The size of a ``visited_mask``, which has a bit for each place of the grid.
_MASK_BYTES = OCCUPANCY_GRID_SIDE * OCCUPANCY_GRID_SIDE // 8
# The summaries of the files under :folder, with their names from byte :skip on, which leaves the folder out.
# SQLite does not enforce a column's type, so rows whose times are not numbers are left out here.
_SELECT_UNDER_FOLDER = """
    SELECT substr(name, :skip), stamp, header, start, duration, frames, has_sound, activity, visited
    FROM files JOIN summaries ON file = id
    WHERE substr(name, 1, :skip - 1) = :folder AND (typeof(start), typeof(duration)) IN (
        VALUES ('real', 'real'), ('null', 'real'))
"""

log = logging.getLogger(__name__)

# Without their dates, most files of one camera have the same header, so each is parsed only once.
_unpack_header = functools.lru_cache(1024)(Header.unpack)


class FileSummary(NamedTuple):
    """What search and the viewer need of one .lrat file.

    Attributes:
        header: Its header, with ``input_info``, the date and the tags left empty.
        start: In seconds since 1970, if it is known.
        duration: In seconds.
        activity_offset: Where its search index, the ACTV section, is in the file, or 0 if it has none.
        visited_mask: A bit for each of 32 by 32 places in the picture, set if an object was ever there.
            It is 0 if the file has no search index, and None in a summary from ``from_container``.
    """

    header: Header
    start: float | None
    duration: float
    frames: int
    has_sound: bool
    activity_offset: int
    visited_mask: int | None = None

    @classmethod
    def from_container(cls, container: Container) -> "FileSummary":
        """Return the summary of an open file, without its ``visited_mask``."""
        header = container.header
        metadata = header.metadata
        return cls(
            header=header._replace(
                input_info=InputInfo(), metadata=metadata._replace(recorded=None, tags=b"")
            ),
            start=metadata.recorded.seconds if metadata.recorded else None,
            duration=float(container.totals.end_time * header.clip.tick),
            frames=container.frame_count,
            has_sound=any(track.is_sound for track in unpack_tags(metadata.tags)[1]),
            activity_offset=container.section_offsets.get(ACTIVITY_TAG, 0),
        )

    def read_activity(self, path: str) -> Activity:
        """Read the search index, and nothing else, from the file that this is the summary of."""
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
    """Return a file's row for the table ``summaries``, without the first column, which is the file's id.

    A file whose tags or search index cannot be read gets None, so that a search opens it and meets the fault.
    """
    try:
        summary = FileSummary.from_container(container)
        clip = container.header.clip
        activity = summary.read_activity(str(container.path)) if summary.activity_offset else None
    except LratError:
        return None

    visited_mask = occupancy_bits(activity, Region(0, 0, clip.width, clip.height)) if activity else 0
    return (
        summary.header.pack(),
        summary.start,
        summary.duration,
        summary.frames,
        summary.has_sound,
        summary.activity_offset,
        visited_mask.to_bytes(_MASK_BYTES, "little").rstrip(b"\0"),
    )


class CatalogueSummaries:
    """The summaries that the nearest catalogue at or above a folder has for the files under that folder.

    The catalogue is only read, so it may be on a read-only disk. Without a usable one, there are none.
    """

    def __init__(self, folder: Path) -> None:
        # The rows of _SELECT_UNDER_FOLDER, by the file's name under the folder.
        self._rows: dict[bytes, tuple[Any, ...]] = {}
        folder = Path(os.path.abspath(folder))
        self._folder = folder
        archive = archive_containing(folder)
        if archive is None or not folder.is_dir():
            return

        prefix = b"" if archive == folder else os.fsencode(f"{folder.relative_to(archive).as_posix()}/")
        try:
            with closing(connect_existing(archive / CATALOGUE_NAME)) as connection:
                if connection.execute("PRAGMA user_version").fetchone()[0] in _READABLE_VERSIONS:
                    rows = connection.execute(
                        _SELECT_UNDER_FOLDER, {"skip": len(prefix) + 1, "folder": prefix}
                    )
                    self._rows = {row[0]: row for row in rows}
        except (sqlite3.Error, UnicodeError) as error:
            log.warning(
                "Cannot read %s: %s. Each file is opened instead, which is slower.",
                archive / CATALOGUE_NAME,
                error,
            )

    def of_missing_files(self) -> dict[str, FileSummary]:
        """Return the summaries of the files that the catalogue has and the folder lacks, by their names."""
        names = [name for name in self._rows if not os.path.lexists(self._folder / os.fsdecode(name))]
        summaries = {os.fsdecode(name): _summary_in(self._rows[name]) for name in names}
        return {name: summary for name, summary in summaries.items() if summary}

    def get(self, name: str, stamp: FileStamp) -> FileSummary | None:
        """Return the summary of the file with this name under the folder, and this size and these times.

        Returns None if the catalogue does not know the file, or if it has changed since.
        """
        row = self._rows.get(os.fsencode(name))
        if row is None:
            return None
        _, stored_stamp, *_ = row
        return _summary_in(row) if stored_stamp == str(stamp) else None


def _summary_in(row: tuple[Any, ...]) -> FileSummary | None:
    """Return the summary in a row of ``_SELECT_UNDER_FOLDER``, or None if the row makes no sense."""
    _, _, header, start, duration, frames, has_sound, activity_offset, visited = row
    try:
        return FileSummary(
            header=_unpack_header(header),
            start=start,
            duration=duration,
            frames=frames,
            has_sound=bool(has_sound),
            activity_offset=activity_offset,
            visited_mask=int.from_bytes(visited, "little"),
        )
    except (LratError, TypeError):
        return None
