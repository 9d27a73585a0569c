"""A segment as a row of the catalogue's table of recordings. schema.sql explains the columns.

What an archive holds: every command finds a stored recording here.
"""

import logging
import os
import sqlite3
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from ...base.content_hash import ContentHash
from ...base.errors import DamagedFileError, LratError, errors_naming_file, explain
from ...base.progress import Progress, no_progress
from ...base.times import StartTime
from ...base.walker import FileEntry, has_lrat_suffix, stat_entry, walk_files
from ...codec.container.header import HeaderMetadata
from ...codec.container.origins import Segment
from ...codec.container.reader import Container
from ...jobs.compression.overwrite import stored_segments_of
from ...recorders.path_parser import camera_from_name
from ...recorders.records import EarlierRecording
from .database import CATALOGUE_NAME, Database, archive_containing, connect_existing, is_broken_file
from .summaries import summary_row


def text_to_blob(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def blob_to_text(blob: bytes) -> str:
    return blob.decode(errors="surrogatepass")


class SegmentRow(NamedTuple):
    name: bytes
    camera: bytes
    start: float | None
    start_from: str | None
    utc_offset: int | None
    first: int
    frames: int
    bytes: int
    crc: int
    digest: str
    modified: float | None
    opening: str
    extras: int
    since: float | None
    is_excerpt: int
    is_picture: int
    is_damaged: int
    shows_hidden: int
    covers_copies: int
    tail: int

    @classmethod
    def from_segment(cls, segment: Segment, about: HeaderMetadata) -> "SegmentRow":
        start = segment.recorded
        return cls(
            name=text_to_blob(segment.name),
            camera=text_to_blob(about.camera or camera_from_name(segment.name)),
            start=start.seconds if start else None,
            start_from=start.source if start else None,
            utc_offset=about.zone.offset_at(start.seconds) if about.zone and start else None,
            first=segment.first_frame,
            frames=segment.frames,
            bytes=segment.content.bytes,
            crc=segment.content.crc32,
            digest=segment.content.sha256,
            modified=segment.modified,
            opening=segment.first_frame_hash,
            extras=segment.extras_offset,
            since=segment.skipped_seconds,
            is_excerpt=segment.is_excerpt,
            is_picture=segment.is_picture,
            is_damaged=segment.is_damaged,
            shows_hidden=segment.has_hidden_frames,
            covers_copies=segment.covers_copies,
            tail=segment.tail_offset,
        )

    def to_segment(self) -> Segment:
        return Segment(
            name=blob_to_text(self.name),
            recorded=None if self.start is None else StartTime(self.start, self.start_from or ""),
            first_frame=self.first,
            frames=self.frames,
            content=ContentHash(self.bytes, self.crc, self.digest),
            modified=self.modified,
            first_frame_hash=self.opening,
            extras_offset=self.extras,
            skipped_seconds=self.since,
            is_excerpt=bool(self.is_excerpt),
            is_picture=bool(self.is_picture),
            is_damaged=bool(self.is_damaged),
            has_hidden_frames=bool(self.shows_hidden),
            covers_copies=bool(self.covers_copies),
            tail_offset=self.tail,
        )


_BATCH = 500
_HOLDINGS = f"""
    SELECT files.name, stamp, settings, is_coarse, recordings.{", ".join(SegmentRow._fields)}
    FROM recordings JOIN files ON file = id WHERE damage IS NULL AND
"""
_ADD = f"INSERT INTO recordings (file, {', '.join(SegmentRow._fields)}) VALUES (?{', ?' * len(SegmentRow._fields)})"

log = logging.getLogger(__name__)


class StoredSegment(NamedTuple):
    """A segment of a .lrat file that is whole, as far as is known. ``settings`` is their checksum.

    ``offset`` is that of the camera's clocks at its start, if the file tells.
    """

    file: str
    stamp: str
    settings_checksum: int
    is_coarse: bool
    camera: str
    utc_offset: int | None
    segment: Segment


class LastChecksumCheck(NamedTuple):
    """When all of a file's checksums last matched, in seconds since 1970, and the version of its format."""

    time: float
    format_version: int


class _ScannedFile(NamedTuple):
    entry: FileEntry
    settings: int
    segments: list[Segment]
    about: HeaderMetadata = HeaderMetadata()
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

    def refresh(self, progress: Progress = no_progress) -> None:
        """Take in the files that were added, changed or removed since it last looked."""
        known = dict(self.database.connection.execute("SELECT name, stamp FROM files"))
        changed = []
        for entry in walk_files(self.root, has_lrat_suffix) if self.root.is_dir() else ():
            if known.pop(os.fsencode(entry.name), None) != str(entry.stamp):
                changed.append(entry)
        if gone := [(name,) for name in known]:
            self.database.run_transaction(
                lambda base: base.executemany("DELETE FROM files WHERE name = ?", gone)
            )
        for first in range(0, len(changed), _BATCH):
            progress("Reading the archive", first, len(changed))
            self._take_in(changed[first : first + _BATCH])

    def add(self, path: Path) -> None:
        self._take_in([stat_entry(str(path), path.relative_to(self.root).as_posix())])

    def _take_in(self, entries: list[FileEntry]) -> None:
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
                    one.damage and text_to_blob(one.damage),
                )
                file = base.execute("INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, 0)", row).lastrowid
                rows = [(file, *SegmentRow.from_segment(segment, one.about)) for segment in one.segments]
                base.executemany(_ADD, rows)
                if one.summary:
                    base.execute(
                        "INSERT INTO summaries VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (file, *one.summary)
                    )

        self.database.run_transaction(replace)

    def mark_damaged(self, file: str, damage: str) -> None:
        row = text_to_blob(damage), self._name_of(file)
        self.database.run_transaction(
            lambda base: base.execute("UPDATE files SET damage = ? WHERE name = ?", row)
        )

    def last_check(self, file: str) -> LastChecksumCheck:
        """Return when a file's checksums last matched, and its format. Both are 0 if it is not known."""
        query = "SELECT checked, version FROM files WHERE name = ?"
        rows = self.database.connection.execute(query, (self._name_of(file),)).fetchall()
        return LastChecksumCheck(*rows[0]) if rows else LastChecksumCheck(0.0, 0)

    def mark_checked(self, files: Iterable[str]) -> None:
        """Record that all checksums of these files have just matched."""
        rows = [(time.time(), self._name_of(file)) for file in files]
        if rows:
            self.database.run_transaction(
                lambda base: base.executemany("UPDATE files SET checked = ? WHERE name = ?", rows)
            )

    def is_undamaged(self, file: str) -> bool:
        """As far as is known."""
        query = "SELECT 1 FROM files WHERE name = ? AND damage IS NULL"
        return bool(self.database.connection.execute(query, (self._name_of(file),)).fetchall())

    def _name_of(self, file: str) -> bytes:
        return os.fsencode(file.removeprefix(self._prefix))

    def damage_messages(self) -> list[str]:
        """A sentence for each damaged file."""
        rows = self.database.connection.execute(
            "SELECT damage FROM files WHERE damage IS NOT NULL ORDER BY name"
        )
        return [blob_to_text(text) for (text,) in rows]

    def segments_with_content(self, content: ContentHash) -> list[StoredSegment]:
        found = self._holdings("bytes = ? AND crc = ?", content.bytes, content.crc32)
        return [one for one in found if one.segment.content.is_same(content)]

    def segments_with_size(self, size: int) -> list[StoredSegment]:
        return self._holdings("bytes = ?", size)

    def segments_with_name(self, name: str) -> list[StoredSegment]:
        return self._holdings("recordings.name = ?", text_to_blob(name))

    def segments_with_stem(self, stem: str) -> list[StoredSegment]:
        """Those whose names are this, a dot, and more."""
        return self._holdings(
            "recordings.name > ? AND recordings.name < ?", text_to_blob(f"{stem}."), text_to_blob(f"{stem}/")
        )

    def segments_with_first_frame(self, opening: str, start: float, most: int) -> list[StoredSegment]:
        """At most so many on each side in time, and the rests of any recording that starts so."""
        whole = "opening = ? AND since IS NULL AND start"
        before = self._holdings(f"{whole} <= ? ORDER BY start DESC LIMIT ?", opening, start, most)
        after = self._holdings(f"{whole} > ? ORDER BY start LIMIT ?", opening, start, most)
        return before + after + self._holdings("opening = ? AND since IS NOT NULL", opening)

    def segments_with_tails(self) -> list[StoredSegment]:
        """Return the segments whose files keep the end of their stream."""
        return self._holdings("tail > 0")

    def latest_recordings(self, most: int) -> list[EarlierRecording]:
        query = """
            SELECT name, start, is_picture, camera FROM recordings
            WHERE start NOT NULL ORDER BY rowid DESC LIMIT ?
        """
        rows = self.database.connection.execute(query, (most,))
        return [
            EarlierRecording(blob_to_text(name), start, bool(is_picture), blob_to_text(camera))
            for name, start, is_picture, camera in rows
        ]

    def segments_in_file(self, file: str) -> list[StoredSegment]:
        return self._holdings("files.name = ? ORDER BY first", self._name_of(file))

    def _holdings(self, condition: str, *values: object) -> list[StoredSegment]:
        return list(map(self._holding, self.database.connection.execute(_HOLDINGS + condition, values)))

    def _holding(self, columns: tuple[Any, ...]) -> StoredSegment:
        (file, stamp, settings, is_coarse), row = columns[:4], SegmentRow._make(columns[4:])
        return StoredSegment(
            self._prefix + os.fsdecode(file),
            stamp,
            settings,
            bool(is_coarse),
            blob_to_text(row.camera),
            row.utc_offset,
            row.to_segment(),
        )


