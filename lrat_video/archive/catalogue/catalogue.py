"""The catalogue: an index of which recordings an archive's .lrat files hold.

An *original* is a recorder's file, and a *segment* is the run of frames in a .lrat file that was made from
one. ``Catalogue.refresh`` reads the segments of each new or changed .lrat file into SQLite. ``identity.py``
and the rest of this package then look them up by content, size, name or first frame, without opening a file.
It also stores each file's summary for search (``summaries.py``), when its checksums last matched, and any
damage that the verifier or ``info`` (``record_verification``) has found. The look-ups of segments leave
damaged files out.

The catalogue is only a cache. ``database.py`` opens it, and schema.sql explains its columns. ``archive`` has
it in a file, while ``compress`` on a tree and ``info --against`` build a temporary one for each run.
"""

import logging
import os
import sqlite3
import time
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ...base.content_hash import ContentHash
from ...base.errors import DamagedFileError, LratError, errors_naming_file, explain
from ...base.progress import Progress, no_progress
from ...base.times import StartTime
from ...base.walker import FileEntry, has_lrat_suffix, stat_entry, walk_files
from ...codec.container.header import HeaderMetadata
from ...codec.container.origins import Segment
from ...codec.container.reader import Container, NotLratError
from ...jobs.compression.overwrite import stored_segments_of
from ...recorders.path_parser import camera_from_name
from ...recorders.records import EarlierRecording
from .database import CATALOGUE_NAME, Database, archive_containing, connect_existing, is_broken_file
from .summaries import summary_row

# ``refresh`` reads this many .lrat files for each transaction, and for each report of its progress.
_FILES_PER_TRANSACTION = 500

log = logging.getLogger(__name__)


def text_to_blob(text: str) -> bytes:
    """Encode text for a BLOB column. It may have lone surrogates, as a file name that is not UTF-8 does."""
    return text.encode(errors="surrogatepass")


def blob_to_text(blob: bytes) -> str:
    """Return the text that ``text_to_blob`` encoded."""
    return blob.decode(errors="surrogatepass")


