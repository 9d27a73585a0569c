"""Cache the originals' hashes and verdicts between runs, and recheck the files that cached verdicts rest on.

An *original* is a recorder's file, and a *verdict* says what reading the archive back showed of it
(``rules.py``). ``VerificationCache`` stores both in the catalogue, so that a run with nothing new need not
hash or compare any original. Only a verdict that found every frame is cached. On Windows and FAT, whose times
do not show every write, every run hashes anew.

A verdict holds as long as the stored bytes are the same, but rot on a disk changes neither a file's size nor
its times. So before ``verifier.py`` relies on a cached verdict, ``ChecksumScrubber`` checks the checksums of
the .lrat files that it rests on, if they have not been read for a week. Each run of ``archive`` also has it
read a share of all files, oldest check first, so that rot is found after the originals are gone too.
"""

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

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

# No original is listed on the strength of a .lrat file that has not been read for this many seconds.
MAX_VERIFICATION_AGE = 7 * SECONDS_PER_DAY
# Runs read all of an archive once in this many seconds, each as much as the time since the last one calls
# for.
SCRUB_CYCLE_SECONDS = 28 * SECONDS_PER_DAY
# A run reads at least this many bytes. That takes about ten seconds from a hard disk.
MIN_SCRUB_BYTES = 1 << 30
# New hashes are written to the catalogue this many at a time. A run that is killed loses fewer than that.
_HASHES_PER_TRANSACTION = 1000


class VerdictKey(NamedTuple):
    """What a verdict is cached under. If either part changes, the original is compared again.

    Attributes:
        digest: The original's SHA-256.
        basis: A hash of all else that the verdict rests on, such as the sizes and times of the .lrat files.
    """

    digest: str
    basis: str