def record_verification(folder: Path, damage: Mapping[Path, str | None]) -> None:
    """Tell the catalogue above this folder, if there is one, which files turned out damaged and which whole.

    Rot changes no file's size or times, so ``archive`` would otherwise go on trusting its old proofs.
    """
    archive = archive_containing(folder) or archive_containing(Path(os.path.realpath(folder)))
    if archive is None:
        return
    try:
        with closing(connect_existing(archive / CATALOGUE_NAME, may_write=True)) as catalogue, catalogue:
            catalogue.execute("PRAGMA foreign_keys = ON")
            for file, cause in damage.items():
                name = _name_under(archive, file)
                if cause:
                    catalogue.execute(
                        "UPDATE files SET damage = ? WHERE name = ?", (text_to_blob(cause), name)
                    )
                elif catalogue.execute(
                    "SELECT 1 FROM files WHERE name = ? AND damage NOT NULL", (name,)
                ).fetchall():
                    # It was restored from a backup. Without its row, the next run reads it anew.
                    catalogue.execute("DELETE FROM files WHERE name = ?", (name,))
    except sqlite3.Error as error:
        if any(damage.values()) and not is_broken_file(error):
            log.warning(
                "Cannot record the damage in %s: %s. Run this again before you trust a list from archive.",
                archive / CATALOGUE_NAME,
                error,
            )


