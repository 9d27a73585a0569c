"""What the catalogue remembers of originals, so that a night with nothing new reads none of them."""

import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from ..base.content import Content, content_of
from ..base.errors import explain, unreadable_input
from ..base.losses import Loss, Shortfall
from ..base.progress import Progress, silent
from ..base.trees import Entry, entry_at
from .database import Database
from .demands import StoredQuality
from .originals import Original
from .rules import Held, Verdict

_BATCH = 1000


def read_original(entry: Entry) -> Original | Entry:
    """Or its entry again, with an error."""
    if entry.error:
        return entry
    try:
        content = content_of(Path(entry.path))
    except OSError as error:
        return entry._replace(error=explain(unreadable_input(entry.path, error)))
    if entry_at(entry.path, entry.name) != entry:
        return entry._replace(error=f"{entry.path} changed while it was read; try again when it is finished.")
    return Original(entry, content)


class Memory:
    def __init__(self, database: Database) -> None:
        self.database = database

    def identify(
        self, root: Path, entries: list[Entry], progress: Progress = silent
    ) -> Iterator[Original | Entry]:
        """``read_original`` for all the entries of a tree. Whatever else was in that tree is forgotten."""
        prefix = os.fsencode(os.path.join(os.path.realpath(root), ""))
        within = "SELECT * FROM originals WHERE path >= ? AND path < ?"
        rows = self.database.connection.execute(within, (prefix, prefix[:-1] + bytes([prefix[-1] + 1])))
        known = {path: (stamp, Content(size, crc, digest)) for path, stamp, size, crc, digest in rows}
        learnt: list[tuple[object, ...]] = []
        for number, entry in enumerate(entries):
            stamp, content = known.pop(path := prefix + os.fsencode(entry.name), (None, None))
            if content and stamp == str(entry.stamp) and entry.stamp.shows_every_write and not entry.error:
                yield Original(entry, content)
                continue
            progress("Reading new recordings", number, len(entries))
            if isinstance(found := read_original(entry), Original):
                learnt.append(
                    (path, str(entry.stamp), found.content.bytes, found.content.check, found.content.digest)
                )
            if len(learnt) >= _BATCH:
                self._remember(learnt)
            yield found
        self._remember(learnt)
        self._forget(list(known))

    def _remember(self, rows: list[tuple[object, ...]]) -> None:
        if rows:
            self.database.change(
                lambda base: base.executemany("REPLACE INTO originals VALUES (?, ?, ?, ?, ?)", rows)
            )
        rows.clear()

    def _forget(self, paths: list[bytes]) -> None:
        def forget(base: sqlite3.Connection) -> None:
            base.executemany("DELETE FROM originals WHERE path = ?", [(path,) for path in paths])
            base.execute("DELETE FROM proofs WHERE digest NOT IN (SELECT digest FROM originals)")

        if paths:
            self.database.change(forget)

    def proof(self, digest: str, basis: str) -> Verdict | None:
        """Return the remembered verdict on an original that is wholly stored, if there is one."""
        query = "SELECT shortfalls, qualities FROM proofs WHERE digest = ? AND basis = ?"
        for shortfalls, qualities in self.database.connection.execute(query, (digest, basis)):
            return Verdict(
                Held.WHOLE,
                [Shortfall(text, kind and Loss(kind)) for text, kind in json.loads(shortfalls)],
                qualities=tuple(map(StoredQuality._make, json.loads(qualities))),
            )
        return None

    def keep_proofs(self, verdicts: dict[tuple[str, str], Verdict]) -> None:
        """Remember the verdicts on originals that are wholly stored. The keys are a digest and a basis."""
        rows = [
            (*key, json.dumps(verdict.shortfalls), json.dumps(verdict.qualities))
            for key, verdict in verdicts.items()
            if verdict.held is Held.WHOLE
        ]
        if rows:
            self.database.change(
                lambda base: base.executemany("REPLACE INTO proofs VALUES (?, ?, ?, ?)", rows)
            )