def hash_original(entry: FileEntry) -> HashedOriginal | FileEntry:
    """Hash the file. If it cannot be read, or changes meanwhile, return the entry with ``error`` set."""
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
    """Reads and writes two tables of the catalogue: ``originals`` has hashes, and ``proofs`` has verdicts."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def hash_originals(
        self, root: Path, entries: list[FileEntry], progress: Progress = no_progress
    ) -> Iterator[HashedOriginal | FileEntry]:
        """Yield ``hash_original`` of each entry, from the cache if its size and times prove it unchanged.

        ``entries`` are from the tree at ``root``. At the end, any other file that was cached for that tree is
        forgotten, and so is any verdict on a content that no cached file has.
        """
        # The paths that start with the prefix sort before the prefix with its last byte raised by one.
        prefix = os.fsencode(os.path.join(os.path.realpath(root), ""))
        after_prefix = prefix[:-1] + bytes([prefix[-1] + 1])
        query = "SELECT * FROM originals WHERE path >= ? AND path < ?"
        rows = self.database.connection.execute(query, (prefix, after_prefix))
        unseen = {path: (stamp, ContentHash(size, crc, digest)) for path, stamp, size, crc, digest in rows}

        new_rows: list[tuple[object, ...]] = []
        for number, entry in enumerate(entries):
            path = prefix + os.fsencode(entry.name)
            stamp, content = unseen.pop(path, (None, None))
            if content and stamp == str(entry.stamp) and entry.stamp.shows_every_write and not entry.error:
                yield HashedOriginal(entry, content)
                continue

            progress("Reading new recordings", number, len(entries))
            result = hash_original(entry)
            if isinstance(result, HashedOriginal):
                content = result.content
                new_rows.append((path, str(entry.stamp), content.bytes, content.crc32, content.sha256))
            if len(new_rows) >= _HASHES_PER_TRANSACTION:
                self._flush_hashes(new_rows)
            yield result

        self._flush_hashes(new_rows)
        self._forget_originals(list(unseen))

    def _flush_hashes(self, rows: list[tuple[object, ...]]) -> None:
        """Write these rows to the table ``originals``, and empty the list."""
        if rows:
            self.database.run_transaction(
                lambda connection: connection.executemany(
                    "REPLACE INTO originals VALUES (?, ?, ?, ?, ?)", rows
                )
            )
        rows.clear()

    def _forget_originals(self, paths: list[bytes]) -> None:
        """Delete the hashes of these paths, and the verdicts on contents that no original has any more."""

        def forget(connection: sqlite3.Connection) -> None:
            connection.executemany("DELETE FROM originals WHERE path = ?", [(path,) for path in paths])
            connection.execute("DELETE FROM proofs WHERE digest NOT IN (SELECT digest FROM originals)")

        if paths:
            self.database.run_transaction(forget)

    def cached_verdict(self, key: VerdictKey) -> Verdict | None:
        """Return the remembered verdict, or None. Only verdicts with full coverage are ever remembered."""
        query = "SELECT shortfalls, qualities FROM proofs WHERE digest = ? AND basis = ?"
        for shortfalls, qualities in self.database.connection.execute(query, (key.digest, key.basis)):
            return Verdict(
                Coverage.FULL,
                [Shortfall(text, kind and LossKind(kind)) for text, kind in json.loads(shortfalls)],
                qualities=tuple(map(StoredQuality._make, json.loads(qualities))),
            )
        return None

    def store_verdicts(self, verdicts: dict[VerdictKey, Verdict]) -> None:
        """Remember those of these verdicts that found every frame of their original."""
        rows = [
            (key.digest, key.basis, json.dumps(verdict.shortfalls), json.dumps(verdict.qualities))
            for key, verdict in verdicts.items()
            if verdict.coverage is Coverage.FULL
        ]
        if rows:
            self.database.run_transaction(
                lambda connection: connection.executemany("REPLACE INTO proofs VALUES (?, ?, ?, ?)", rows)
            )


class ChecksumScrubber:
    """Checks the checksums of .lrat files without decoding them, and reads each at most once in a run.

    Args:
        max_age: A file that a verdict rests on is *due* if it has not been read for this many seconds.

    Attributes:
        suspect_files: Those that failed the check. No cached verdict that rests on one may be used.
    """

    def __init__(
        self, catalogue: Catalogue, progress: Progress, max_age: float = MAX_VERIFICATION_AGE
    ) -> None:
        self.suspect_files: set[str] = set()
        self._catalogue = catalogue
        self._progress = progress
        self._max_age = max_age
        # The files that this run has read, or has found not to be due.
        self._considered: set[str] = set()

    def scrub_oldest(self, seconds_since_last_run: float) -> None:
        """Check this run's share of all files, and record the damage of those that fail in the catalogue."""
        sizes = self._catalogue.sizes_by_last_check()
        share = seconds_since_last_run / SCRUB_CYCLE_SECONDS
        bytes_left = max(share * sum(sizes.values()), MIN_SCRUB_BYTES)
        files = []
        for file, size in sizes.items():
            if bytes_left <= 0:
                break
            files.append(file)
            bytes_left -= size

        self._check(files)
        for file in filter(os.path.exists, self.suspect_files):
            self._catalogue.mark_damaged(
                file,
                f"{file} is damaged: it cannot be read, or a checksum does not match. "
                "decompress --salvage recovers what is intact.",
            )

    def scrub(self, files: Iterable[str]) -> None:
        """Check those of these files that are due."""
        with self._catalogue.database.read_lock():
            last_checks = {file: self._catalogue.last_check(file) for file in set(files) - self._considered}
        self._considered.update(last_checks)
        now = time.time()
        self._check(
            [file for file, check in last_checks.items() if not 0 <= now - check.time < self._max_age]
        )

    def note_read_back(self, files: set[str]) -> None:
        """Record that reading these files back has just checked all their checksums."""
        self._considered |= files
        self._catalogue.mark_checked(files)

    def _check(self, files: list[str]) -> None:
        """Read these files, and note each as intact or as suspect."""
        self._considered.update(files)
        for number, file in enumerate(files):
            self._progress("Checking stored files", number, len(files))
            if not self._is_intact(file, self._catalogue.last_check(file).format_version):
                self.suspect_files.add(file)
        self._catalogue.mark_checked(file for file in files if file not in self.suspect_files)

    def _is_intact(self, file: str, format_version: int) -> bool:
        """Whether all of a file's checksums match. It is read from the disk, if the system allows that."""
        drop_page_cache(Path(file))
        with suppress(OSError), open(file, "rb") as stream:
            return all_checksums_match(stream, format_version)
        return False
