"""Open, create and write the SQLite file that holds an archive's catalogue.

The catalogue records what the .lrat files hold. schema.sql has its tables, and ``catalogue.py``,
``summaries.py`` and ``verify/cache.py`` have the queries. It is only a cache, so one that is corrupt, or of
another version, is made anew. One that is locked when it is opened, or that cannot be written, is left as it
is, and the run goes on with a temporary one.

Only ``archive`` makes a catalogue's file. ``compress`` on a tree, ``info --against`` and ``shrink`` work with
a temporary ``Database``. Search, the viewer and ``info`` find an archive's catalogue by
``archive_containing``, and open it by ``connect_existing``.
"""

import logging
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path, PurePath
from urllib.parse import quote

# The name of the catalogue's file, at the top of an archive.
CATALOGUE_NAME = "catalogue.sqlite"
# The user_version of schema.sql.
SCHEMA_VERSION = 6
# Seconds to wait for another process to unlock the catalogue.
LOCK_TIMEOUT = 5.0
# The most memory that SQLite uses to cache pages, in KiB.
_CACHE_KIB = 1 << 16
# The tables of schema.sql. A catalogue that lacks one is made anew.
_TABLES = "files", "summaries", "recordings", "originals", "proofs"
# The low byte of an SQLite error code is its primary result code.
_PRIMARY_CODE_MASK = 0xFF
# The primary result codes for a file that is corrupt, is no database, or lacks a table.
_BROKEN_FILE_CODES = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR

log = logging.getLogger(__name__)


class Database:
    """A connection to the catalogue at ``path``, or with no path to a temporary one.

    With ``is_copy``, as in a dry run, it is a temporary copy, and the file at ``path`` is only read.
    Any write may replace ``connection``, so do not keep a reference to it.
    """

    def __init__(self, path: Path | None, is_copy: bool = False) -> None:
        self._path = path
        try:
            self.connection = _open_copy(path) if path and is_copy else _open_or_create(path)
        except (sqlite3.Error, OSError) as error:
            self._go_on_without_file(error)
            self.connection = _open_or_create(None)
        self.connection.execute("PRAGMA foreign_keys = ON")
        self.connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")  # The minus sign means KiB, not pages.

    def run_transaction(self, work: Callable[[sqlite3.Connection], object]) -> None:
        """Do some work in one transaction. On an operational error of SQLite, retry on a copy in memory.

        The rest of the run then uses that copy. A full disk must not stop the run, as that is when the user
        most needs the list of originals to delete.
        """
        try:
            with self.connection:
                work(self.connection)
        except sqlite3.OperationalError as error:
            self._go_on_without_file(error)
            with closing(self.connection) as stored:
                self.connection = _copy_database(stored, ":memory:")
            self.connection.execute("PRAGMA foreign_keys = ON")
            with self.connection:
                work(self.connection)

    @contextmanager
    def read_lock(self) -> Iterator[None]:
        """Hold one read lock for many look-ups. Locking for each is slow, above all on a NAS."""
        if self.connection.in_transaction:
            yield
            return
        with self.connection:
            self.connection.execute("BEGIN")
            yield

    def _go_on_without_file(self, error: Exception) -> None:
        """Warn, only once, that the catalogue's file cannot be used."""
        if self._path:
            log.warning("Cannot use %s: %s. Going on without it.", self._path, error)
        self._path = None

    def close(self) -> None:
        """Close the connection. A temporary catalogue is then gone."""
        self.connection.close()


def archive_containing(folder: Path) -> Path | None:
    """Return the nearest folder with a catalogue: this one, or one above it."""
    folder = Path(os.path.abspath(folder))
    for candidate in (folder, *folder.parents):
        if os.path.isfile(candidate / CATALOGUE_NAME):
            return candidate
    return None


def sqlite_uri(path: PurePath) -> str:
    """Return SQLite's URI for an absolute path.

    SQLite refuses a host in a URI, so the server of a UNC path stays in the path: file:////server/share.
    """
    slashed = path.as_posix()
    rooted = slashed if slashed.startswith("/") else f"/{slashed}"
    return "file://" + quote(os.fsencode(rooted), safe="/:")


def connect_existing(path: Path, may_write: bool = False) -> sqlite3.Connection:
    """Open a catalogue without ever creating or replacing it."""
    mode = "rw" if may_write else "ro"
    return sqlite3.connect(f"{sqlite_uri(path.absolute())}?mode={mode}", uri=True, timeout=LOCK_TIMEOUT)


def is_broken_file(error: Exception) -> bool:
    """Whether an error of SQLite is about what the file holds, not about a lock, a permission or the disk.

    An error without an SQLite code, such as text that cannot be decoded, counts as being about the content.
    """
    code = getattr(error, "sqlite_errorcode", None)
    return code is None or code & _PRIMARY_CODE_MASK in _BROKEN_FILE_CODES


def _open_or_create(path: Path | None) -> sqlite3.Connection:
    """Open the catalogue, and make it anew if it is missing, corrupt or of another version.

    With no path, make a temporary one. That is what SQLite does for an empty name.
    """
    if path and path.exists():
        with closing(sqlite3.connect(path, timeout=LOCK_TIMEOUT)) as stored:
            is_usable = _is_usable(stored)
        if is_usable:
            return sqlite3.connect(path, timeout=LOCK_TIMEOUT)

    if path:
        path.unlink(missing_ok=True)
        Path(f"{path}-journal").unlink(missing_ok=True)
    connection = sqlite3.connect(path or "", timeout=LOCK_TIMEOUT)
    try:
        connection.executescript(f"BEGIN; {files(__package__).joinpath('schema.sql').read_text()} COMMIT;")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def _open_copy(path: Path) -> sqlite3.Connection:
    """Return a temporary copy of the catalogue, or an empty catalogue if the file is missing or unusable."""
    if path.exists():
        with closing(connect_existing(path)) as stored:
            if _is_usable(stored):
                return _copy_database(stored, "")
    return _open_or_create(None)


def _copy_database(stored: sqlite3.Connection, target: str) -> sqlite3.Connection:
    """Return a connection to a copy of a database. ``target`` is ":memory:", or "" for a temporary file."""
    # Take the read lock first, which times out if the file is locked. ``backup`` would wait for ever.
    stored.execute("BEGIN")
    stored.execute("SELECT 1 FROM files LIMIT 1").fetchall()
    copy = sqlite3.connect(target)
    stored.backup(copy)
    return copy


def _is_usable(connection: sqlite3.Connection) -> bool:
    """Whether the catalogue is intact and of this version. Raises if that cannot be told, as when locked."""
    try:
        for table in _TABLES:
            connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchall()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        return version == SCHEMA_VERSION and connection.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except (sqlite3.DatabaseError, UnicodeError) as error:
        if is_broken_file(error):
            return False
        raise