def _name_under(archive: Path, file: Path) -> bytes:
    """Return a file's name in the catalogue, also if it was reached through a link into the archive."""
    path = Path(os.path.abspath(file))
    if not path.is_relative_to(archive):
        path = Path(os.path.realpath(file))
    return os.fsencode(Path(os.path.relpath(path, archive)).as_posix())


def _read(entry: FileEntry) -> _ScannedFile | None:
    """None for a file that may open another time."""
    try:
        with errors_naming_file(entry.path):
            container = Container(Path(entry.path))
            origin, segments = container.header.input_info, _segments(container)
    except DamagedFileError as error:
        return _ScannedFile(entry, 0, [], damage=explain(error))
    except LratError as error:
        log.warning("%s Until then it counts as holding nothing.", explain(error))
        return None
    if container.header.version < 3:
        is_excerpt, is_joined = bool(origin.x or origin.y or origin.start_frame), len(segments) > 1
        segments = [one._replace(is_excerpt=is_excerpt, covers_copies=is_joined) for one in segments]
    every = [one for own in segments for one in (own, *own.pictures)]
    header = container.header
    return _ScannedFile(
        entry, origin.settings_checksum, every, header.metadata, summary_row(container), header.version
    )


def _segments(container: Container) -> list[Segment]:
    try:
        return stored_segments_of(container)
    except DamagedFileError as error:
        raise container.damage_error(str(error)) from error
