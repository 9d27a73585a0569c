"""What an archive holds: every command finds a stored recording here."""

import logging
import os
import sqlite3
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from ..base.content import Content
from ..base.errors import DamagedFileError, LratError, explain, naming
from ..base.progress import Progress, silent
from ..base.trees import Entry, entry_at, files_in, has_lrat_suffix
from ..codec.container.header import About
from ..codec.container.origins import Segment
from ..codec.container.reader import Container
from ..jobs.replacing import holdings_of
from ..recorders.records import Earlier
from .database import NAME, Database, archive_containing, connect_existing, is_broken_file
from .rows import Row, blob_of, text_of
from .summaries import summary_row

_BATCH = 500
_HOLDINGS = f"""
    SELECT files.name, stamp, settings, is_coarse, recordings.{", ".join(Row._fields)}
    FROM recordings JOIN files ON file = id WHERE damage IS NULL AND
"""
_ADD = f"INSERT INTO recordings (file, {', '.join(Row._fields)}) VALUES (?{', ?' * len(Row._fields)})"

log = logging.getLogger(__name__)


class Holding(NamedTuple):
    """A segment of a .lrat file that is whole, as far as is known. ``settings`` is their checksum.

    ``offset`` is that of the camera's clocks at its start, if the file tells.
    """

    file: str
    stamp: str
    settings: int
    is_coarse: bool
    camera: str
    offset: int | None
    segment: Segment


class LastCheck(NamedTuple):
    """When all of a file's checksums last matched, in seconds since 1970, and the version of its format."""

    time: float
    version: int


class _Read(NamedTuple):
    entry: Entry
    settings: int
    segments: list[Segment]
    about: About = About()
    summary: tuple[Any, ...] | None = None
    version: int = 0
    damage: str | None = None


class Catalogue:
    def __init__(self, root: Path, database: Database) -> None:
        self.root, self.database, self._prefix = (
            root,
            database,
            "" if root == Path() else os.path.join(root, ""),
        )

    def refresh(self, progress: Progress = silent) -> None:
        """Take in the files that were added, changed or removed since it last looked."""
        known = dict(self.database.connection.execute("SELECT name, stamp FROM files"))
        changed = []
        for entry in files_in(self.root, has_lrat_suffix) if self.root.is_dir() else ():
            if known.pop(os.fsencode(entry.name), None) != str(entry.stamp):
                changed.append(entry)
        if gone := [(name,) for name in known]:
            self.database.change(lambda base: base.executemany("DELETE FROM files WHERE name = ?", gone))
        for first in range(0, len(changed), _BATCH):
            progress("Reading the archive", first, len(changed))
            self._take_in(changed[first : first + _BATCH])

    def add(self, path: Path) -> None:
        self._take_in([entry_at(str(path), path.relative_to(self.root).as_posix())])

    def _take_in(self, entries: list[Entry]) -> None:
        found = list(filter(None, map(_read, entries)))

        def replace(base: sqlite3.Connection) -> None:
            base.executemany(
                "DELETE FROM files WHERE name = ?", [(os.fsencode(one.name),) for one in entries]
            )
            for one in found:
                row = (
                    os.fsencode(one.entry.name),
                    str(one.entry.stamp),
                    one.version,
                    one.settings,
                    one.about.is_coarse,
                    one.damage and blob_of(one.damage),
                )
                file = base.execute("INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, 0)", row).lastrowid
                rows = [(file, *Row.of(segment, one.about)) for segment in one.segments]
                base.executemany(_ADD, rows)
                if one.summary:
                    base.execute(
                        "INSERT INTO summaries VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (file, *one.summary)
                    )

        self.database.change(replace)

    def mark_damaged(self, file: str, damage: str) -> None:
        row = blob_of(damage), self._name_of(file)
        self.database.change(lambda base: base.execute("UPDATE files SET damage = ? WHERE name = ?", row))

    def last_check(self, file: str) -> LastCheck:
        """Return when a file's checksums last matched, and its format. Both are 0 if it is not known."""
        query = "SELECT checked, version FROM files WHERE name = ?"
        rows = self.database.connection.execute(query, (self._name_of(file),)).fetchall()
        return LastCheck(*rows[0]) if rows else LastCheck(0.0, 0)

    def mark_checked(self, files: Iterable[str]) -> None:
        """Record that all checksums of these files have just matched."""
        rows = [(time.time(), self._name_of(file)) for file in files]
        if rows:
            self.database.change(
                lambda base: base.executemany("UPDATE files SET checked = ? WHERE name = ?", rows)
            )

    def is_whole(self, file: str) -> bool:
        """As far as is known."""
        query = "SELECT 1 FROM files WHERE name = ? AND damage IS NULL"
        return bool(self.database.connection.execute(query, (self._name_of(file),)).fetchall())

    def _name_of(self, file: str) -> bytes:
        return os.fsencode(file.removeprefix(self._prefix))

    def damage(self) -> list[str]:
        """A sentence for each damaged file."""
        rows = self.database.connection.execute(
            "SELECT damage FROM files WHERE damage IS NOT NULL ORDER BY name"
        )
        return [text_of(text) for (text,) in rows]

    def with_content(self, content: Content) -> list[Holding]:
        found = self._holdings("bytes = ? AND crc = ?", content.bytes, content.check)
        return [one for one in found if one.segment.content.is_same(content)]

    def with_size(self, size: int) -> list[Holding]:
        return self._holdings("bytes = ?", size)

    def with_name(self, name: str) -> list[Holding]:
        return self._holdings("recordings.name = ?", blob_of(name))

    def with_stem(self, stem: str) -> list[Holding]:
        """Those whose names are this, a dot, and more."""
        return self._holdings(
            "recordings.name > ? AND recordings.name < ?", blob_of(f"{stem}."), blob_of(f"{stem}/")
        )

    def with_opening(self, opening: str, start: float, most: int) -> list[Holding]:
        """At most so many on each side in time, and the rests of any recording that starts so."""
        whole = "opening = ? AND since IS NULL AND start"
        before = self._holdings(f"{whole} <= ? ORDER BY start DESC LIMIT ?", opening, start, most)
        after = self._holdings(f"{whole} > ? ORDER BY start LIMIT ?", opening, start, most)
        return before + after + self._holdings("opening = ? AND since IS NOT NULL", opening)

    def with_tails(self) -> list[Holding]:
        """Return the segments whose files keep the end of their stream."""
        return self._holdings("tail > 0")

    def latest(self, most: int) -> list[Earlier]:
        query = """
            SELECT name, start, is_picture, camera FROM recordings
            WHERE start NOT NULL ORDER BY rowid DESC LIMIT ?
        """
        rows = self.database.connection.execute(query, (most,))
        return [
            Earlier(text_of(name), start, bool(is_picture), text_of(camera))
            for name, start, is_picture, camera in rows
        ]

    def in_file(self, file: str) -> list[Holding]:
        return self._holdings("files.name = ? ORDER BY first", self._name_of(file))

    def _holdings(self, condition: str, *values: object) -> list[Holding]:
        return list(map(self._holding, self.database.connection.execute(_HOLDINGS + condition, values)))

    def _holding(self, columns: tuple[Any, ...]) -> Holding:
        (file, stamp, settings, is_coarse), row = columns[:4], Row._make(columns[4:])
        return Holding(
            self._prefix + os.fsdecode(file),
            stamp,
            settings,
            bool(is_coarse),
            text_of(row.camera),
            row.utc_offset,
            row.segment(),
        )


