"""What the catalogue remembers of originals, so that a night with nothing new reads none of them.

Renew remembered proofs, by reading the checksums of the files that they rest on.

Rot on a disk changes neither a file's size nor its times. A proof compared decoded frames with the
original, and it still holds as long as the stored bytes are the same.
"""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from ...base.content_hash import ContentHash, hash_files
from ...base.errors import explain, unreadable_input_error
from ...base.files import drop_page_cache
from ...base.losses import LossKind, Shortfall
from ...base.progress import Progress, no_progress
from ...base.times import SECONDS_PER_DAY
from ...base.walker import FileEntry, stat_entry
from ...codec.container.sections import all_checksums_match
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import Database
from ..discover import HashedOriginal
from ..quality import StoredQuality
from ..rules import Coverage, Verdict

_BATCH = 1000


def hash_original(entry: FileEntry) -> HashedOriginal | FileEntry:
    """Or its entry again, with an error."""
    if entry.error:
        return entry
    try:
        content = hash_files(Path(entry.path))
    except OSError as error:
        return entry._replace(error=explain(unreadable_input_error(entry.path, error)))
    if stat_entry(entry.path, entry.name) != entry:
        return entry._replace(error=f"{entry.path} changed while it was read; try again when it is finished.")
    return HashedOriginal(entry, content)


class VerificationCache:
    def __init__(self, database: Database) -> None:
        self.database = database

    def hash_originals(
        self, root: Path, entries: list[FileEntry], progress: Progress = no_progress
    ) -> Iterator[HashedOriginal | FileEntry]:
        """``hash_original`` for all the entries of a tree. Whatever else was in that tree is forgotten."""
        prefix = os.fsencode(os.path.join(os.path.realpath(root), ""))
        within = "SELECT * FROM originals WHERE path >= ? AND path < ?"
        rows = self.database.connection.execute(within, (prefix, prefix[:-1] + bytes([prefix[-1] + 1])))
        known = {path: (stamp, ContentHash(size, crc, digest)) for path, stamp, size, crc, digest in rows}
        learnt: list[tuple[object, ...]] = []
        for number, entry in enumerate(entries):
            stamp, content = known.pop(path := prefix + os.fsencode(entry.name), (None, None))
            if content and stamp == str(entry.stamp) and entry.stamp.shows_every_write and not entry.error:
                yield HashedOriginal(entry, content)
                continue
            progress("Reading new recordings", number, len(entries))
            if isinstance(found := hash_original(entry), HashedOriginal):
                learnt.append(
                    (path, str(entry.stamp), found.content.bytes, found.content.crc32, found.content.sha256)
                )
            if len(learnt) >= _BATCH:
                self._remember(learnt)
            yield found
        self._remember(learnt)
        self._forget(list(known))

    def _remember(self, rows: list[tuple[object, ...]]) -> None:
        if rows:
            self.database.run_transaction(
                lambda base: base.executemany("REPLACE INTO originals VALUES (?, ?, ?, ?, ?)", rows)
            )
        rows.clear()

    def _forget(self, paths: list[bytes]) -> None:
        def forget(base: sqlite3.Connection) -> None:
            base.executemany("DELETE FROM originals WHERE path = ?", [(path,) for path in paths])
            base.execute("DELETE FROM proofs WHERE digest NOT IN (SELECT digest FROM originals)")

        if paths:
            self.database.run_transaction(forget)

    def cached_verdict(self, digest: str, basis: str) -> Verdict | None:
        """Return the remembered verdict on an original that is wholly stored, if there is one."""
        query = "SELECT shortfalls, qualities FROM proofs WHERE digest = ? AND basis = ?"
        for shortfalls, qualities in self.database.connection.execute(query, (digest, basis)):
            return Verdict(
                Coverage.FULL,
                [Shortfall(text, kind and LossKind(kind)) for text, kind in json.loads(shortfalls)],
                qualities=tuple(map(StoredQuality._make, json.loads(qualities))),
            )
        return None

    def store_verdicts(self, verdicts: dict[tuple[str, str], Verdict]) -> None:
        """Remember the verdicts on originals that are wholly stored. The keys are a digest and a basis."""
        rows = [
            (*key, json.dumps(verdict.shortfalls), json.dumps(verdict.qualities))
            for key, verdict in verdicts.items()
            if verdict.coverage is Coverage.FULL
        ]
        if rows:
            self.database.run_transaction(
                lambda base: base.executemany("REPLACE INTO proofs VALUES (?, ?, ?, ?)", rows)
            )


# No original is listed on the strength of a file that has not been read for this many seconds.
MAX_VERIFICATION_AGE = 7 * SECONDS_PER_DAY
# Each run also reads this many bytes of the other files, oldest first. It takes about ten seconds from a
# hard disk, and covers all of them for whoever deletes what is listed.
EARLY_SCRUB_BYTES = 1 << 30


class ChecksumScrubber:
    """Reads each file at most once in a run. ``suspect`` holds those whose proofs are void."""

    def __init__(self, catalogue: Catalogue, progress: Progress) -> None:
        self.suspect_files: set[str] = set()
        self._catalogue = catalogue
        self._progress = progress
        self._considered: set[str] = set()
        self._bytes_read = 0

    def scrub(self, files: Iterable[str]) -> None:
        """Read those of these files that are due."""
        with self._catalogue.database.read_lock():
            checks = {file: self._catalogue.last_check(file) for file in set(files) - self._considered}
        self._considered.update(checks)

        intact = []
        for number, file in enumerate(sorted(checks, key=lambda file: checks[file].time)):
            is_fresh = 0 <= time.time() - checks[file].time < MAX_VERIFICATION_AGE
            if is_fresh and self._bytes_read >= EARLY_SCRUB_BYTES:
                continue
            self._progress("Checking stored files", number, len(checks))
            if self._is_intact(file, checks[file].format_version):
                intact.append(file)
            else:
                self.suspect_files.add(file)
        self._catalogue.mark_checked(intact)

    def note_read_back(self, files: set[str]) -> None:
        """Record that these files were read back whole in this run."""
        self._considered |= files
        self._catalogue.mark_checked(files)

    def _is_intact(self, file: str, version: int) -> bool:
        drop_page_cache(Path(file))
        with suppress(OSError), open(file, "rb") as stream:
            self._bytes_read += os.fstat(stream.fileno()).st_size
            return all_checksums_match(stream, version)
        return False