class SegmentRow(NamedTuple):
    """A segment as a row of the table ``recordings``, without the id of its file.

    The fields are named as the columns are, because the SQL below is built from them. schema.sql explains
    each, and ``from_segment`` shows which field of ``Segment`` it holds.
    """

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
    def from_segment(cls, segment: Segment, metadata: HeaderMetadata) -> "SegmentRow":
        """Return the row of a segment. ``metadata`` is its file's, and has the camera and the zone."""
        start = segment.recorded
        return cls(
            name=text_to_blob(segment.name),
            camera=text_to_blob(metadata.camera or camera_from_name(segment.name)),
            start=start.seconds if start else None,
            start_from=start.source if start else None,
            utc_offset=metadata.zone.offset_at(start.seconds) if metadata.zone and start else None,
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
        """Return the segment. Fields that have no column, such as ``had_lead_in``, get their defaults."""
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


# Selects four columns of an undamaged file, and then a SegmentRow. Each look-up appends its own condition.
_SELECT_SEGMENTS = f"""
    SELECT files.name, stamp, settings, is_coarse, recordings.{", ".join(SegmentRow._fields)}
    FROM recordings JOIN files ON file = id WHERE damage IS NULL AND
"""
# The parameters of this statement are a file's id, and then a SegmentRow.
_INSERT_SEGMENT = (
    f"INSERT INTO recordings (file, {', '.join(SegmentRow._fields)}) "
    f"VALUES (?{', ?' * len(SegmentRow._fields)})"
)


class StoredSegment(NamedTuple):
    """A segment, with the .lrat file that holds it. That file is undamaged, as far as is known.

    Attributes:
        file: The path of the .lrat file.
        stamp: That file's size and times when it was catalogued.
        settings_checksum: The ``CompressRequest.checksum`` that it was made with.
        is_coarse: It was encoded with ``--scene coarse``.
        camera: Empty if nothing names it.
        utc_offset: The seconds by which the camera's clock was ahead of UTC at its start, if the file tells.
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
    """All that the catalogue stores of one .lrat file. A file with ``damage`` has no segments."""

    entry: FileEntry
    settings_checksum: int
    segments: list[Segment]
    metadata: HeaderMetadata = HeaderMetadata()
    summary: tuple[Any, ...] | None = None
    format_version: int = 0
    damage: str | None = None


class Catalogue:
    """The index of the .lrat files under ``root``.

    Its methods know a .lrat file by a path that starts with ``root``, as in ``StoredSegment.file``. The
    database has only the part after that.
    """

    def __init__(self, root: Path, database: Database) -> None:
        self.root = root
        self.database = database
        self._path_prefix = "" if root == Path() else os.path.join(root, "")

    # Keeping up with the files

    def refresh(self, progress: Progress = no_progress) -> None:
        """Catch up with the .lrat files that were added, changed or removed since the last refresh.

        Changes are told by sizes and times. A new file's frames are neither decoded nor checked.
        """
        unseen_stamps = dict(self.database.connection.execute("SELECT name, stamp FROM files"))
        changed = []
        if self.root.is_dir():
            for entry in walk_files(self.root, has_lrat_suffix):
                if unseen_stamps.pop(os.fsencode(entry.name), None) != str(entry.stamp):
                    changed.append(entry)

        removed = [(name,) for name in unseen_stamps]
        if removed:
            self.database.run_transaction(
                lambda connection: connection.executemany("DELETE FROM files WHERE name = ?", removed)
            )
        for first in range(0, len(changed), _FILES_PER_TRANSACTION):
            progress("Reading the archive", first, len(changed))
            self._scan_and_replace(changed[first : first + _FILES_PER_TRANSACTION])

    def add(self, path: Path) -> None:
        """Read one .lrat file under the root, and replace whatever the catalogue had of it."""
        self._scan_and_replace([stat_entry(str(path), path.relative_to(self.root).as_posix())])

    def _scan_and_replace(self, entries: list[FileEntry]) -> None:
        """Read these files, and replace their rows in one transaction."""
        scanned_files = list(filter(None, map(_scan_file, entries)))

        def replace_rows(connection: sqlite3.Connection) -> None:
            # Their rows in the other tables go too, by ON DELETE CASCADE.
            connection.executemany(
                "DELETE FROM files WHERE name = ?", [(os.fsencode(entry.name),) for entry in entries]
            )
            for scanned in scanned_files:
                _insert_file(connection, scanned)

        self.database.run_transaction(replace_rows)

    # Damage

    def mark_damaged(self, file: str, damage: str) -> None:
        """Record a file's damage. It counts as holding nothing until it changes, or is verified whole."""
        row = text_to_blob(damage), self._name_of(file)
        self.database.run_transaction(
            lambda connection: connection.execute("UPDATE files SET damage = ? WHERE name = ?", row)
        )

    def is_undamaged(self, file: str) -> bool:
        """Whether a file is in the catalogue, with no damage recorded. The file itself is not read."""
        query = "SELECT 1 FROM files WHERE name = ? AND damage IS NULL"
        return bool(self.database.connection.execute(query, (self._name_of(file),)).fetchall())

    def damage_by_name(self) -> dict[str, str]:
        """Return a sentence for each file that is known to be damaged, by its path under the archive."""
        rows = self.database.connection.execute(
            "SELECT name, damage FROM files WHERE damage IS NOT NULL ORDER BY name"
        )
        return {os.fsdecode(name): blob_to_text(text) for name, text in rows}

    def sizes_by_last_check(self) -> dict[str, int]:
        """Return the size of each undamaged file. The one whose checksums were read longest ago is first."""
        query = "SELECT name, stamp FROM files WHERE damage IS NULL ORDER BY checked, id"
        rows = self.database.connection.execute(query)
        return {self._path_prefix + os.fsdecode(name): int(stamp.split()[0]) for name, stamp in rows}

    def last_check(self, file: str) -> LastChecksumCheck:
        """Return when a file's checksums last matched, or 0 for never, and the version of its format.

        Both are 0 for a file that is not in the catalogue.
        """
        query = "SELECT checked, version FROM files WHERE name = ?"
        rows = self.database.connection.execute(query, (self._name_of(file),)).fetchall()
        return LastChecksumCheck(*rows[0]) if rows else LastChecksumCheck(0.0, 0)

    def mark_checked(self, files: Iterable[str]) -> None:
        """Record that all checksums of these files have just matched."""
        rows = [(time.time(), self._name_of(file)) for file in files]
        if rows:
            self.database.run_transaction(
                lambda connection: connection.executemany("UPDATE files SET checked = ? WHERE name = ?", rows)
            )

    # Looking up segments

    def segments_with_content(self, content: ContentHash) -> list[StoredSegment]:
        """Return the segments whose originals had this content."""
        candidates = self._select_segments("bytes = ? AND crc = ?", content.bytes, content.crc32)
        return [stored for stored in candidates if stored.segment.content.is_same(content)]

    def segments_with_size(self, size: int) -> list[StoredSegment]:
        """Return the segments whose originals had this many bytes."""
        return self._select_segments("bytes = ?", size)

    def segments_with_name(self, name: str) -> list[StoredSegment]:
        """Return the segments whose originals had this path under their tree."""
        return self._select_segments("recordings.name = ?", text_to_blob(name))

    def segments_near_name(self, name: str, limit: int) -> list[StoredSegment]:
        """Return the ``limit`` segments whose originals' paths sort just before this, and as many after."""
        blob = text_to_blob(name)
        before = self._select_segments(
            "recordings.name < ? ORDER BY recordings.name DESC LIMIT ?", blob, limit
        )
        after = self._select_segments("recordings.name > ? ORDER BY recordings.name LIMIT ?", blob, limit)
        return before + after

    def segments_with_stem(self, stem: str) -> list[StoredSegment]:
        """Return the segments whose originals' paths are this stem, a dot, and more."""
        # "/" is the character after ".", so this range has exactly those names.
        return self._select_segments(
            "recordings.name > ? AND recordings.name < ?", text_to_blob(f"{stem}."), text_to_blob(f"{stem}/")
        )

    def segments_with_first_frame(
        self, first_frame_hash: str, start: float, limit: int
    ) -> list[StoredSegment]:
        """Return segments whose originals began with this frame.

        Of the segments that hold all their original, these are the ``limit`` that start last before the time
        ``start``, and the ``limit`` that start first after it. One with no known start is not found. The
        segments that leave some of their original's frames to another file are all returned.
        """
        condition = "opening = ? AND since IS NULL AND start"
        before = self._select_segments(
            f"{condition} <= ? ORDER BY start DESC LIMIT ?", first_frame_hash, start, limit
        )
        after = self._select_segments(
            f"{condition} > ? ORDER BY start LIMIT ?", first_frame_hash, start, limit
        )
        return before + after + self._select_segments("opening = ? AND since IS NOT NULL", first_frame_hash)

    def segments_with_tails(self) -> list[StoredSegment]:
        """Return the segments that also store their original's last packets, which the next file may need."""
        return self._select_segments("tail > 0")

    def segments_in_file(self, file: str) -> list[StoredSegment]:
        """Return the segments of one .lrat file, in the order of their frames."""
        return self._select_segments("files.name = ? ORDER BY first", self._name_of(file))

    def latest_recordings(self, limit: int) -> list[EarlierRecording]:
        """Return the last ``limit`` catalogued recordings that have a start, even those in damaged files.

        The most recently catalogued comes first.
        """
        query = """
            SELECT name, start, is_picture, camera FROM recordings
            WHERE start NOT NULL ORDER BY rowid DESC LIMIT ?
        """
        rows = self.database.connection.execute(query, (limit,))
        return [
            EarlierRecording(blob_to_text(name), start, bool(is_picture), blob_to_text(camera))
            for name, start, is_picture, camera in rows
        ]

    def _select_segments(self, condition: str, *values: object) -> list[StoredSegment]:
        """Return the segments of undamaged files that meet an SQL condition, whose parameters follow it."""
        rows = self.database.connection.execute(_SELECT_SEGMENTS + condition, values)
        return list(map(self._to_stored_segment, rows))

    def _to_stored_segment(self, columns: tuple[Any, ...]) -> StoredSegment:
        file, stamp, settings_checksum, is_coarse, *segment_columns = columns
        row = SegmentRow._make(segment_columns)
        return StoredSegment(
            file=self._path_prefix + os.fsdecode(file),
            stamp=stamp,
            settings_checksum=settings_checksum,
            is_coarse=bool(is_coarse),
            camera=blob_to_text(row.camera),
            utc_offset=row.utc_offset,
            segment=row.to_segment(),
        )

    def name_in_archive(self, file: str) -> str:
        """Return the path under the archive of the .lrat file with this path."""
        return file.removeprefix(self._path_prefix)

    def _name_of(self, file: str) -> bytes:
        """Return the name under which the database has the .lrat file with this path."""
        return os.fsencode(self.name_in_archive(file))


def damage_text(path: str, error: LratError) -> str:
    """Return the sentence on a file of an archive that raised this error when it was opened."""
    return (
        f"{path} is damaged: nothing in it can be read."
        if isinstance(error, NotLratError)
        else explain(error)
    )


def _scan_file(entry: FileEntry) -> _ScannedFile | None:
    """Read what the catalogue stores of a .lrat file.

    Returns None for a file that cannot be read now but is not damaged. It gets no row, so that the next
    refresh tries it again.
    """
    try:
        with errors_naming_file(entry.path):
            container = Container(Path(entry.path))
            input_info = container.header.input_info
            segments = _read_segments(container)
    except (DamagedFileError, NotLratError) as error:
        return _ScannedFile(entry, settings_checksum=0, segments=[], damage=damage_text(entry.path, error))
    except LratError as error:
        log.warning("%s Until then it counts as holding nothing.", explain(error))
        return None

    header = container.header
    if header.version < 3:  # Formats 1 and 2 do not store these two flags.
        is_excerpt = bool(input_info.x or input_info.y or input_info.start_frame)
        is_joined = len(segments) > 1
        segments = [segment._replace(is_excerpt=is_excerpt, covers_copies=is_joined) for segment in segments]

    # A segment that was made of a folder is followed by one for each of its pictures.
    segments_and_pictures: list[Segment] = []
    for segment in segments:
        segments_and_pictures += [segment, *segment.pictures]
    return _ScannedFile(
        entry=entry,
        settings_checksum=input_info.settings_checksum,
        segments=segments_and_pictures,
        metadata=header.metadata,
        summary=summary_row(container),
        format_version=header.version,
    )


def _read_segments(container: Container) -> list[Segment]:
    """Return a file's segments. If their record is damaged, raise an error that names the file."""
    with container.naming_damage():
        return stored_segments_of(container)


def _insert_file(connection: sqlite3.Connection, scanned: _ScannedFile) -> None:
    """Insert a file's rows into the tables ``files``, ``recordings`` and ``summaries``."""
    file_row = (
        os.fsencode(scanned.entry.name),
        str(scanned.entry.stamp),
        scanned.format_version,
        scanned.settings_checksum,
        scanned.metadata.is_coarse,
        scanned.damage and text_to_blob(scanned.damage),
    )
    file_id = connection.execute("INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, 0)", file_row).lastrowid
    rows = [(file_id, *SegmentRow.from_segment(segment, scanned.metadata)) for segment in scanned.segments]
    connection.executemany(_INSERT_SEGMENT, rows)
    if scanned.summary:
        connection.execute(
            "INSERT INTO summaries VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (file_id, *scanned.summary)
        )


def record_verification(folder: Path, damage: Mapping[Path, str | None]) -> None:
    """Tell the catalogue at or above this folder, if there is one, what ``info`` found out about its files.

    ``damage`` has a sentence for each damaged file, and None for each that is whole, which clears any damage
    on record. Rot on a disk changes no file's size or times, so ``archive`` would otherwise go on trusting
    its cached verdicts.
    """
    archive = archive_containing(folder) or archive_containing(Path(os.path.realpath(folder)))
    if archive is None:
        return
    try:
        # The second use of the connection makes all of this one transaction.
        with closing(connect_existing(archive / CATALOGUE_NAME, may_write=True)) as connection, connection:
            connection.execute("PRAGMA foreign_keys = ON")
            for file, cause in damage.items():
                name = _name_under(archive, file)
                if cause:
                    connection.execute(
                        "UPDATE files SET damage = ? WHERE name = ?", (text_to_blob(cause), name)
                    )
                elif connection.execute(
                    "SELECT 1 FROM files WHERE name = ? AND damage NOT NULL", (name,)
                ).fetchall():
                    # It is whole again, as after restoring a backup. With no row, the next run reads it anew.
                    connection.execute("DELETE FROM files WHERE name = ?", (name,))
    except sqlite3.Error as error:
        if any(damage.values()) and not is_broken_file(error):
            log.warning(
                "Cannot record the damage in %s: %s. Run this again before you trust a list from archive.",
                archive / CATALOGUE_NAME,
                error,
            )


def recorded_damage(archive: Path, entries: Iterable[FileEntry]) -> dict[str, str]:
    """Return what an archive's catalogue says is wrong with these files, by their names. It is only read.

    A file that has changed since, as by restoring a backup, is left out. So are all, if there is no
    catalogue.
    """
    rows = []
    with suppress(sqlite3.Error), closing(connect_existing(archive / CATALOGUE_NAME)) as connection:
        rows = connection.execute("SELECT name, stamp, damage FROM files WHERE damage IS NOT NULL").fetchall()
    damage = {(os.fsdecode(name), stamp): blob_to_text(text) for name, stamp, text in rows}
    keys = ((entry.name, str(entry.stamp)) for entry in entries) if damage else ()
    return {name: damage[name, stamp] for name, stamp in keys if (name, stamp) in damage}


def _name_under(archive: Path, file: Path) -> bytes:
    """Return a file's name in the catalogue, also if it was reached through a link into the archive."""
    path = Path(os.path.abspath(file))
    if not path.is_relative_to(archive):
        path = Path(os.path.realpath(file))
    return os.fsencode(Path(os.path.relpath(path, archive)).as_posix())