def record_verification(folder: Path, damage: Mapping[Path, str | None]) -> None:
    """Tell the catalogue above this folder, if there is one, which files turned out damaged and which whole.

    Rot changes no file's size or times, so ``archive`` would otherwise go on trusting its old proofs.
    """
    archive = archive_containing(folder) or archive_containing(Path(os.path.realpath(folder)))
    if archive is None:
        return
    try:
        with closing(connect_existing(archive / NAME, may_write=True)) as catalogue, catalogue:
            catalogue.execute("PRAGMA foreign_keys = ON")
            for file, cause in damage.items():
                name = _name_under(archive, file)
                if cause:
                    catalogue.execute("UPDATE files SET damage = ? WHERE name = ?", (blob_of(cause), name))
                elif catalogue.execute(
                    "SELECT 1 FROM files WHERE name = ? AND damage NOT NULL", (name,)
                ).fetchall():
                    # It was restored from a backup. Without its row, the next run reads it anew.
                    catalogue.execute("DELETE FROM files WHERE name = ?", (name,))
    except sqlite3.Error as error:
        if any(damage.values()) and not is_broken_file(error):
            log.warning(
                "Cannot record the damage in %s: %s. Run this again before you trust a list from archive.",
                archive / NAME,
                error,
            )


def _name_under(archive: Path, file: Path) -> bytes:
    """Return a file's name in the catalogue, also if it was reached through a link into the archive."""
    path = Path(os.path.abspath(file))
    if not path.is_relative_to(archive):
        path = Path(os.path.realpath(file))
    return os.fsencode(Path(os.path.relpath(path, archive)).as_posix())


def _read(entry: Entry) -> _Read | None:
    """None for a file that may open another time."""
    try:
        with naming(entry.path):
            container = Container(Path(entry.path))
            origin, segments = container.header.origin, _segments(container)
    except DamagedFileError as error:
        return _Read(entry, 0, [], damage=explain(error))
    except LratError as error:
        log.warning("%s Until then it counts as holding nothing.", explain(error))
        return None
    if container.header.version < 3:
        is_excerpt, is_joined = bool(origin.x or origin.y or origin.start), len(segments) > 1
        segments = [one._replace(is_excerpt=is_excerpt, covers_copies=is_joined) for one in segments]
    every = [one for own in segments for one in (own, *own.pictures)]
    header = container.header
    return _Read(entry, origin.settings_check, every, header.about, summary_row(container), header.version)


def _segments(container: Container) -> list[Segment]:
    try:
        return holdings_of(container)
    except DamagedFileError as error:
        raise container.damage(str(error)) from error
