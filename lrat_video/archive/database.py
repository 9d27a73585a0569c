"""The catalogue's SQLite file. A broken one is made anew, and one that cannot be written is done without."""

import logging
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.resources import files
from pathlib import Path

NAME = "catalogue.sqlite"
VERSION, _CACHE_KIB = 4, 1 << 16

log = logging.getLogger(__name__)


class Database:
    """With no ``path``, it is a temporary one. With ``is_copy``, it is a temporary copy of that path's."""

    def __init__(self, path: Path | None, is_copy: bool = False) -> None:
        self._path = None if is_copy else path
        try:
            self.connection = _copy_of(path) if path and is_copy else _opened(path)
        except (sqlite3.Error, OSError) as error:
            self._warn(error)
            self.connection = _opened(None)
        self.connection.execute("PRAGMA foreign_keys = ON")
        self.connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")

    def change(self, work: Callable[[sqlite3.Connection], object]) -> None:
        """In one transaction. A full disk is when a list of what to delete is needed most, so it goes on."""
        try:
            with self.connection:
                work(self.connection)
        except sqlite3.OperationalError as error:
            self._warn(error)
            with closing(self.connection) as before:
                before.backup(copy := sqlite3.connect(":memory:"))
            self.connection = copy
            copy.execute("PRAGMA foreign_keys = ON")
            with copy:
                work(copy)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """For many look-ups. Each would otherwise lock the file anew, which is slow, above all on a NAS."""
        with self.connection:
            self.connection.execute("BEGIN")
            yield

    def _warn(self, error: Exception) -> None:
        if self._path:
            log.warning("Cannot write %s: %s. Going on without it.", self._path, error)
        self._path = None

    def close(self) -> None:
        self.connection.close()


def _opened(path: Path | None) -> sqlite3.Connection:
    if path and path.exists():
        connection = sqlite3.connect(path)
        if _is_sound(connection):
            return connection
        connection.close()
    for ending in ("", "-journal") if path else ():
        Path(f"{path}{ending}").unlink(missing_ok=True)
    connection = sqlite3.connect(path or "")
    try:
        connection.executescript(f"BEGIN; {files(__package__).joinpath('schema.sql').read_text()} COMMIT;")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)


def _copy_of(path: Path) -> sqlite3.Connection:
    with (
        suppress(sqlite3.Error),
        closing(read_only(path)) as stored,
    ):
        if _is_sound(stored):
            stored.backup(copy := sqlite3.connect(""))
            return copy
    return _opened(None)


def _is_sound(connection: sqlite3.Connection) -> bool:
    with suppress(sqlite3.DatabaseError, UnicodeError):
        for table in ("files", "summaries", "recordings", "originals", "proofs"):
            connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchall()
        answers = [
            connection.execute(f"PRAGMA {ask}").fetchone()[0] for ask in ("user_version", "quick_check")
        ]
        return answers == [VERSION, "ok"]
    return False
