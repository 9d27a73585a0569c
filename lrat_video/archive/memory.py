"""What the catalogue remembers of originals, so that a night with nothing new reads none of them."""

import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from ..base.content import ContentHash, hash_files
from ..base.errors import explain, unreadable_input_error
from ..base.losses import LossKind, Shortfall
from ..base.progress import Progress, no_progress
from ..base.trees import FileEntry, stat_entry
from .database import Database
from .demands import StoredQuality
from .originals import HashedOriginal
from .rules import Coverage, Verdict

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
